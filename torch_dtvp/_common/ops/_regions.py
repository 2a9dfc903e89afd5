"""Connected regions of (H, W) masks."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

RUN = 9  # equal values in a line, which noise does not give


def label(mask: Tensor) -> tuple[Tensor, list[tuple[slice, slice]]]:
    """Each pixel's region, from 1 and with 0 outside the mask, and each region's bounding box. Corners connect."""
    from scipy import ndimage  # most pictures never need it

    labels, _ = ndimage.label(mask.numpy(force=True), [[1] * 3] * 3)
    return torch.from_numpy(labels).to(mask.device), ndimage.find_objects(labels)


def running_max(values: Tensor, reach: int) -> Tensor:
    """The largest value within ``reach`` pixels along both of the last two axes."""
    for axis in (-2, -1):
        covered = 0
        while covered < reach:
            step = min(covered + 1, reach - covered)
            values = torch.maximum(values, torch.maximum(shifted(values, step, axis), shifted(values, -step, axis)))
            covered += step
    return values


def shifted(values: Tensor, step: int, axis: int) -> Tensor:
    """At each pixel the value ``step`` pixels further along the axis, or at the border if that comes first."""
    length = values.shape[axis]
    reach = min(abs(step), length - 1)
    border = values.narrow(axis, length - 1 if step > 0 else 0, 1).repeat_interleave(reach, axis)
    inner = values.narrow(axis, reach if step > 0 else 0, length - reach)
    return torch.cat([inner, border] if step > 0 else [border, inner], axis)


def in_runs(marks: Tensor, axis: int) -> Tensor:
    """Those marks that lie in a run of ``RUN`` along the axis."""
    for join in (torch.logical_and, torch.logical_or):
        for _ in range(RUN // 2):
            marks = join(marks, join(shifted(marks, 1, axis), shifted(marks, -1, axis)))
    return marks


def nearby_mean(values: Tensor) -> Tensor:
    """A weighted mean over five pixels along each axis of space."""
    for axis in (*range(2, values.dim()),) * 2:
        values = (shifted(values, -1, axis) + values + shifted(values, 1, axis)) / 3
    return values


def same_colour(first: Tensor, second: Tensor) -> Tensor:
    """Where all channels, on the third axis from the end, are equal. ``all`` is slow across that axis."""
    return functools.reduce(torch.logical_and, (first == second).unbind(-3))


def eroded(mask: Tensor, reach: int) -> Tensor:
    return ~running_max(~mask, reach)


def windows_at(plane: Tensor, rows: Tensor, columns: Tensor, reach: int) -> Tensor:
    """The square around each of the listed pixels, (pixels, side, side), the border being mirrored."""
    side = 2 * reach + 1
    return F.pad(plane[None], [reach] * 4, "reflect")[0].unfold(0, side, 1).unfold(1, side, 1)[rows, columns]
