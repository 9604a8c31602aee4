"""A user's own driver, named as "module:Class"."""

import hashlib
import importlib
import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

_REFERENCE = re.compile(r"(.+\.py):(\w+)|([\w.]+)[:.](\w+)")


def is_reference(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text)) and not text.endswith(".py")


def resolve(reference: str, folder: Path, loaded: dict[Path, ModuleType]) -> Any:
    """The class or function. Its module is looked for in `folder`, then among installed ones.

    `loaded` holds the files that this bench has run, so that its devices share their modules.
    """
    match = _REFERENCE.fullmatch(reference)
    assert match is not None
    source, name = filter(None, match.groups())
    file = folder / (source.replace("\\", "/") if match[1] else f"{source}.py")
    search = str(file.parent)
    sys.path.append(search)  # for a package, or the module's own neighbours
    try:
        importlib.invalidate_caches()
        if file not in loaded and (match[1] or file.is_file()):
            loaded[file] = _run(file)
        module = loaded.get(file) or importlib.import_module(source)
        return getattr(module, name)
    except Exception as error:
        raise ValueError(
            f"the driver {reference} cannot be imported: {error!r}. Its module must be installed, "
            f"or be in {folder}."
        ) from error
    finally:
        sys.path.remove(search)


def _run(file: Path) -> ModuleType:
    """Run the file afresh, under a name that no other bench's module of this name has."""
    name = f"{file.stem}_{hashlib.sha256(bytes(file)).hexdigest()[:8]}"
    spec: Any = importlib.util.spec_from_file_location(name, file)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
