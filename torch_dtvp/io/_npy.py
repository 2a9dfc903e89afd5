"""NumPy's .npy."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ._page import Page, Refused, check_declared_size, upright


def read(path: Path, limit: float) -> list[Page]:
    """A .npy of (H, W) or (H, W, C up to 4); any other leading axis holds pages."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    has_channels = array.ndim == 4 or (array.ndim == 3 and array.shape[2] <= 4)
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3, 4) or array.size == 0:
        raise Refused(f"it holds {array.dtype} of shape {array.shape}: save real numbers as (H, W) or (H, W, C)")
    stack = array if has_channels else array[..., None]
    stack = stack if stack.ndim == 4 else stack[None]
    if stack.shape[3] > 4:
        raise Refused(f"it has shape {array.shape}: put at most 4 channels on the last axis")
    check_declared_size(stack[..., 0].size, limit)
    dtype = np.dtype(np.uint8) if array.dtype.kind == "b" else array.dtype.newbyteorder("=")
    model = {1: "grey", 3: "rgb"}.get(stack.shape[3], "bands")
    return [Page(np.array(page, dtype), stack.shape[3], model, native=("npy", array.shape)) for page in stack]


def write(file: Any, pages: list[Page]) -> None:
    if len({(page.pixels.shape, page.pixels.dtype) for page in pages}) > 1:
        raise ValueError(".npy cannot hold pages of different sizes or depths: write a .tif")
    if any(page.icc or page.dpi for page in pages):
        warnings.warn(".npy keeps no colour profile or resolution", stacklevel=1)
    stack = np.stack([upright(page.pixels, page.orientation) for page in pages])
    plain = [size for axis, size in enumerate(stack.shape) if size > 1 or axis in (1, 2)]
    np.save(file, stack.reshape(pages[0].native_to("npy") or plain))
