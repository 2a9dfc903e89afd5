"""Estimate the standard deviation of white noise from the flattest blocks of an image.

A block is chosen by its lower DCT coefficients and measured by its higher ones. For Gaussian noise the
two are independent, so the choice does not bias the measure (Ponomarenko et al., 2007). The choice is
soft, which keeps the estimate differentiable. Where noise grows with brightness, the estimate is its root
mean square: the level of the darkest blocks would make deblurring amplify the rest.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._ground.operators import safe_sqrt, shepard_fill

BLOCK = 8
MOST_BLOCKS = 60_000
_REFINEMENTS = 6


def _blocks(image: Tensor, size: tuple[int, int]) -> Tensor:
    """(B, C, H, W) to (B, blocks, rows, columns)."""
    stride = max(2, math.ceil(math.sqrt(image[0].numel() / MOST_BLOCKS)))
    return image.unfold(2, size[0], stride).unfold(3, size[1], stride).flatten(1, 3)


def _dct_basis(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return basis / basis.norm(dim=1, keepdim=True), index / max(size - 1, 1)


def _band_energies(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Mean squared coefficients of the choosing band and of the measuring band."""
    (rows, row_frequency), (columns, column_frequency) = (_dct_basis(n, blocks) for n in blocks.shape[-2:])
    frequency = (row_frequency[:, None] + column_frequency).flatten()
    basis = (rows[:, None, :, None] * columns[None, :, None, :]).flatten(2).flatten(0, 1)
    energy = (blocks.flatten(2) @ basis.T).square()
    high = (frequency > 0.6 * frequency.amax()).to(blocks.dtype)
    low = (frequency > 0.1 * frequency.amax()).to(blocks.dtype) - high
    return energy @ low / low.sum().clamp_min(1), energy @ high / high.sum().clamp_min(1)


def _trustworthy(blocks: Tensor) -> Tensor:
    """False for blocks that touch a saturated area or a painted border, which carry too little noise."""
    darkest, brightest = blocks.amin((1, 2, 3), keepdim=True), blocks.amax((1, 2, 3), keepdim=True)
    clipped = ((blocks == darkest) | (blocks == brightest)).sum((2, 3)) > 1
    painted = [(blocks.amax(axis) == blocks.amin(axis)).any(-1) for axis in (2, 3)]
    return ~(clipped | painted[0] | painted[1])


def _regress(energy: Tensor, brightness: Tensor, weights: Tensor) -> Tensor:
    """Each block's variance, linear in its brightness as a sensor's is; a ridge pulls towards a constant."""

    def mean(values: Tensor) -> Tensor:
        return (weights * values).sum(1, keepdim=True)

    level, offset = mean(energy), brightness - mean(brightness)
    slope = mean(energy * offset) / (mean(offset.square()) + 0.05)
    return torch.maximum(level + slope * offset, level / 10)


def estimate_sigma(image: Tensor, seen: Tensor | None) -> Tensor:
    """One level for each item of a (B, C, H, W) image of about unit contrast, as (B, 1, 1, 1)."""
    size = min(BLOCK, image.shape[-2]), min(BLOCK, image.shape[-1])
    blocks = _blocks(image if seen is None else shepard_fill(image, seen), size)
    low, high = _band_energies(blocks)
    log_trust = -30 * (~_trustworthy(blocks.detach())).to(image.dtype)
    if seen is not None:  # filled pixels add no noise, and share a little of their neighbours'
        share = _blocks(seen.expand_as(image), size).mean((2, 3)).clamp_min(1e-6)
        kept = share * (1 - (1 - share).square()).clamp_min(0.1)
        low, high, log_trust = low / share, high / kept, log_trust + 4 * share.log()
    tiny, brightness = torch.finfo(image.dtype).eps ** 2, blocks.mean((2, 3))
    everywhere = log_trust.softmax(1)
    variance = (everywhere * high).sum(1, keepdim=True)
    for _ in range(_REFINEMENTS):
        flatness = -F.softplus(8 * ((low + tiny) / (variance + tiny)).log()).clamp_max(25)
        variance = _regress(high, brightness, (log_trust + flatness).softmax(1))
    return safe_sqrt((everywhere * variance).sum(1))[:, None, None, None]
