"""Real hardware, and the files that its vendors supply."""

from .protocols import CameraDriver, SLMDriver

__all__ = ["CameraDriver", "SLMDriver"]
