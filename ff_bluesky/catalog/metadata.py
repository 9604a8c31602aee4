"""Any metadata, made fit for a catalog's JSON without losing it."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from datetime import date
from enum import Enum
from typing import Any

import numpy as np

from .location import without_key

Document = dict[str, Any]


def plain(value: Any) -> Any:
    """`value` as dicts, lists, text and numbers. What has no such form becomes its text."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(value)
    if isinstance(value, float | np.floating):
        return float(value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bytes | os.PathLike):
        value = os.fsdecode(value)
    return without_key(str(value))


def storable_text(text: str) -> str:
    """Escape what PostgreSQL or UTF-8 cannot hold."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def strict(value: Any) -> Any:
    """A plain value that every JSON reader takes: NaN, infinity and huge numbers become text."""
    if isinstance(value, dict):
        return {storable_text(key): strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict(item) for item in value]
    if isinstance(value, str):
        return storable_text(value)
    # PostgreSQL returns 1e20 as an integer, which is too large for Tiled to send.
    if isinstance(value, int | float) and (abs(value) >= 2**63 or math.isnan(value)):
        return repr(value)
    return value


def pack(name: str, document: Document) -> Document:
    """Node metadata for a start or stop document, with an exact copy if `strict` changed it."""
    exact = plain(document)
    stored = strict(exact)
    return {name: stored} if stored == exact else {name: stored, f"exact_{name}": json.dumps(exact)}


def unpack(name: str, metadata: Mapping[str, Any]) -> Any:
    """The document that `pack` stored, or None."""
    exact = metadata.get(f"exact_{name}")
    return json.loads(exact) if exact else metadata.get(name)
