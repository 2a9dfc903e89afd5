"""Read the noise off the flattest 8 x 8 blocks of an image.

A block is chosen by its lower DCT coefficients and measured by its higher ones. For white Gaussian noise the
two are independent, so the choice does not bias the measure (Ponomarenko et al., 2007). Every choice is soft,
which keeps the estimates differentiable.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensor_ops import box_sum, patches, ramp, same_colour

BLOCK = 8
MOST_BLOCKS = 20_000  # in each channel
NEIGHBOURHOOD = 16  # pixels between the farthest blocks that are judged together
SAMPLE_SIDE, SAMPLES_A_SIDE = 128, 6  # correlation is measured on patches of a large image
COLOURED = 1.9, 2.8  # the lower band's level over the higher one's, where noise begins to be and surely is correlated
UNSTEADY = 0.6, 0.42  # spread of log energy among neighbouring blocks: texture has the first, noise the second
STEEPEST = 4.0  # the most that the level of noise grows from one octave to the next
QUIETEST = 0.12  # the share of an image that is trusted to hold little but noise
NOISE_SHARE = 0.8  # of the quietest areas' variance; the rest is scene
_REFINEMENTS = 5


class Blocks(NamedTuple):
    """Figures of overlapping blocks, each (B, C, rows, columns)."""

    low: Tensor  # mean squared coefficient of the choosing band
    high: Tensor  # of the measuring band
    evenness: Tensor  # how evenly that band shares its energy: 2 / pi for Gaussian noise, less for stripes
    trust: Tensor  # near zero where a block carries too little noise to be measured
    stride: int

    def over(self, variance: Tensor) -> "Blocks":
        return self._replace(low=self.low / variance, high=self.high / variance)

    def pooled(self, values: Tensor) -> Tensor:
        """The mean of the trusted values around each block."""
        reach = max(1, NEIGHBOURHOOD // (2 * self.stride))
        return box_sum(values * self.trust, reach) / box_sum(self.trust, reach)


def block_stride(image: Tensor) -> int:
    """Odd where it is large, or every block would lie alike on a JPEG's grid."""
    stride = math.ceil(math.sqrt(image.shape[-2] * image.shape[-1] / MOST_BLOCKS))
    return 2 if stride <= 2 else stride // 2 * 2 + 1


def cut_blocks(image: Tensor) -> Tensor:
    """(B, C, H, W) to a view of (B, C, rows, columns, 8, 8)."""
    stride = block_stride(image)
    return image.unfold(2, min(BLOCK, image.shape[2]), stride).unfold(3, min(BLOCK, image.shape[3]), stride)


