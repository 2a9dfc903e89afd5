"""Clipped lights. The clipped pixels say little, but their fringe is far too steep for the rest of the scene.

A small light is fitted as a layer of its own, which is taken out of the data and put back into the result.
Where that fails, the fringe is left as it is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._tensor_ops import label, running_max, shifted

STEEP = 0.95  # of the steepest fall that an edge within the range could have
LEAST_FALL = 0.2  # of the image's range
LARGEST, MOST_LIGHTS = 96, 200  # pixels across, beyond the kernel's own size; in one image
SMOOTHING = 0.02  # of the scene under a light, as in the pilot
TRIAL, ITERATIONS = 16, 120
INSISTENCE = 0.02  # the weight of a clipped pixel that the fit leaves too dark
FAINT = 0.06  # of the range: a light's glow is subtracted up to here, and beyond it the pixel is set aside
PROMISING, EXPLAINED = 0.25, 0.75  # shares of the fringe's misfit that a light must remove, in the trial and in all


class Lights(NamedTuple):
    """Of one (C, H, W) image."""

    scene: Tensor  # the lights before the blur; sparse
    glow: Tensor  # and after it, likewise
    covered: Tensor  # (H, W): they outshine the scene
    glare: Tensor  # (H, W): around lights that could not be fitted


def steepest_falls(kernel: Tensor) -> list[float]:
    """The most that a blurred edge of height one falls within two pixels: down the rows, and along them."""
    profiles = (ops.grow(kernel, (len(kernel) + 1, kernel.shape[1] + 1)).sum(axis) for axis in (1, 0))
    return [float((profile + profile.roll(1)).max()) for profile in profiles]


def _radius(kernel: Tensor) -> float:
    weights = kernel.abs() / kernel.abs().sum()
    profiles = [(weights.sum(axis), torch.arange(kernel.shape[1 - axis], device=kernel.device)) for axis in (0, 1)]
    return max(float((each * (index - (each * index).sum()).square()).sum().sqrt()) for each, index in profiles)


def _fit(image: Tensor, kernel: Tensor, clipped: Tensor, mask: Tensor) -> tuple[Tensor, Tensor] | None:
    """The non-negative lights under ``clipped`` that best explain the data over a smooth scene, and their glow.

    With the scene eliminated as in the pilot, this minimises ``g' (I - hat) g`` over the lights and the missing
    pixels, by projected gradients with momentum. A clipped pixel says "at least this much".
    """
    height, width = image.shape[1:]
    shape = ops.fast_length(height + kernel.shape[1]), ops.fast_length(width + kernel.shape[2])
    transfer, penalty = ops.transfer_function(kernel, shape), SMOOTHING * ops.laplacian_symbol(shape, image)
    rejection = penalty / (ops.squared_magnitude(transfer) + penalty)
    peak = divmod(int(kernel.sum(0).argmax()), kernel.shape[2])
    offsets = [size // 2 - index for size, index in zip(kernel.shape[1:], peak, strict=True)]
    weight, support = (ops.grow(mask.to(image.dtype), shape) for mask in (mask, clipped.any(0)))
    support, level = support.roll(offsets, (0, 1)), image[:, mask].mean(1)[:, None, None]
    data, at_least = ops.grow(image - level, shape), ops.grow(clipped.to(image.dtype), shape)
    start = torch.stack([torch.zeros_like(data), ops.shepard_fill(data, weight)])

    def filtered(values: Tensor, symbol: Tensor) -> Tensor:
        return ops.from_spectrum(ops.to_spectrum(values) * symbol, shape)

    def descend(support: Tensor, step: Tensor | float, iterations: int) -> tuple[Tensor, Tensor]:
        now = before = start
        for index in range(iterations):
            lights, hidden = torch.lerp(before, now, 1 + index / (index + 3))
            glow = filtered(lights, transfer)
            unlit = torch.lerp(hidden, data - glow, weight)
            residual, shortfall = filtered(unlit, rejection), at_least * (data - glow - hidden).clamp_min(0)
            pull = filtered(weight * residual + INSISTENCE * shortfall, transfer.conj())
            hidden = hidden - (residual - INSISTENCE * shortfall) / 2
            before, now = now, torch.stack([support * (lights + step * pull).clamp_min(0), hidden])
        return now[0], (unlit * residual + INSISTENCE * shortfall.square()).sum()

    probe = support
    for _ in range(8):  # the power method finds the largest stable step
        probe = probe / (probe.norm() + 1e-20)
        glow = filtered(probe, transfer)
        probe = support * filtered(
            weight * filtered(weight * glow, rejection) + INSISTENCE * at_least * glow, transfer.conj()
        )
    step, unlit_misfit = 0.4 / (probe.norm() + 1e-6), descend(0 * support, 0, TRIAL)[1]
    if descend(support, step, TRIAL)[1] > (1 - PROMISING) * unlit_misfit:
        return None
    lights, misfit = descend(support, step, ITERATIONS)
    if misfit > (1 - EXPLAINED) * unlit_misfit:
        return None
    return lights[:, :height, :width], filtered(lights, transfer)[:, :height, :width]


def _steep(plane: Tensor, clipped: Tensor, kernel: Tensor, span: float) -> Tensor:
    """The clipped pixels beside which the plane falls faster than any edge within its range could."""
    rows, columns = clipped.nonzero().unbind(1)
    top, steep = plane.max(), torch.zeros_like(clipped)
    if not len(rows):
        return steep
    reach = max(3, max(kernel.shape) // 2)
    if len(rows) * reach**2 < plane.numel() / 4 and reach < min(plane.shape):
        depth = top - ops.windows_at(plane, rows, columns, reach).amin((1, 2))
    else:
        depth = top + running_max(-plane, reach)[rows, columns]
    for down, right, fall in zip((2, 0), (0, 2), steepest_falls(kernel), strict=True):
        for sign in (1, -1):
            beside = plane[
                (rows + sign * down).clamp(0, len(plane) - 1), (columns + sign * right).clamp(0, plane.shape[1] - 1)
            ]
            steep[rows, columns] |= (top - beside > STEEP * fall * depth) & (depth > LEAST_FALL * span)
    return steep


def _placed(patch: Tensor, top: int, left: int, shape: torch.Size) -> Tensor:
    indices = patch.nonzero()
    return torch.sparse_coo_tensor(
        (indices + indices.new_tensor([0, top, left])).T, patch[patch != 0], shape, check_invariants=False
    )


def find_lights(image: Tensor, kernel: Tensor, mask: Tensor, marked: Tensor, span: float) -> Lights | None:
    """For a (C, H, W) image and a kernel of one or C channels. None if no light is clipped steeply.

    ``marked`` pixels were taken for paint or faults, as the crisp trail of a light can be. They have no glare.
    """
    top = image.amax((1, 2), keepdim=True)
    at_top = mask & (image == top) & (top > image.max() - 0.1 * span)
    if max(int(plane.count_nonzero()) for plane in at_top) < 3:
        return None
    count = at_top.to(torch.uint8)
    for axis in (1, 2):
        count = count + shifted(count, 1, axis) + shifted(count, -1, axis)
    clipped = at_top & (count >= 3)
    size, blur = max(kernel.shape[1:]), kernel.mean(0)
    steep = torch.stack([_steep(*plane, blur, span) for plane in zip(image, clipped, strict=True)]).any(0)
    if not steep.any():
        return None

    glare = running_max(steep & ~marked, min(max(round(2 * _radius(blur)), 2), 8))
    scene = glow = _placed(image[:, :0], 0, 0, image.shape)
    covered = torch.zeros_like(mask)
    sound = mask & ~marked & ~clipped.any(0)
    labels, boxes = label(running_max(clipped.any(0), size // 2 + 4))
    for index in labels[steep].unique().tolist()[:MOST_LIGHTS]:
        rows, columns = (slice(max(0, side.start - size // 2), side.stop + size // 2) for side in boxes[index - 1])
        own = labels[rows, columns] == index
        usable = sound[rows, columns] & (own | ~glare[rows, columns])
        if max(own.shape) > LARGEST + 3 * size or usable.float().mean() < 0.75:
            continue
        fit = _fit(image[:, rows, columns] / span, kernel, clipped[:, rows, columns] & own, usable)
        if fit is not None:
            scene = scene + _placed(span * fit[0], rows.start, columns.start, image.shape)
            glow = glow + _placed(span * fit[1], rows.start, columns.start, image.shape)
            covered[rows, columns] |= (fit[1] > FAINT).any(0) | own & clipped[:, rows, columns].any(0)
            glare[rows, columns] &= ~own
    return Lights(scene.coalesce(), glow.coalesce(), covered, glare)
