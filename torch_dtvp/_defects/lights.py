"""Lights beyond white. Their trails are far too steep for the rest of the scene, and the camera has clipped them.

Richardson-Lucy fits the picture around them, with the clipping and the camera's curve in its model (after Whyte, Sivic
and Zisserman, 2014). What it finds beyond white is taken out of the data, and put back into the result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.ops import running_max
from .._common.srgb import LINEAR, SRGB, Curve
from .._common.tiles import Span, Tile, blocks

NEARLY_WHITE = 0.97  # of the range: JPEG leaves a clipped pixel a few levels under white
STEEP = 0.95  # of the steepest fall that an edge within the range could have
NOISE_FALL = 4.0  # times the noise: a pixel may be clipped by it, and its neighbour lowered
LEAST_FALL = 0.2  # of the image's range
BLOCK = 256
GLARE = 8  # pixels, at most
TRIAL, ITERATIONS = 25, 60
LIT, LIT_AROUND = 1.5, 0.7  # times white: a light's pixel, and the mean around it, which noise does not reach
UNEXPLAINED = 0.35  # the share of a mark's energy that its lights may leave
FAINT = 0.1  # a glow is subtracted up to so much of the range, and beyond it the pixel is set aside
DARK = 0.002  # added to all light, so that no ratio is of zeros


class Lights(NamedTuple):
    """Of one (C, H, W) image."""

    scene: Tensor  # the lights before the blur; sparse
    glow: Tensor  # the lights after the blur; sparse
    covered: Tensor  # (H, W): they outshine the scene
    glare: Tensor  # (H, W): steep, clipped and no light's trail, so best left as it is


def steepest_falls(kernel: Tensor) -> list[float]:
    """The most that a blurred edge of height one falls within two pixels: down the rows, and along them."""
    profiles = (ops.grow(kernel, (len(kernel) + 1, kernel.shape[1] + 1)).sum(axis) for axis in (1, 0))
    return [float((profile + profile.roll(1)).max()) for profile in profiles]


def _steep(plane: Tensor, clipped: Tensor, sigma: Tensor, kernel: Tensor, span: float) -> Tensor:
    """The clipped pixels beside which the plane falls faster than any edge within its range could."""
    top, steep = plane.max(), torch.zeros_like(clipped)
    rows, columns = clipped.nonzero().unbind(1)
    beside = [
        plane[(rows + down).clamp(0, len(plane) - 1), (columns + right).clamp(0, plane.shape[1] - 1)]
        for down, right in ((2, 0), (-2, 0), (0, 2), (0, -2))
    ]
    drops = plane[rows, columns] - torch.stack(beside).view(2, 2, len(rows)).amin(1) - NOISE_FALL * sigma[rows, columns]
    falls = (drops > 0).any(0)
    rows, columns, drops = rows[falls], columns[falls], drops[:, falls]
    if not len(rows):
        return steep
    reach = max(3, max(kernel.shape) // 2)
    if len(rows) * reach**2 < plane.numel() / 4 and reach < min(plane.shape):
        depth = top - ops.windows_at(plane, rows, columns, reach).amin((1, 2))
    else:
        depth = top + running_max(-plane, reach)[rows, columns]
    # On a ground that is itself nearly white, such as paper, only the whole range bounds an edge.
    ground = F.avg_pool2d(plane[None], 4 * reach, ceil_mode=True)[0, rows // (4 * reach), columns // (4 * reach)]
    depth = torch.where(top - ground > LEAST_FALL * span, depth, span)
    for drop, fall in zip(drops, steepest_falls(kernel), strict=True):
        possible = (fall**0.5 * depth).clamp_max(fall * span)  # the blur hides part of a thin line's depth
        steep[rows, columns] |= drop > STEEP * possible
    return steep


def _placed(patch: Tensor, top: int, left: int, shape: torch.Size) -> Tensor:
    indices = patch.nonzero()
    return torch.sparse_coo_tensor(
        (indices + indices.new_tensor([0, top, left])).T, patch[patch != 0], shape, check_invariants=False
    )


def ground_of(values: Tensor, reach: int) -> Tensor:
    """A smooth floor under a (C, H, W) image, which no trail of that reach lifts."""
    lowest = -running_max(-ops.box_mean(values[None], 1), reach)
    return ops.box_mean(ops.box_mean(lowest, 3), 3)[0].clamp_min(0)


class Exposure(NamedTuple):
    """The light of a (C, H, W) image on a grid with a margin, for Richardson-Lucy."""

    light: Tensor
    shown: Tensor
    clipped: Tensor  # these pixels say "at least this much"
    ground: Tensor  # without it, each light would dig a moat

    @staticmethod
    def of(light: Tensor, clipped: Tensor, mask: Tensor, kernel: Tensor, reach: int) -> "Exposure":
        shape = [ops.fast_length(length + size) for length, size in zip(mask.shape, kernel.shape[-2:], strict=True)]
        grown = (ops.grow(each, shape) for each in (light.clamp_min(0) + DARK, mask.to(light.dtype), clipped))
        return Exposure._make([*grown, ops.grow(ground_of(light, reach), shape) + DARK])

    def ascent(self, factor: Tensor, other: Tensor, most: float | None = None) -> tuple[Tensor, Tensor]:
        """The likelihood's gradient for one factor of a convolution, both being spectra; and the predicted light."""
        predicted = ops.from_spectrum(factor * other, self.shown.shape).clamp_min(0) + self.ground
        excess = (self.light / predicted - 1).clamp(-1, most)
        excess = self.shown * torch.where(self.clipped, excess.clamp_min(0), excess)
        return ops.from_spectrum(ops.to_spectrum(excess) * other.conj(), self.shown.shape), predicted


