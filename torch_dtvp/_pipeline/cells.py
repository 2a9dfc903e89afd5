"""Blur that changes over a picture, undone cell by cell, each with the kernel at its middle."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.tiles import spans, tiles
from .._problem.observation import Observation
from .item import Item
from .progress import Meter

MANY = 0.4  # of the cells must share a warning, since each one alone is a small sample
LARGEST_CELL = 320  # pixels a side
LARGEST_WHOLE = 300_000  # pixels. Above it, cells take a tenth of the time that the operator as a whole does

Deblur = Callable[[Observation, Meter], list[Item]]


def with_one_kernel(kernel: Tensor, sharp: Tensor | None, deblur: Deblur, picture: Observation, meter: Meter) -> Item:
    """Restore a picture with an (h, w) kernel. What is ``sharp``, from zero to one, stays as it is."""
    picture = picture.with_operator(kernel=kernel[None, None])._replace(inpainting=False)
    usable = picture if sharp is None else picture.only(sharp[None, None] < 1)
    if usable.mask is not None and usable.mask.float().mean((2, 3)).min() < 0.05:
        return Item(picture.y[0], 0.0, None, [])
    (item,) = deblur(usable, meter)
    return item if sharp is None else item._replace(image=torch.lerp(item.image, picture.y[0], sharp))


def with_a_grid(kernels: Tensor, sharp: Tensor | None, deblur: Deblur, picture: Observation, meter: Meter) -> Item:
    """Restore a picture with the kernels of a ``SpaceVaryingBlur``. What is ``sharp`` stays as it is."""
    kernels, shape = kernels.to(picture.y), picture.y.shape[2:]
    counts = [
        max(count, -(-length // LARGEST_CELL) + 1) if count > 1 else 1
        for count, length in zip(kernels.shape[:2], shape, strict=True)
    ]
    kernels = F.interpolate(
        (kernels / kernels.sum((2, 3), keepdim=True)).permute(2, 3, 0, 1), counts, mode="bilinear", align_corners=True
    ).permute(2, 3, 0, 1)

    def lengths(length: int, count: int) -> list[int]:
        borders = ((np.arange(count + 1) - 0.5) * length / max(count - 1, 0.5)).round().clip(0, length)
        return np.diff(borders).astype(int).tolist()

    cells = tiles([spans(lengths(*pair), max(kernels.shape[2:]) + 4) for pair in zip(shape, counts, strict=True)])
    image, items = torch.zeros_like(picture.y[0]), []
    for index, (cell, kernel) in enumerate(zip(cells, kernels.flatten(0, 1), strict=True)):
        own = None if sharp is None else cell.cut(sharp)
        items.append(with_one_kernel(kernel, own, deblur, picture.part(cell.cut), meter.part(index, len(cells))))
        cell.blend_into(image, items[-1].image)
    said = [found for item in items for found in item.diagnostics]
    common = {
        found.cause: found for found in said if sum(each.cause is found.cause for each in said) > MANY * len(items)
    }
    method = max(item.method or "" for item in items) or None
    std = torch.zeros_like(image) if any(item.std is not None for item in items) else None
    for cell, item in zip(cells, items, strict=True) if std is not None else ():
        cell.blend_into(std, item.error_bars(float(picture.scale)))
    return Item(image, float(np.median([item.sigma for item in items])), method, list(common.values()), std=std)
