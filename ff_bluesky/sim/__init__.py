"""A simulated bench, whose camera and SLM are ordinary drivers."""

from .config import ERROR_SOURCES, TwinConfig
from .telescope import Telescope, TelescopeConfig, TwinMirror
from .twin import Truth, Twin, TwinCamera, TwinSLM

__all__ = [
    "ERROR_SOURCES",
    "Telescope",
    "TelescopeConfig",
    "Truth",
    "Twin",
    "TwinCamera",
    "TwinConfig",
    "TwinMirror",
    "TwinSLM",
]
