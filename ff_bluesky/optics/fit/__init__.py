"""The multi-frame fit: the full optical model, fitted to the recent images."""

from .controller import FitController
from .estimator import MultiFrameFit

__all__ = ["FitController", "MultiFrameFit"]
