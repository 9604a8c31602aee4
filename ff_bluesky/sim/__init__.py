"""A simulated bench, whose camera and SLM are ordinary drivers."""

from .config import ERROR_SOURCES, TwinConfig
from .twin import Truth, Twin, TwinCamera, TwinSLM

__all__ = ["ERROR_SOURCES", "Truth", "Twin", "TwinCamera", "TwinConfig", "TwinSLM"]
