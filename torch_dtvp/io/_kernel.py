"""A blur kernel from an image, an array or a text table."""

import os
from pathlib import Path

import numpy as np

from . import _formats
from ._table import read_table

LARGEST_TABLE_BYTES = 50_000_000


def kernel_in(path: Path) -> np.ndarray:
    if not _formats.is_image(path):
        if path.stat().st_size > LARGEST_TABLE_BYTES:
            raise ValueError("it is too large for a kernel: pass an image, a .npy or a text table")
        return read_table(path.read_bytes())
    page, *others = _formats.read(path)
    if others:
        raise ValueError("it has several pages: pass a single image")
    return np.ma.getdata(page.image()).mean(0, dtype=np.float64)


def read_kernel(path: str | os.PathLike[str]) -> np.ndarray:
    """The values of a kernel file, as a viewer shows them."""
    try:
        return kernel_in(Path(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
