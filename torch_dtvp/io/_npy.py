"""NumPy's .npy."""

from pathlib import Path
from typing import Any

import numpy as np

from ._format import ALL_MODELS, Format
from ._page import Native, Page, Refused, check_declared_size, plain_page

MOST_BANDS = 15  # a longer last axis of three is the width of a stack


def read(path: Path, limit: float) -> list[Page]:
    """A short last axis holds channels, and leading axes hold pages."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3, 4) or array.size == 0:
        raise Refused(f"it holds {array.dtype} of shape {array.shape}: save real numbers as (H, W) or (H, W, C)")
    last, shortest = array.shape[-1], array.shape[-1] < min(array.shape[-3:-1])
    has_channels = array.ndim > 2 and (last <= 4 or (shortest and (array.ndim == 4 or last <= MOST_BANDS)))
    stack = array.reshape(-1, *array.shape[-3:]) if has_channels else array.reshape(-1, *array.shape[-2:], 1)
    check_declared_size(stack[..., 0].size if stack.shape[3] == 3 else stack.size, limit)
    dtype = np.dtype(np.uint8) if array.dtype.kind == "b" else array.dtype.newbyteorder("=")
    return [plain_page(np.array(page, dtype), native=Native(".npy", array.shape)) for page in stack]


def check_alike(pages: list[Page], name: str) -> list[str]:
    if len({(page.shape, page.pixels.shape[2], page.pixels.dtype) for page in pages}) > 1:
        raise ValueError(f"{name} cannot hold pages of different sizes or depths: write a .tif")
    return []


def write(file: Any, pages: list[Page], _: str) -> None:
    stack = np.stack([page.pixels for page in pages])
    plain = [size for axis, size in enumerate(stack.shape) if size > 1 or axis in (1, 2)]
    np.save(file, stack.reshape(pages[0].native_to(".npy") or plain))


NPY = Format(
    ".npy",
    (".npy",),
    lambda start: start.startswith(b"\x93NUMPY"),
    read,
    write,
    models=ALL_MODELS,
    pages=True,
    check=lambda pages: check_alike(pages, ".npy"),
)
