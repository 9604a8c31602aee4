"""Ophyd devices. The same ones run on real and on simulated drivers."""

from .camera import HDRCamera
from .framing import Window
from .slm import SLM

__all__ = ["SLM", "HDRCamera", "Window"]
