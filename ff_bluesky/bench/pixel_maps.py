"""A camera's flat field or bad-pixel map, from a file."""

from pathlib import Path

import numpy as np

from ..drivers import read_bitmap
from ..drivers.bitmaps import SIZE_LIMIT
from ..drivers.files import existing_file


def read_map(path: Path) -> np.ndarray:
    """The one (rows, columns) image in an .npy, FITS, TIFF, PNG or BMP file."""
    path = existing_file(path, "pixel map", SIZE_LIMIT)
    suffix = path.suffix.lower()
    if suffix in (".png", ".bmp"):
        return read_bitmap(path)
    try:
        if suffix == ".npy":
            values = np.load(path, allow_pickle=False)
        elif suffix in (".fits", ".fit", ".fts"):
            from astropy.io import fits

            values = fits.getdata(path, memmap=False)
        elif suffix in (".tif", ".tiff"):
            import tifffile

            values = tifffile.imread(path)
        else:
            raise ValueError("it must be an .npy, FITS, TIFF, PNG or BMP file")
        values = np.squeeze(np.asarray(values, np.float32))
    except (OSError, ValueError, TypeError, IndexError, EOFError) as error:
        raise ValueError(f"{path} cannot be read: {error}") from error
    if values.ndim != 2:
        raise ValueError(f"{path} must hold one image, not an array of shape {values.shape}.")
    return values