def _dct_basis(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return basis / basis.norm(dim=1, keepdim=True), index / max(size - 1, 1)


def _bands(blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    (rows, row_frequency), (columns, column_frequency) = (_dct_basis(n, blocks) for n in blocks.shape[-2:])
    frequency = (row_frequency[:, None] + column_frequency).flatten()
    basis = (rows[:, None, :, None] * columns[None, :, None, :]).flatten(2).flatten(0, 1)
    sizes = (blocks.flatten(4) @ basis.T).abs()
    high = (frequency > 0.6 * frequency.amax()).to(blocks.dtype)
    low = (frequency > 0.1 * frequency.amax()).to(blocks.dtype) - high
    energy, low, high = sizes.square(), low / low.sum().clamp_min(1), high / high.sum().clamp_min(1)
    finest = energy @ high
    return energy @ low, finest, (sizes @ high).square() / (finest + 1e-12)


def unsaturated(image: Tensor) -> Tensor:
    """Zero at pixels that carry no noise, being clipped or painted, and otherwise one."""
    image = image.detach()
    darkest, brightest = image.amin((2, 3), keepdim=True), image.amax((2, 3), keepdim=True)
    clipped = ((image == darkest) | (image == brightest)) & (darkest < brightest)
    painted = torch.zeros_like(clipped[:, :1])
    for axis in (2, 3):
        run = same_colour(image, image.roll(1, axis))[:, None]
        for step in (1, 2, 3):
            run = run & run.roll(step, axis)
        painted = painted | run
    return (~(clipped.any(1, keepdim=True) | painted)).to(image.dtype)


def measure_blocks(image: Tensor, mask: Tensor | None, noisy: Tensor) -> Blocks:
    """Of an image of about unit contrast whose missing pixels are filled; ``noisy`` is from ``unsaturated``."""
    low, high, evenness = _bands(cut_blocks(image))
    spoilt = cut_blocks(1 - noisy if mask is None else (1 - noisy) * mask).sum((4, 5))
    trust = torch.where(spoilt > 1, 1e-9, torch.ones_like(low))
    if mask is not None:  # filled pixels add no noise, and share a little of their neighbours'
        share = cut_blocks(mask).mean((4, 5)).clamp_min(1e-3)
        kept = share * (1 - (1 - share).square()).clamp_min(0.1)
        low, high, trust = low / share, high / kept, trust * share**4
    tiny = 1e-12  # far under the least noise that is ever assumed
    return Blocks(low + tiny, high + tiny, evenness, trust, block_stride(image))


def mean_over_blocks(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((2, 3), keepdim=True) / weights.sum((2, 3), keepdim=True)


def flatness(ratio: Tensor) -> Tensor:
    """Near one while a block's energy is under what noise would give it, and falling steeply beyond."""
    return torch.sigmoid(-8 * ratio.log()) + 1e-11


def white_variance(blocks: Blocks) -> Tensor:
    """The variance at the finest scale, (B, C, 1, 1). It is the noise's own if that is white."""
    variance = mean_over_blocks(blocks.high, blocks.trust)
    for _ in range(_REFINEMENTS):
        variance = mean_over_blocks(blocks.high, blocks.trust * flatness(blocks.low / variance))
    return variance


def quietest(values: Tensor, trust: Tensor) -> Tensor:
    """The geometric mean of the lowest values, without the very lowest, as (B, C, 1, 1)."""
    ordered, order = values.flatten(2).sort(2)
    weights = trust.flatten(2).gather(2, order)
    weights = weights / weights.sum(2, keepdim=True)
    upto = weights.cumsum(2)
    part = upto.clamp(QUIETEST / 4, QUIETEST) - (upto - weights).clamp(QUIETEST / 4, QUIETEST)
    return ((part * ordered.log()).sum(2) / part.sum(2)).exp()[..., None, None]


def _sampled(image: Tensor) -> Tensor:
    if image.shape[2] * image.shape[3] <= (SAMPLE_SIDE * SAMPLES_A_SIDE) ** 2:
        return image
    return patches(image, SAMPLE_SIDE, SAMPLES_A_SIDE).transpose(3, 4).flatten(4).flatten(2, 3)


def correlated_variance(image: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The quietest areas' variance near an eighth of a cycle a pixel, and how surely that is correlated noise.

    Both are (B, C, 1, 1). Texture is stronger there than at the finest scale too, but it is not as steady.
    """
    image, usable = _sampled(image), _sampled(usable)
    fine = measure_blocks(image, None, usable)
    coarse = measure_blocks(2 * F.avg_pool2d(image, 2), None, F.avg_pool2d(usable, 2))
    nearby = fine.pooled(fine.low)
    middle, finest = quietest(nearby, fine.trust), quietest(fine.pooled(fine.high), fine.trust)
    lower = torch.minimum(quietest(coarse.pooled(coarse.low), coarse.trust), STEEPEST**2 * middle)
    quiet = fine.trust * flatness(nearby / (1.3 * middle))
    spread = (mean_over_blocks((fine.low / nearby).log().square(), quiet) + 1e-6).sqrt()
    confidence = ramp((middle / finest).sqrt(), *COLOURED) * ramp(spread, *UNSTEADY)
    confidence = confidence * ramp(fine.trust.mean((2, 3), keepdim=True), 0.02, 0.1)  # filled holes are correlated too
    return NOISE_SHARE * lower, confidence
