"""A blur kernel as an image, an array or a text table."""

import os
from pathlib import Path

import numpy as np

from .._ground.storage import atomic_output
from . import _formats
from ._page import page_of
from ._table import read_table

KERNEL_SUFFIXES = ".png", ".tif", ".tiff", ".npy", ".txt", ".csv"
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


def check_kernel_name(path: Path) -> None:
    if path.suffix.lower() not in KERNEL_SUFFIXES:
        raise ValueError(f"{path}: end a kernel's name in one of {', '.join(KERNEL_SUFFIXES)}")


def write_kernel(path: Path, kernel: np.ndarray, overwrite: bool) -> None:
    """Exactly, but for PNG, which takes 16 bits with the peak at white."""
    check_kernel_name(path)
    suffix = path.suffix.lower()
    if suffix in (".txt", ".csv"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_output(path, overwrite) as file:
            np.savetxt(file, kernel, "%.8e", "," if suffix == ".csv" else " ")
        return
    pixels = np.rint(65535 * kernel / kernel.max()).astype(np.uint16) if suffix == ".png" else kernel
    _formats.write(path, [page_of(pixels)], overwrite)
