"""An instrument's own plans, from the Python files in its plans/ folder."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Container
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = "site_plans"


def load_site_plans(
    folder: Path, taken: Container[str] = ()
) -> tuple[dict[str, Callable[..., Any]], list[str]]:
    """Every public generator function, and what went wrong. A broken file spoils only itself.

    The files form a package, so one can import from another: `from .morning import morning`.
    """
    for name in [name for name in sys.modules if name.partition(".")[0] == _PACKAGE]:
        del sys.modules[name]
    sys.modules[_PACKAGE] = ModuleType(_PACKAGE)
    sys.modules[_PACKAGE].__path__ = [str(folder)]
    importlib.invalidate_caches()
    plans, problems = {}, []
    for path in sorted(folder.glob("[!_.]*.py")):
        try:
            module = importlib.import_module(f"{_PACKAGE}.{path.stem}")
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f" (line {frame.lineno})" for frame in frames if frame.filename == str(path)]
            problems.append(f"{path} was not loaded: {type(error).__name__}: {error}")
            problems[-1] += "".join(lines[-1:])
            continue
        for name, plan in inspect.getmembers(module, inspect.isgeneratorfunction):
            if plan.__module__ != module.__name__ or name.startswith("_"):
                continue
            if name in taken or name in plans:
                problems.append(f"{name} in {path} was left out: that name is in use. Rename it.")
            else:
                plans[name] = plan
    return plans, problems
