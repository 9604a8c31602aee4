"""TOML as people and Windows tools write it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..drivers.files import MEGABYTE, read_text

SIZE_LIMIT = MEGABYTE
# Comments and other kinds of string are matched only so that their quotes are passed over.
_TOKENS = re.compile(r'''#.*|"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|'[^'\n]*'|("(?:[^"\\\n]|\\.)*")''')
_MEANT_ESCAPES = re.compile(r'\\[\\"]|\\u[0-9a-fA-F]{4}')


def read_toml(path: Path) -> dict[str, Any]:
    text = _TOKENS.sub(_literal_backslashes, read_text(path, "bench file", SIZE_LIMIT))
    text = re.sub("[\u00a0\u202f]", " ", text) if _fails(text) else text  # pasted from a page
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}.{_quoted_line(text, error)} Text needs straight "
            'quotes ("), decimals a point, and true and false lower case.'
        ) from None
    if "\ufffd" in str(data):
        raise ValueError(f"{path} has letters of an unknown code page. Save it as UTF-8.")
    return data


def _literal_backslashes(token: re.Match[str]) -> str:
    r"""In "C:\new\table.lut", nobody means a new line and a tab."""
    if token[1] and "\\" in _MEANT_ESCAPES.sub("", token[1]):
        return token[1].replace("\\", "\\\\")
    return token[0]


def _fails(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return True
    return False


def _quoted_line(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
    return f" The line is {line!r}." if line else ""
