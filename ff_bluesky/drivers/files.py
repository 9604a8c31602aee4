"""Reading the small files that people edit, however their tools saved them."""

import codecs
import os
from pathlib import Path

PathLike = str | os.PathLike[str]

MEGABYTE = 1 << 20


def existing_file(path: PathLike, what: str, limit: int) -> Path:
    """`path`, once it is known to be an ordinary file of 1 to `limit` bytes."""
    path = Path(path).expanduser()
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise ValueError(f"The {what} {path} {problem}. Check the path.")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"The {what} {path} is empty.")
    if size > limit:
        raise ValueError(
            f"{path} has {size / MEGABYTE:.1f} MB, and the limit for a {what} is "
            f"{limit // MEGABYTE} MB. Check that it is the right file."
        )
    return path


def read_text(path: PathLike, what: str, limit: int) -> str:
    """A UTF-8, UTF-16 or UTF-32 file as text, with "\\n" line ends.

    The characters of a legacy code page become U+FFFD, since the page is not known.
    """
    try:
        data = existing_file(path, what, limit).read_bytes()
    except OSError as error:
        raise ValueError(f"The {what} {path} cannot be read: {error.strerror}.") from error
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, so it is not a {what}. Save it as text.")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[1:4:2] == b"\0\0":
        return "utf-16-le"
    if data[0:4:2] == b"\0\0":
        return "utf-16-be"
    return "utf-8"
