"""A file's pages as the arrays that ``restore`` takes, and back."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._common.checks import ArrayLike, as_tensor
from . import _formats
from ._clipping import with_images
from ._page import Page, plain_page

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Picture:
    """The pages of an image file with their metadata, as ``read`` returns them. Pass it to ``write`` as ``like``.

    Example:
        >>> import torch
        >>> from torch_dtvp import io
        >>> io.write("grey.png", torch.zeros(4, 6, dtype=torch.uint8))
        >>> len(io.read("grey.png").images)
        1
    """

    _pages: tuple[Page, ...]

    @property
    def images(self) -> list[np.ndarray]:
        """Each page as (C, H, W) floats in the file's own units, upright and without alpha.

        A page with unobserved pixels, transparent or without data, is a masked array, which ``restore`` honours.
        """
        return [page.image() for page in self._pages]

    @property
    def image(self) -> np.ndarray:
        """The file's only page as (C, H, W) floats in its own units, or all its pages as (pages, C, H, W)."""
        images = self.images
        if len({image.shape for image in images}) > 1:
            raise ValueError("the pages differ in shape: restore picture.images one by one, and write the list")
        stack = np.ma.stack if any(np.ma.is_masked(image) for image in images) else np.stack
        return images[0] if len(images) == 1 else stack(images)

    def __repr__(self) -> str:
        first = self._pages[0]
        return f"<Picture: {len(self._pages)} x {first.model} {first.pixels.dtype} {first.pixels.shape[:2]}>"


def read(path: PathLike, *, max_pixels: float = 1e9) -> Picture:
    """Read an image file of any supported format, whatever its name ends in.

    Args:
        path: the file to read.
        max_pixels: a file that declares more pixels is refused before it is decoded.

    Returns:
        The file's pages. Their ``image`` is (C, H, W), or (pages, C, H, W).

    Raises:
        ValueError: if the file is damaged, of an unknown format, or too large.

    Example:
        >>> import torch
        >>> from torch_dtvp import io
        >>> io.write("in.png", torch.zeros(3, 4, 6, dtype=torch.uint8))
        >>> io.read("in.png").image.shape
        (3, 4, 6)
    """
    try:
        return Picture(tuple(_formats.read(Path(path), max_pixels)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _as_array(image: Any) -> np.ndarray:
    tensor = as_tensor("image", image).detach().cpu()
    return (tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor).numpy()


def write(
    path: PathLike,
    image: ArrayLike | Sequence[ArrayLike],
    *,
    like: Picture | None = None,
    as_float: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image file, whole or not at all. What the format cannot keep gets a warning.

    Args:
        path: the file to write. The end of its name chooses the format.
        image: (H, W), (C, H, W), (pages, C, H, W), or a list of pages.
        like: the picture that it was restored from, whose depth, alpha, orientation and metadata it takes.
            Without one, the values are stored in their own dtype.
        as_float: store floats in the same units, so that nothing is rounded or clipped. None does so, with a warning,
            if the image has outgrown the integers of ``like`` and the format holds floats. False clips it.
        overwrite: replace a file that exists.

    Raises:
        ValueError: if the image does not fit ``like``, or the format cannot hold its depth, channels or pages.
        FileExistsError: if the file exists and ``overwrite`` is False.

    Example:
        >>> import torch
        >>> from torch_dtvp import io
        >>> io.write("floats.tif", torch.rand(4, 6))
    """
    listed = isinstance(image, list | tuple) and all(hasattr(page, "shape") for page in image)
    arrays = [_as_array(page) for page in image] if listed else [_as_array(image)]
    if not arrays or any(array.ndim not in (2, 3, 4) or array.size == 0 for array in arrays):
        raise ValueError(f"image has shape {[each.shape for each in arrays]}: pass (H, W), (C, H, W) or a list of them")
    planes = [page for array in arrays for page in array[(None,) * (4 - array.ndim)]]
    if like is None:
        pages = [plain_page(np.ascontiguousarray(np.moveaxis(plane, 0, 2))) for plane in planes]
        pages, overshoot = [page.as_float() if as_float else page for page in pages], None
    else:
        shapes, wanted = [plane.shape for plane in planes], [page.shape for page in like._pages]
        if shapes != wanted:
            raise ValueError(f"image has pages of shape {shapes}, but like has {wanted}: pass what was read from it")
        pages = [page.as_float() if as_float else page for page in like._pages]
        pages, overshoot = with_images(pages, planes, as_float is None and _formats.holds_floats(Path(path)))
    for message in filter(None, [_formats.loss_in(Path(path), pages), overshoot]):
        warnings.warn(message, stacklevel=2)
    _formats.write(Path(path), pages, overwrite)
