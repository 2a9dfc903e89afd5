"""Borders, captions and other areas that were painted on after the blur: of one value, and with a sharp outline."""

from collections.abc import Iterator
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.ops import eroded, label, running_max, same_colour, shifted

MOST_VALUES = 6  # that are examined
LEAST_OUTLINE = 8  # sharp steps that an area must have
BY_CHANCE = 0.1  # sharp steps for each pixel of a value, that a photograph can have
SOLID = 3  # noise never makes a constant square of this reach
SHARP = 3.0  # a step is sharp if it is so many times the next one


def _bar_width(lines: Tensor, jump: float) -> int:
    """How many of the first (C, lines, length) are a border. JPEG may have left ripples in it."""
    lines = lines[:, : lines.shape[1] // 2]
    distance = (lines - ops.median(lines[:, :1])[..., None]).abs().amax(0).mean(1)
    beyond = (distance > jump / 2).nonzero()
    if not len(beyond) or distance[0] > jump / 10 or int(beyond[0]) + 4 >= len(distance):
        return 0
    first = int(beyond[0])
    first += bool(distance[first] < distance[first + 1] / 4)  # the last ripple
    before, edge, after, _, later = distance[first - 1 : first + 4]
    return first + bool(edge < 0.8 * after) if after - before > SHARP * (later - after).abs() else 0


def find_bars(image: Tensor, axes: list[int], jump: float) -> Tensor:
    """True in the bars along the sides of a (C, H, W) image, across each of ``axes``."""
    bars = torch.zeros_like(image[0], dtype=torch.bool)
    for axis in axes:
        lines, marks = image.movedim(axis, 1), bars.movedim(axis, 0)
        lines = lines[..., :: max(1, lines.shape[2] // 512)]
        marks[: _bar_width(lines, jump)] = True
        marks[len(marks) - _bar_width(lines.flip(1), jump) :] = True
    return bars


def _outline(image: Tensor, area: Tensor, axes: list[int], jump: float) -> tuple[Tensor, Tensor]:
    """Every step out of an area: its pixel, and whether it is there at all, sharp, sharp within a pixel, or soft."""
    pixels, kinds = [], []
    for axis in axes:
        for sign in (1, -1):
            start = (area & ~shifted(area, sign, axis)).nonzero()
            along, stride = start[:, axis, None], area.shape[1] if axis == -2 else 1
            steps = (along + sign * torch.arange(5, device=area.device)).clamp(0, area.shape[axis] - 1) - along
            path = start[:, :1] * area.shape[1] + start[:, 1:] + stride * steps
            values = torch.stack([plane.flatten().index_select(0, path.flatten()).view_as(path).T for plane in image])
            first, second, step, beyond = (
                (values[:, far] - values[:, near]).abs().amax(0) for near, far in ((0, 1), (1, 2), (0, 2), (2, 4))
            )
            crisp = first > jump + SHARP * second
            sharp = crisp | (step > jump + SHARP * beyond)
            pixels.append(start)
            kinds.append(torch.stack([torch.ones_like(sharp), sharp, crisp, ~sharp & (beyond > jump)], 1))
    return torch.cat(pixels), torch.cat(kinds)


def _has_solid_part(area: Tensor) -> bool:
    """Every second pixel is tested first, which mostly settles it."""
    return bool(eroded(area[::2, ::2].contiguous(), SOLID // 2).any() and eroded(area, SOLID).any())


def _likely_areas(image: Tensor, mask: Tensor, axes: list[int], jump: float) -> Iterator[tuple[Tensor, Tensor]]:
    """The values, each (C,), that most often repeat next to a sharp step, and where each occurs."""
    below = F.pad(same_colour(image[:, 1:], image[:, :-1]), (0, 0, 1, 0))
    twins = mask & (below | below.roll(-1, 0) | F.pad(same_colour(image[..., 1:], image[..., :-1]), (1, 0)))
    if int(twins.sum()) < LEAST_OUTLINE:
        return
    at_step = torch.zeros_like(mask)
    for axis, plane in product(axes, image):
        length = plane.shape[axis] - 2
        large = (plane.narrow(axis, 2, length) - plane.narrow(axis, 0, length)).abs_() > jump
        for first in (0, 2):
            at_step.narrow(axis, first, length).logical_or_(large)
    start, kinds = _outline(image, twins & at_step, axes, jump)
    rows, columns = start[kinds[:, 1]].unbind(1)
    # MPS has no kernel for this in older torch.
    values, counts = image[:, rows, columns].T.cpu().unique(dim=0, return_counts=True)
    values = values.to(image.device)
    for index in counts.argsort(descending=True, stable=True)[:MOST_VALUES]:
        if counts[index] >= LEAST_OUTLINE // 2:
            area = mask & same_colour(image, values[index, :, None, None])
            if counts[index] > BY_CHANCE * area.sum() or _has_solid_part(area):
                yield values[index], area


def find_paint(image: Tensor, mask: Tensor, axes: list[int], jump: float) -> Tensor:
    """True in the painted areas of a (C, H, W) image. Only steps along ``axes`` and above ``jump`` are evidence."""
    painted = torch.zeros_like(mask)
    for value, area in _likely_areas(image, mask, axes, jump):
        labels, boxes = label(area)
        start, kinds = _outline(image, area, axes, jump)
        tally = torch.zeros(len(boxes) + 1, 4, dtype=torch.long, device=image.device)
        tally.index_add_(0, labels[*start.unbind(1)].long(), kinds.long())
        tally[0] = tally.sum(0)  # the strokes of a caption are too small to be judged one by one
        steps, sharp, crisp, soft = tally.T
        solid = labels[eroded(area, SOLID)].bincount(minlength=len(tally)) > 0
        if (value == image.amax((1, 2))).any():  # a clipped light is steep too, but has a fringe
            accepted = (crisp > 0.75 * steps) | solid & (crisp > 0.75 * sharp) & (crisp > 0.3 * steps)
        else:
            accepted = (sharp > 2 * soft) & (sharp > torch.where(solid, 0.15, 0.6) * steps)
        accepted &= sharp >= LEAST_OUTLINE
        if not accepted.any():
            continue
        smoothed = accepted & (crisp < 0.7 * sharp)
        painted |= area & (accepted[labels] | accepted[0])
        painted |= running_max(area & (smoothed[labels] | smoothed[0]), 1)
    return painted


def find_holes(image: Tensor, mask: Tensor, jump: float) -> Tensor:
    """Exact zeros that mark missing data, as in a depth map. Unlike clipped shadows, no other value comes near them."""
    size = image.abs().amax(0)
    holes = mask & (size == 0)
    return holes & (100 * (mask & ~holes & (size < jump)).sum() < holes.sum())
