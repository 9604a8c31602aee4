"""The physics, in numpy and scipy alone."""

from .calibration import Calibration
from .fast_furious import FastFurious
from .fast_furious_gs import FastFuriousGS
from .fit import MultiFrameFit
from .imaging import Noise, psf
from .ladder import Depth
from .mirror import MirrorCalibration
from .modes import ModalBasis, zernike, zernike_basis
from .pupil import disc
from .slm_map import SLMMap
from .strehl import StrehlMeter, strehl_ratio
from .transform import Transform

__all__ = [
    "Calibration",
    "Depth",
    "FastFurious",
    "FastFuriousGS",
    "MirrorCalibration",
    "ModalBasis",
    "MultiFrameFit",
    "Noise",
    "SLMMap",
    "StrehlMeter",
    "Transform",
    "disc",
    "psf",
    "strehl_ratio",
    "zernike",
    "zernike_basis",
]
