"""The types and ranges that the queue server checks when a plan is submitted.

A plan's own annotations and docstring give its types and descriptions. What they cannot say goes
by the parameter's name, for the package's plans and a site's alike.
"""

import inspect
from collections.abc import Callable
from typing import Any

from bluesky_queueserver import parameter_annotation_decorator


def _device(kind: str, pattern: str) -> dict[str, Any]:
    return {"annotation": kind, "devices": {kind: [pattern]}}


_FRACTION = {"min": 0.001, "max": 1}
_RUN = {"annotation": "str | int"}

PARAMETERS: dict[str, dict[str, Any]] = {
    "camera": _device("Camera", "__DETECTOR__:.*"),
    "slm": _device("Corrector", "__MOTOR__:^(?!shutter$)"),
    "shutter": _device("Shutter", "__MOTOR__:^(?!slm$)"),
    "closed": {"annotation": "int | float | str"},
    "opened": {"annotation": "int | float | str"},
    "calibration": _RUN,
    "run": _RUN,
    "iterations": {"min": 1, "max": 1_000_000},
    "frames": {"min": 2, "max": 100_000},
    "image_every": {"min": 1},
    "detectors": {"annotation": "list[__READABLE__]"},
    "motor": {"annotation": "__MOVABLE__"},
    "num": {"min": 1},
    "every": {"min": 1},
    "below": _FRACTION,
    "plateau": {"min": 2},
    "repeats": {"min": 1},
    "modes": {"annotation": "int", "min": 2, "max": 1000},
    "gain": _FRACTION,
    "gains": _FRACTION,
    "leak": _FRACTION,
    "target_strehl": _FRACTION,
    "tolerance": _FRACTION,
    "bandwidth": {"min": 0, "max": 0.999},
    "duration": {"min": 0.001},
    "target": {"annotation": "str | dict[str, float] | list[list[float]]"},
    "probe": {"min": 0.001, "max": 3},
    "memory": {"min": 2},
    "drift": {"min": 0, "max": 1},
    "inner": {"min": 0},
    "outer": {"min": 0},
    "mask": {"annotation": "str | list[list[float]]"},
    "contrast": {"min": 0, "max": 1},
    "min_strehl": _FRACTION,
}


def for_queue(plan: Callable[..., Any]) -> Callable[..., Any]:
    """The plan with its entries from `PARAMETERS`, unless it has its own for the queue."""
    if hasattr(plan, "_custom_parameter_annotation_"):
        return plan
    entries = {}
    for name, parameter in inspect.signature(plan).parameters.items():
        entries[name] = entry = dict(PARAMETERS.get(name, {}))
        if "annotation" in entry and parameter.default is None:
            entry["annotation"] = f"typing.Optional[{entry['annotation']}]"
        # Text stays text, even where it happens to be the name of a device or a plan.
        if name in ("md", "catalog", "calibration", "run", "target", "mask", "closed", "opened"):
            entry |= {"convert_device_names": False, "convert_plan_names": False}
    return parameter_annotation_decorator({"parameters": entries})(plan)
