"""Anything else that is sharper than the blur allows: smoothed captions, logos, watermarks, a subject in focus."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.ops import eroded, label, running_max

STOPPED_SHARE = 0.4  # the weakest share of the frequencies counts as removed by any blur
LEAST_SIZE = 0.03  # of the image's range
OVER_NOISE = 16.0  # in energy, against what is usual nearby
SAFETY, LEAST_SHARPNESS = 2.5, 0.03  # over the sharpness of a blurred point
MARGIN, CELL = 16, 12


def _local_mean(values: Tensor) -> Tensor:
    return ops.box_sum(values[None, None], 2)[0, 0] / 25


def _removed_energy(plane: Tensor, kernel: Tensor, stopped: Tensor) -> Tensor:
    """The square of what the image holds at the frequencies that the blur removes."""
    height, width = plane.shape
    shape = ops.fast_length(height + 2 * MARGIN), ops.fast_length(width + 2 * MARGIN)
    padded = ops.grow_from_borders(ops.pad(plane - plane.mean(), MARGIN, periodic=False), shape)
    response = stopped / (ops.squared_magnitude(ops.transfer_function(kernel, shape)) + stopped)
    # The low frequencies are left out, because their response reaches far.
    response = response * (ops.laplacian_symbol(shape, plane) / 2).clamp_max(1)
    return ops.from_spectrum(ops.to_spectrum(padded) * response, shape)[MARGIN:, MARGIN:][:height, :width].square()


def _sharpness(plane: Tensor, removed: Tensor, kernel: Tensor) -> Tensor:
    """The removed energy around each pixel, over that of the strongest gradients nearby."""
    along_x, along_y = (part[1:-1, 1:-1] for part in ops.differences(ops.pad(plane, 1, periodic=False)))
    slopes = running_max(_local_mean(along_x.square() + along_y.square()), max(2, max(kernel.shape) // 4))
    return _local_mean(removed) / (slopes + 1e-3 * slopes.max())


def find_overlays(plane: Tensor, sigma: Tensor, known: Tensor, kernel: Tensor, span: float) -> Tensor:
    """True on and just around what is too sharp in an (H, W) plane. Next to ``known`` marks less proof will do."""
    point = F.pad(kernel, [MARGIN] * 4)
    power = ops.squared_magnitude(torch.fft.rfft2(point))
    stopped = power.flatten().quantile(STOPPED_SHARE).clamp_min(ops.STOPPED)
    removed = _removed_energy(plane, kernel, stopped)
    strong = removed > (4.5 * sigma).clamp_min(LEAST_SIZE * span).square()
    if not strong.any():
        return strong
    cells = ops.pad(F.avg_pool2d(removed[None], CELL, ceil_mode=True)[0], 4, periodic=False)
    usual = ops.median(cells.unfold(0, 9, 1).unfold(1, 9, 1).flatten(2))
    usual = F.interpolate(usual[None, None], plane.shape)[0, 0]
    strong &= _local_mean(removed) > OVER_NOISE * usual
    allowed = _sharpness(point, _removed_energy(point, kernel, stopped), kernel).max()
    sharpness = _sharpness(plane, removed, kernel)
    core = (
        strong & (removed > (2 * LEAST_SIZE * span) ** 2) & (sharpness > (SAFETY * allowed).clamp_min(LEAST_SHARPNESS))
    )
    if not (core.any() or (known & strong).any()):
        return core
    groups, _ = label(running_max(strong, 6))  # the letters of a caption vouch for each other
    core = strong & torch.isin(groups, groups[core | known])
    marks = running_max(core, 4) & (removed > 9 * usual + (LEAST_SIZE * span / 2) ** 2)
    return eroded(running_max(marks, 4), 3)  # grown by a pixel, with its gaps closed
