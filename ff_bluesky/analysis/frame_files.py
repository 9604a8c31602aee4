"""Finding a series of frames: in a cube, in several files, or among the files of a folder."""

import glob
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..drivers.arrays import SUFFIXES, read_arrays
from ..drivers.files import PathLike

_LIKE_IMAGES = re.compile("image|img|frame|psf", re.IGNORECASE)


class Series(NamedTuple):
    #: `(frames, rows, columns)`.
    cube: np.ndarray
    #: Where they came from, for a person to check.
    origin: str
    #: The other arrays of an .npz, such as `applied`, `q`, `pupil` and `axis`.
    extras: dict[str, np.ndarray]


def read_series(sources: Sequence[PathLike], key: str = "images") -> Series:
    """Frames from files, patterns or folders. Numbers in names sort as numbers.

    `key` names the array to take from an .npz that holds several.
    """
    paths = [path for source in sources for path in _expand(str(source))]
    cubes, extras = [], {}
    for path in paths:
        extras = read_arrays(path)
        names = [key] if key in extras else [k for k, v in extras.items() if v.ndim >= 2]
        if len(names) != 1:
            raise ValueError(f"{path} holds {', '.join(extras) or 'nothing'}: name one {key!r}.")
        cube = np.squeeze(extras.pop(names[0])).astype(np.float32)
        if cube.ndim not in (2, 3) or min(cube.shape[-2:]) < 4:
            raise ValueError(f"{path} must hold (frames, rows, columns), not {cube.shape}.")
        cubes.append(cube.reshape(-1, *cube.shape[-2:]))
        if cubes[-1].shape[1:] != cubes[0].shape[1:]:
            raise ValueError(
                f"{path} is {cubes[-1].shape[1:]} pixels, but {paths[0]} is {cubes[0].shape[1:]}. "
                "Give a pattern that matches one series alone."
            )
    origin = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}"
    return Series(np.concatenate(cubes), origin, extras if len(paths) == 1 else {})


def _expand(source: str) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir():
        return _series_in(path)
    # Windows shells pass patterns on as they are.
    matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))), key=_natural)
    if not matches:
        raise ValueError(f"There is no file or folder {source}.")
    return matches


def _series_in(folder: Path) -> list[Path]:
    groups = defaultdict(list)
    for path in sorted(folder.iterdir(), key=_natural):
        if path.suffix.lower() in SUFFIXES and not path.name.startswith("."):
            groups[re.sub(r"\d+", "*", path.name)].append(path)
    names = [name for name in groups if len(groups[name]) > 1] or list(groups)
    if len(names) > 1:
        names = [name for name in names if _LIKE_IMAGES.search(name)] or names
    if not names:
        raise ValueError(f"{folder} holds no FITS, TIFF, .npy or .npz files.")
    if len(names) > 1:
        raise ValueError(
            f"{folder} holds several series: {', '.join(names)}. "
            f"Name one, as in '{folder / names[0]}'."
        )
    return groups[names[0]]


def _natural(path: Path) -> list[tuple[int, str]]:
    return [(int(p), "") if p.isdecimal() else (-1, p) for p in re.split(r"(\d+)", str(path))]
