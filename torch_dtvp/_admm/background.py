"""Tell the empty background of a scan from the holes in a picture. No measurement sees either."""

import torch
from torch import Tensor

from .._common import ops

SWEEPS = 2  # of the flood fill along every axis; each lets it turn further corners


def _between(seen: Tensor, axis: int) -> Tensor:
    """From the first to the last seen pixel of each line."""
    count = seen.cumsum(axis)
    return (count > 0) & (seen | (count < count.narrow(axis, -1, 1)))


def _flooded(reached: Tensor, seen: Tensor, axis: int) -> Tensor:
    """The runs of unseen pixels along the axis that hold a pixel which has been reached."""
    for _ in range(2):  # forwards and backwards
        run = seen.cumsum(axis)
        reached = (torch.where(reached, run, -1).cummax(axis).values == run).flip(axis)
        seen = seen.flip(axis)
    return reached


def find_background(seen: Tensor) -> Tensor:
    """The unseen pixels of a (B, 1, ...) mask that connect to the border, if they lie all round one solid object.

    That is so if they hold every corner and most of the edges, and if the gaps within the object are small beside both
    the object and what lies outside it. Scattered samples, and holes at the border, fail one of these.
    """
    axes = tuple(range(2, seen.dim()))
    hull, box, corners, inner_axes = seen, torch.ones_like(seen), seen, seen.new_zeros((), dtype=torch.int8)
    for axis, kept in zip(reversed(axes), ops.interior_masks(seen), strict=True):
        hull = _between(hull, axis)
        box = box & _between(seen.any([other for other in axes if other != axis], keepdim=True), axis)
        corners = corners.narrow(axis, 0, 1) | corners.narrow(axis, -1, 1)
        inner_axes = inner_axes + (kept & kept.flip(axis))

    def count(mask: Tensor) -> Tensor:
        return mask.sum(axes, keepdim=True)

    edges = inner_axes <= 1  # the border of a picture, or the twelve edges of a volume
    gaps, reached = count(hull & ~seen), edges & ~seen
    is_surrounded = ~corners & (2 * count(reached) > edges.sum())
    is_solid = (2 * gaps < count(seen)) & (gaps < count(~hull)) & (3 * count(seen) > count(box))
    for axis in SWEEPS * axes:
        reached = _flooded(reached, seen, axis)
    return reached & is_surrounded & is_solid
