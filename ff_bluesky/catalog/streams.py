"""Descriptors and events, turned into journal entries that the catalog is sure to accept."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .journal import Entry
from .metadata import Document, plain, storable_text, strict

MAX_KEYS = 480
"""With its timestamps, about the widest row that PostgreSQL stores."""


def stored_names(keys: Iterable[str]) -> dict[str, str]:
    """The column or array that holds each data key: the key itself, where SQL allows it."""
    taken = {"time", "seq_num", "internal"}
    names = {}
    for key in sorted(keys, key=lambda key: (not key.isidentifier(), key)):
        name = re.sub(r"[^\w -]|--", "_", key, flags=re.ASCII)
        name = re.sub(r"^(?=ts_|[^a-z]|$)", "key_", name, flags=re.IGNORECASE)
        stem, repeats = name[:56], 0
        while name.lower() in taken or len(name) > 60:
            repeats += 1
            name = f"{stem}_{repeats}"
        taken.add(name.lower())
        names[key] = name
    return names


class StreamEncoder:
    """Numbers a stream's events, and holds each key to the form of its first reading."""

    def __init__(self, descriptor: Document) -> None:
        self.name = descriptor["name"]
        self.length = 0
        self._data_keys = plain(descriptor["data_keys"])
        self._names = stored_names(self._data_keys)
        self._descriptors: list[Document] = []
        self._forms: dict[str, Any] = {}
        if len(self._names) > MAX_KEYS:
            raise ValueError(
                f"stream {self.name!r} has {len(self._names)} keys, and a catalog takes "
                f"{MAX_KEYS}. Read these devices into several streams"
            )
        if not re.fullmatch(r"[^/\0]+", self.name) or not self.name.strip("."):
            raise ValueError(f"a catalog cannot hold a stream named {self.name!r}. Rename it")

    def descriptor(self, document: Document) -> Entry:
        """The stream's metadata, laid out as databroker reads it."""
        self._descriptors.append(plain(_without_repeated_arrays(document)))
        first, *later = strict(self._descriptors)
        metadata = {k: v for k, v in first.items() if k not in ("name", "object_keys", "run_start")}
        metadata["data_keys"] = {self._names[k]: strict(v) for k, v in self._data_keys.items()}
        if later:
            metadata["_config_updates"] = [
                {key: update.get(key, {}) for key in ("uid", "time", "configuration")}
                for update in later
            ]
        metadata["exact_descriptors"] = json.dumps(self._descriptors)
        return {"kind": "descriptor", "stream": self.name, "metadata": metadata}

    def event(self, document: Document) -> Entry:
        """The next event. The caller adds one to `length` once the entry is safe."""
        # A point that is taken again after a pause repeats its seq_num, which would put
        # databroker's arrays out of step with its table. Both takes are kept, numbered in order.
        row = {"seq_num": self.length + 1, "time": float(document["time"])}
        types = {"seq_num": "int64", "time": "float64"}
        arrays = {}
        for key, value in document["data"].items():
            name = self._names[key]
            if key not in self._forms:
                self._forms[key] = _form(value, self._data_keys[key])
            form = self._forms[key]
            try:
                if isinstance(form, str):
                    row[name], types[name] = _cell(value, form), form
                else:
                    arrays[name] = [form[0].str, form[1], _frame(value, *form).tobytes()]
            except (TypeError, ValueError, OverflowError) as error:
                raise ValueError(
                    f"{key!r} in stream {self.name!r} changed its form ({error}). "
                    "A key must keep one shape and type throughout a run"
                ) from None
            row[f"ts_{name}"] = float(document["timestamps"].get(key) or 0.0)
            types[f"ts_{name}"] = "float64"
        return {"kind": "event", "stream": self.name, "row": row, "types": types, "arrays": arrays}


def _without_repeated_arrays(descriptor: Document) -> Document:
    """A bare Ophyd signal gives its reading as its configuration too: megabytes, as JSON."""
    arrays = {key for key, about in descriptor["data_keys"].items() if about["dtype"] == "array"}
    configuration = {
        device: {
            part: {key: value for key, value in values.items() if key not in arrays}
            for part, values in parts.items()
        }
        for device, parts in descriptor.get("configuration", {}).items()
    }
    return {**descriptor, "configuration": configuration}


def _form(value: Any, data_key: Document) -> Any:
    """(dtype, shape) for an array, or else the type of a column."""
    declared = data_key.get("dtype_numpy")
    if isinstance(value, str):
        return "string"
    if value is None:
        return {"number": "float64", "string": "string"}.get(data_key["dtype"], "json")
    try:
        array = np.asarray(value)
    except ValueError:
        return "json"
    kind = array.dtype.kind
    if kind not in "biufc" or array.size == 0 or None in (data_key.get("shape") or ()):
        return "json"
    if array.ndim or kind == "c":
        if isinstance(value, list | tuple) and kind in "iu" and not declared:
            return np.dtype(float), array.shape
        return array.dtype.newbyteorder("="), array.shape
    if kind == "b":
        return "bool"
    if kind == "f" or data_key["dtype"] == "number":
        return "float64"
    # Ophyd calls a signal an integer because its value is 0 just now. It may be 0.5 next.
    return "int64" if declared or abs(int(array)) > 2**53 else "whole"


def _cell(value: Any, form: str) -> Any:
    if form == "json":
        return json.dumps(plain(value))
    if form == "string":
        return "" if value is None else storable_text(str(plain(value)))
    if isinstance(value, str) or np.ndim(value) or np.iscomplexobj(value):
        raise ValueError(f"a real number, then {value!r:.40}")
    if form in ("float64", "whole"):
        return math.nan if value is None else float(value)
    cell = bool(value) if form == "bool" else int(np.int64(value))
    if cell != value:
        raise ValueError(f"{form}, then {value!r}")
    return cell


def _frame(value: Any, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(value)
    if array.shape != shape:
        raise ValueError(f"shape {shape}, then {array.shape}")
    if array.dtype == dtype:
        return array
    if array.dtype.kind in "biuf":
        with np.errstate(all="ignore"):
            cast = array.astype(dtype)
        if np.array_equal(cast, array, equal_nan=True):
            return cast
    raise ValueError(f"{dtype}, then {array.dtype}")
