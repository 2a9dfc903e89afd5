"""A blur kernel as an image, an array or a text table."""

import os
from pathlib import Path

import numpy as np
import tifffile

from .._common.storage import atomic_output
from ..kernels._psf import looks_like_volume
from . import _formats
from ._page import Page, plain_page
from ._stacks import stacks_in
from ._table import read_table

KERNEL_SUFFIXES = ".png", ".tif", ".tiff", ".fits", ".npy", ".txt", ".csv"
LARGEST_TABLE_BYTES = 50_000_000
MOST_CHANNELS = 4  # among pages that a file does not name
UNLIT, ALIKE = 0.02, 0.02  # of the brightest channel; of a channel's light


def _distinct(planes: np.ndarray) -> np.ndarray:
    """One plane, if the channels that hold any light hold the same blur."""
    light = np.ptp(planes, axis=(1, 2))
    lit = ~(light < UNLIT * light.max())
    sums = planes[lit].sum((1, 2), keepdims=True)
    if len(planes) == 1 or not sums.all():
        return planes.mean(0)
    shapes = planes[lit] / sums
    if np.abs(shapes - shapes.mean(0)).sum((1, 2)).max() < ALIKE:
        return planes[lit].mean(0)
    return np.where(lit[:, None, None], planes, planes[lit].mean(0))


def _is_volume(pages: list[Page]) -> bool:
    planes = np.ma.getdata(np.ma.concatenate([page.image() for page in pages]))
    is_stack = len(pages) > 1 and "C" not in pages[0].position
    return "Z" in pages[0].position or (is_stack and len(planes) > MOST_CHANNELS) or looks_like_volume(planes)


def kernel_in(path: Path, dims: int | None = None) -> tuple[np.ndarray, int]:
    """(h, w), or (C, h, w) if its channels or pages differ, or a volume's (C, d, h, w); and its axes of space.

    Unobserved pixels are taken for background.
    """
    if not _formats.is_image(path):
        if path.stat().st_size > LARGEST_TABLE_BYTES:
            raise ValueError("it is too large for a kernel: pass an image, a .npy or a text table")
        return read_table(path.read_bytes()), 2
    pages = _formats.read(path)
    if len({page.shape for page in pages}) > 1:
        raise ValueError("its pages differ in size: pass a single image")
    if dims == 3 or (dims is None and _is_volume(pages)):
        volumes = np.ma.concatenate([stack.volume(pages) for stack in stacks_in(pages, path)]).astype(np.float64)
        return np.ma.filled(volumes, np.ma.median(volumes) if np.ma.is_masked(volumes) else 0), 3
    planes = np.ma.concatenate([page.image() for page in pages]).astype(np.float64)
    return _distinct(np.ma.filled(planes, np.ma.min(planes) if pages[0].alpha else np.ma.median(planes))), 2


def read_kernel(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a blur kernel from a file. Its values are not scaled or cleaned; ``kernels.prepare`` does that.

    Args:
        path: an image, a z-stack, a ``.npy`` or a text table.

    Returns:
        An array of (h, w) or (d, h, w), with an axis of channels before those if the channels differ.

    Raises:
        ValueError: if the file holds no kernel.

    Example:
        >>> from torch_dtvp import io, kernels
        >>> io.write("kernel.npy", kernels.disk(2.5))
        >>> io.read_kernel("kernel.npy").shape
        (5, 5)
    """
    try:
        kernel, dims = kernel_in(Path(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return kernel[0] if dims == 3 and len(kernel) == 1 else kernel


def write_psf(path: Path, psf: np.ndarray, overwrite: bool) -> None:
    """(C, d, h, w), as an ImageJ hyperstack."""
    with atomic_output(path, overwrite) as file:
        tifffile.imwrite(file, psf.swapaxes(0, 1).astype(np.float32), imagej=True, metadata={"axes": "ZCYX"})


def check_kernel_name(path: Path, per_channel: bool) -> None:
    if per_channel and path.suffix.lower() not in (".tif", ".tiff", ".fits", ".npy"):
        raise ValueError(f"{path}: a kernel for each channel needs a .tif, a .fits or a .npy")
    if path.suffix.lower() not in KERNEL_SUFFIXES:
        raise ValueError(f"{path}: end a kernel's name in one of {', '.join(KERNEL_SUFFIXES)}")


def write_kernel(path: Path, kernel: np.ndarray, overwrite: bool) -> None:
    """Exactly, but for PNG, which takes 16 bits with the peak at white."""
    check_kernel_name(path, kernel.ndim == 3)
    suffix = path.suffix.lower()
    if kernel.ndim == 4:  # a grid
        with atomic_output(path, overwrite) as file:
            np.save(file, kernel)
        return
    if suffix in (".txt", ".csv"):
        with atomic_output(path, overwrite) as file:
            np.savetxt(file, kernel, "%.8e", "," if suffix == ".csv" else " ")
        return
    pixels = np.rint(65535 * kernel / kernel.max()).astype(np.uint16) if suffix == ".png" else kernel
    _formats.write(path, [plain_page(np.moveaxis(pixels.reshape(-1, *pixels.shape[-2:]), 0, 2))], overwrite)
