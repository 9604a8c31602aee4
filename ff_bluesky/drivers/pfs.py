"""Basler's feature files (.pfs), as the pylon Viewer saves them."""

import re

from .files import MEGABYTE, PathLike, read_text

SIZE_LIMIT = 8 * MEGABYTE
_SIGNATURE = "# {05D8C294-F295-4dfb-9D01-096BD04049F4}"


def read_pfs(path: PathLike) -> list[tuple[str, str]]:
    """The names and values in a feature file, in order. Names repeat under selectors."""
    lines = [
        re.sub(r'^"|"(?=\t)|(?<=\t)"|"$', "", line.strip())  # a spreadsheet's quotes
        for line in read_text(path, "feature file", SIZE_LIMIT).split("\n")
    ]
    if not next(filter(None, lines), "").upper().startswith(_SIGNATURE.upper()):
        raise ValueError(
            f"{path} is not a pylon feature file: it does not start with {_SIGNATURE!r}. "
            "Make one with Camera > Save Features in the pylon Viewer."
        )
    settings: list[tuple[str, str]] = []
    for number, line in enumerate(lines, 1):
        if not line or line.startswith("#"):
            continue
        # Newer files put selectors in braces between the name and the value.
        match = re.fullmatch(r"([A-Za-z_]\w*)(?:\s+(\{.*\}))?(?:\s+(.*))?", line)
        if not match or re.fullmatch(r"-?\d+,\d+", match[3] or ""):
            raise ValueError(
                f"{path}, line {number}: {line[:40]!r} is not a feature's name and value, "
                "with a point for decimals. Save the file again from the pylon Viewer."
            )
        settings += re.findall(r"(\w+)=([\w.-]+)", match[2] or "")
        settings.append((match[1], match[3] or ""))
    if not settings:
        raise ValueError(f"{path} sets no features. Save it again from the pylon Viewer.")
    return settings
