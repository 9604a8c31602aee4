"""Deformable mirrors: their actuators, their place in the pupil, and how that is measured."""

from .actuators import Actuators, gaussian_grid
from .calibration import MirrorCalibration, placement
from .mapping import MirrorMap

__all__ = ["Actuators", "MirrorCalibration", "MirrorMap", "gaussian_grid", "placement"]
