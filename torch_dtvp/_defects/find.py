"""Find all the defects of an image, and decide what becomes of each."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.ops import eroded, label, running_max, shepard_fill
from .._common.tiles import blocks, even_sizes, spans, tiles
from .lights import find_lights, steepest_falls
from .overlays import find_overlays
from .paint import find_bars, find_holes, find_paint
from .spikes import find_spikes
from .stars import find_stars
from .stripes import find_stripes

SMALLEST_SIDE = 16
BLOCK, HALO = 448, 32  # in which holes are filled
WIDE_BLOCK, WIDE_HALO = 1400, 64  # in which spikes and overlays are sought
LEAST_JUMP, NOISE_JUMP = 0.04, 5.0  # a step is evidence above this share of the range, and so many times the noise
SPECK = 6  # pixels: a painted area up to this size is a fault of the sensor
USUAL_VALUES = 500_000  # in a picture with more, a spike must stand out further
MOST_SPIKES = 0.1  # more than this share is noise
LEAST_LEFT = 0.1  # if less than this share would remain, the picture is a drawing


class Defects(NamedTuple):
    """Masks have the axes of space alone, and the lights have channels too."""

    unusable: Tensor  # these pixels say nothing about the scene
    kept: Tensor  # those of them that come back unchanged; the others are filled in
    lights: Tensor | None  # added to the result
    glow: Tensor | None  # subtracted from the data
    too_sharp: float  # the share of the image that was kept only for being sharp
    notes: tuple[str, ...] = ()  # what the user is told
    lights_std: Tensor | None = None

    def put_back(self, restored: Tensor, image: Tensor) -> Tensor:
        return torch.where(self.kept, image, restored if self.lights is None else restored + self.lights.unsqueeze(0))


def added_up(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """None stands for nothing. The second may be sparse."""
    return first if second is None else second if first is None else first + second


def _with_layer(defects: Defects | None, lights: Tensor | None, glow: Tensor, notes: Sequence[str] = ()) -> Defects:
    nowhere = torch.zeros_like(glow[0], dtype=torch.bool)
    defects = defects or Defects(nowhere, nowhere, None, None, 0.0)
    notes = (*defects.notes, *notes)
    return defects._replace(lights=added_up(lights, defects.lights), glow=added_up(glow, defects.glow), notes=notes)


def _with_stripes(
    defects: Defects | None, image: Tensor, kernel: Tensor, sigma: Tensor, mask: Tensor
) -> Defects | None:
    shown, added, notes = mask if defects is None else mask & ~defects.unusable, [], []
    image = image if defects is None or defects.glow is None else image - defects.glow
    for plane, own, variance in zip(
        image, kernel.expand(len(image), -1, -1), sigma.square().expand_as(image), strict=True
    ):
        stripes, found = find_stripes(plane, shown, own, variance.expand_as, min(float(plane.min()), 0))
        added.append(stripes)
        notes += found
    if not notes:
        return defects
    glow = torch.stack([0 * image[0] if each is None else each for each in added])
    return _with_layer(defects, None, glow, tuple(dict.fromkeys(notes)))


def _filled(image: Tensor, mask: Tensor) -> Tensor:
    """Block by block, since most blocks of a large picture have no hole."""
    if mask.all():
        return image
    level, filled = (image * mask).sum() / mask.expand_as(image).count_nonzero().clamp_min(1), image.clone()
    for block in blocks(image.shape, (BLOCK, BLOCK), HALO):
        if not mask[block.own].all():
            part = level + shepard_fill(block.cut(image) - level, block.cut(mask).to(image.dtype))
            filled[block.own] = torch.where(mask[block.own], image[block.own], part[block.inner])
    return filled


def _in_blocks(find: Callable[..., Tensor], *planes: Tensor) -> Tensor:
    """What ``find`` marks in (H, W) planes. It must be local. Block by block, a large picture stays in cache."""
    marks, counts = torch.zeros_like(planes[0], dtype=torch.bool), [-(-size // WIDE_BLOCK) for size in planes[0].shape]
    for block in tiles([spans(sizes, WIDE_HALO) for sizes in map(even_sizes, marks.shape, counts)]):
        marks[block.own] = find(*map(block.cut, planes))[block.inner]
    return marks


def _broad(marks: Tensor) -> Tensor:
    """Without specks and thin strokes."""
    return marks & running_max(eroded(marks, 2), 2)


def _sensor_faults(marks: Tensor) -> Tensor:
    """Specks and dead lines, among the marks that have no larger one close by."""
    groups, boxes = label(running_max(marks, 3))
    sizes = groups[marks].bincount(minlength=len(boxes) + 1)
    lines = (marks.float().mean(0, keepdim=True) > 0.9) | (marks.float().mean(1, keepdim=True) > 0.9)
    return marks & ((sizes <= SPECK)[groups] | lines & ~running_max(eroded(marks, 1), 2))


@torch.no_grad()
def find_defects(
    image: Tensor, kernel: Tensor | None, sigma: Tensor, mask: Tensor | None, impulses: bool
) -> Defects | None:
    """The defects of a (C, H, W) image, if it has any. With no blur any detail is possible, so only paint is found."""
    if min(image.shape[1:]) < SMALLEST_SIDE:
        return None
    if mask is None:
        mask = torch.ones_like(image[0], dtype=torch.bool)
    else:
        image, mask = _filled(image, mask), mask.all(0)
    stars = None if kernel is None or impulses else find_stars(image, kernel, sigma, mask)
    found = _find(image if stars is None else image - stars.light, kernel, sigma, mask, impulses)
    if stars is not None:
        found = _with_layer(found, stars.scene, stars.light)
        found = found._replace(lights_std=added_up(stars.std, found.lights_std))
    return found if kernel is None or impulses else _with_stripes(found, image, kernel, sigma, mask)


class _Marks(NamedTuple):
    """(H, W) masks of what was found so far."""

    bars: Tensor
    painted: Tensor  # the bars included; these come back unchanged
    faults: Tensor  # these are filled in


def _paint(image: Tensor, kernel: Tensor | None, sigma: Tensor, mask: Tensor, span: float, impulses: bool) -> _Marks:
    jump, nowhere = max(LEAST_JUMP * span, NOISE_JUMP * float(sigma.mean())), torch.zeros_like(mask)
    # A step along which the kernel does not blur is no evidence, and does no harm.
    falls = [0.0, 0.0] if kernel is None else steepest_falls(kernel.mean(0))
    axes = [axis for axis, fall in zip((-2, -1), falls, strict=True) if fall < 0.95]
    if not axes or jump <= 0:
        return _Marks(nowhere, nowhere, nowhere)
    bars = find_bars(image, axes, max(LEAST_JUMP * span, jump / 2))
    painted = find_paint(image, eroded(mask, 2), axes, jump) & ~bars  # a filled hole would fake a sharp step
    if impulses:  # salt and pepper are of one value too
        painted = _broad(painted)
    if kernel is None:
        return _Marks(bars, bars | painted | (nowhere if impulses else find_holes(image, mask, jump)), nowhere)
    faults = _sensor_faults(painted) if painted.any() else nowhere
    return _Marks(bars, bars | (painted & ~faults), faults)


def _with_spikes(marks: _Marks, image: Tensor, kernel: Tensor, sigma: Tensor, mask: Tensor) -> _Marks:
    chance = math.sqrt(max(1, math.log(image.numel(), USUAL_VALUES)))  # the largest of n noisy values grows so
    planes = zip(kernel.expand(len(image), -1, -1), image, sigma.expand_as(image), strict=True)
    spikes = torch.stack(
        [_in_blocks(partial(find_spikes, kernel=own, factor=chance), *rest) for own, *rest in planes]
    ).any(0)
    if not spikes.any() or spikes.float().mean() >= MOST_SPIKES:
        return marks
    spikes &= eroded(mask, 1)
    painted = marks.painted | spikes & running_max(marks.painted, 2)  # the fringe of a caption
    return marks._replace(painted=painted, faults=marks.faults | spikes & ~painted)


def _sharper_than_blur(
    marks: _Marks, image: Tensor, kernel: Tensor, sigma: Tensor, mask: Tensor, span: float
) -> Defects:
    """With the spikes, the clipped lights and the overlays."""
    bars, painted, faults = _with_spikes(marks, image, kernel, sigma, mask)
    lights = find_lights(image, kernel, sigma, mask & ~bars, painted | faults)
    kept, unusable = painted, painted | faults
    if lights is not None:
        painted = painted & ~lights.covered
        kept = painted | lights.glare & ~faults
        unusable = kept | faults | lights.covered

    flat = _broad(painted)
    usable = mask & ~(unusable & ~kept | flat)
    unlit = image if lights is None else (plane - glow for plane, glow in zip(image, lights.glow, strict=True))
    rest = (_filled(plane[None], usable)[0] for plane in unlit)  # one at a time, for the sake of memory
    overlays, known = torch.zeros_like(mask), kept & ~flat
    for own, *planes in zip(kernel.expand(len(image), -1, -1), rest, sigma.expand_as(image), strict=True):
        overlays |= _in_blocks(partial(find_overlays, kernel=own, span=span), *planes, known)
    if lights is not None:  # what is left of a trail is filled in, not kept
        remains = running_max(lights.covered, 3) & (overlays | painted & ~flat)
        unusable, kept, overlays = unusable | remains, kept & ~remains, overlays & ~remains
    scene, glow = (None, None) if lights is None else (lights.scene, lights.glow)
    too_sharp = float((overlays & ~unusable).float().mean())
    # What a clipped light shows of itself leaves its brightness open.
    return Defects(unusable | overlays, kept | overlays, scene, glow, too_sharp, lights_std=scene)


def _find(image: Tensor, kernel: Tensor | None, sigma: Tensor, mask: Tensor, impulses: bool) -> Defects | None:
    """With ``impulses`` the data term deals with whatever is not paint."""
    sample = image.flatten()[:: max(1, image.numel() // 15_000) | 1].sort().values
    # A few very bright pixels must not raise the threshold for all.
    span = float(sample[len(sample) * 999 // 1000] - sample[len(sample) // 1000])
    marks = _paint(image, kernel, sigma, mask, span, impulses)
    if kernel is None or impulses:
        found = Defects(marks.painted | marks.faults, marks.painted, None, None, 0.0)
    else:
        found = _sharper_than_blur(marks, image, kernel, sigma, mask, span)
    if not (found.unusable & mask).any() or (mask & ~found.unusable).sum() < LEAST_LEFT * mask.sum():
        return None
    return found._replace(unusable=found.unusable & mask, kept=found.kept & mask)
