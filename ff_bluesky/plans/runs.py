"""What every run of ours has: its start document, staging, and the calibration that it used."""

import platform
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from bluesky import preprocessors as bpp

from ..devices.slm import NO_CALIBRATION
from ..errors import CalibrationError
from ..optics import Calibration
from .stubs import Plan, computed, emit

#: Of the streams and keys in a run.
RUN_FORMAT = 1


def check_devices(camera: Any, slm: Any = None) -> None:
    """Catch swapped arguments, and a device name that the queue passed on as text."""
    for role, device, member in (("camera", camera, "window"), ("slm", slm, "in_force")):
        if (device is not None or role == "camera") and not hasattr(device, member):
            kind = "an HDRCamera" if role == "camera" else "an SLM"
            raise TypeError(
                f"{role} must be {kind}, not {getattr(device, 'name', device)!r}. "
                "Plans take the camera first, then the SLM."
            )


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def calibration_of(slm: Any) -> Calibration:
    if slm.calibration is None:
        raise CalibrationError(NO_CALIBRATION.format(name=slm.name))
    return slm.calibration


def emit_calibration(calibration: Calibration, stream: str = "calibration") -> Plan[None]:
    yield from emit(stream, computed("calibration", calibration.to_record()))


def as_run(
    body: Plan[Any],
    plan_name: str,
    camera: Any,
    motors: Sequence[Any],
    plan_args: Mapping[str, Any],
    md: Mapping[str, Any] | None,
    **extra: Any,
) -> Plan[str]:
    """Stage the devices and open a run around `body`. `extra` goes into the start document."""
    start = {
        "plan_name": plan_name,
        "plan_args": {key: _plain(value) for key, value in plan_args.items()},
        "detectors": [camera.name],
        "motors": [motor.name for motor in motors],
        "hints": {"dimensions": [(["time"], "primary")]},
        "ff_bluesky": {"format": RUN_FORMAT, "versions": _versions()},
        **extra,
        **(md or {}),
    }
    return (yield from bpp.stage_wrapper(bpp.run_wrapper(body, md=start), [camera, *motors]))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | list) and np.size(value) > 64:
        return f"array {np.shape(value)}"
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | int | float | str | list | tuple):
        return value
    return value.name if hasattr(value, "read") else str(value)


@cache
def _versions() -> dict[str, str]:
    packages = ("ff-bluesky", "bluesky", "ophyd", "numpy", "scipy")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}