def deconvolved(light: Tensor, clipped: Tensor, mask: Tensor, kernel: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """What the scene has above its ground, on a grid with a margin; and the light that this predicts."""
    exposure = Exposure.of(light, clipped, mask, kernel, max(max(kernel.shape[1:]) // 3, 6))
    transfer = ops.transfer_function(kernel.clamp_min(0), shape := exposure.shown.shape)
    reach = ops.from_spectrum(ops.to_spectrum(exposure.shown) * transfer.conj(), shape).clamp_min(0.1)
    scene = before = torch.full_like(exposure.light, float((exposure.light - exposure.ground).mean().clamp_min(DARK)))
    for step in range(iterations):
        ahead = torch.lerp(before, scene, 1 + max(step - 1, 0) / (step + 2)).maximum(scene / 4)
        ascent, predicted = exposure.ascent(ops.to_spectrum(ahead), transfer)
        before, scene = scene, (ahead * (1 + ascent / reach).clamp_min(1e-3)).clamp_min(1e-9)  # subnormals are slow
    return scene, ops.grow(predicted, mask.shape) - DARK


class _Fit(NamedTuple):
    lights: Tensor
    misfit: Tensor  # (H, W): on each bright mark, the share of its energy that they leave unexplained


def _fit(values: Tensor, mask: Tensor, kernel: Tensor, iterations: int, response: Curve) -> _Fit:
    found, _ = deconvolved(response.decode(values), values > NEARLY_WHITE, mask, kernel, iterations)
    lights = found * ((found.amax(0) > LIT) & (ops.box_mean(found[None], 1)[0].amax(0) > LIT_AROUND))
    trails = _trails(lights, kernel, values)
    bright = (values.amax(0) > NEARLY_WHITE) | (trails.amax(0) > LEAST_FALL)
    marks, boxes = ops.label(running_max(bright, 3))

    def means(plane: Tensor, where: Tensor) -> Tensor:
        sums, counts = (
            plane.new_zeros(len(boxes) + 1).index_put_((marks.long(),), each, accumulate=True)
            for each in (where * plane, where.to(plane.dtype))
        )
        return (sums / counts.clamp_min(1))[marks]

    rim = mask & ~running_max(bright, 1)
    ground = torch.stack([means(plane, rim) for plane in values])
    predicted = response.encode(response.decode(ground) + trails).clamp_max(1)
    error, energy = (means((each - values).square().mean(0), mask) for each in (predicted, ground))
    return _Fit(lights, (marks > 0) * error / (energy + 1e-9))


def _trails(lights: Tensor, kernel: Tensor, like: Tensor) -> Tensor:
    return ops.convolve(lights, kernel)[:, : like.shape[1], : like.shape[2]].clamp_min(0)


def _best_response(values: Tensor, mask: Tensor, kernel: Tensor) -> Curve:
    """The curve under which lights alone explain the clipped marks of a (1, H, W) image best."""
    clipped = values[0] > NEARLY_WHITE
    return min((LINEAR, SRGB), key=lambda each: float(_fit(values, mask, kernel, TRIAL, each).misfit[clipped].sum()))


def _blocks_near(steep: Tensor, halo: int) -> Iterator[Tile]:
    """The blocks that have steep pixels, each cut down to their surroundings."""

    def narrowed(span: Span, at: Tensor) -> Span:
        first, last = (span.source.start + int(each) for each in at.aminmax())
        return span._replace(start=max(span.start, first - 2 * halo), stop=min(span.stop, last + 2 * halo + 1))

    for block in blocks(steep.shape, (BLOCK, BLOCK), halo):
        if len(points := block.cut(steep).nonzero()) >= 3:
            yield Tile(tuple(map(narrowed, block.spans, points.T)))


def find_lights(image: Tensor, kernel: Tensor, sigma: Tensor, mask: Tensor, marked: Tensor) -> Lights | None:
    """For a (C, H, W) image and a kernel of one or C channels. None if no light is clipped steeply.

    ``marked`` pixels were taken for paint or faults, as the crisp trail of a light can be.
    """
    black, white = float(image.min().clamp_max(0)), float(image.max())
    span = white - black
    if span <= 0 or int((image == white).count_nonzero()) < 3:
        return None
    clipped = mask & (image > black + NEARLY_WHITE * span)
    clipped &= clipped.roll(1, 1) | clipped.roll(-1, 1) | clipped.roll(1, 2) | clipped.roll(-1, 2)
    blur, halo = kernel.mean(0), max(kernel.shape[1:])
    planes = zip(image, clipped, sigma.expand_as(image), strict=True)
    steep = torch.stack([_steep(*plane, blur, span) for plane in planes]).any(0)
    scene = glow = _placed(image[:, :0], 0, 0, image.shape)
    covered, glare, response = torch.zeros_like(mask), torch.zeros_like(mask), None
    lit = list(_blocks_near(steep, halo))
    for block in sorted(lit, key=lambda block: -int(steep[block.own].count_nonzero())):
        own, inner, cut = block.own, block.inner, block.cut
        values = (cut(image) - black) / span
        shown = cut(mask) & (~cut(marked) | running_max(cut(clipped).any(0), 2))
        if response is None:  # the block with the most lights tells the curve
            response = _best_response(values.amax(0, keepdim=True), shown, blur[None])
        lights, misfit = _fit(values, shown, kernel, ITERATIONS, response)
        unexplained = misfit > UNEXPLAINED  # a white caption, for one
        lights *= ~ops.grow(unexplained, lights.shape[1:])
        trails = _trails(lights, kernel, values)
        spilt = F.threshold(values - response.encode((response.decode(values) - trails).clamp_min(0)), 1e-3, 0)[inner]
        scene = scene + _placed(span * response.encode(lights[inner]), own[1].start, own[2].start, image.shape)
        glow = glow + _placed(span * spilt, own[1].start, own[2].start, image.shape)
        covered[own] = spilt.amax(0) > FAINT
        glare[own] = running_max(unexplained & cut(steep) & (values == 1).any(0), min(halo // 3, GLARE))[inner]
    return Lights(scene.coalesce(), glow.coalesce(), covered, glare & ~covered) if lit else None
