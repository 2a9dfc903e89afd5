"""Read the level of white noise off the flattest 8 x 8 blocks of an image.

A block is chosen by its lower DCT coefficients and measured by its higher ones. For white Gaussian noise the
two are independent, so the choice does not bias the measure (Ponomarenko et al., 2007). Every choice is soft,
which keeps the estimates differentiable.
"""

import math

import torch
from torch import Tensor

from .._common import ops
from .._common.ops import same_colour
from .scale import mean_and_contrast

BLOCK = 8
MOST_BLOCKS = 20_000  # in each channel
_REFINEMENTS = 5


def _stride(image: Tensor) -> int:
    """Odd where it is large, or every block would lie alike on a JPEG's grid."""
    stride = math.ceil(math.sqrt(image.shape[-2] * image.shape[-1] / MOST_BLOCKS))
    return 2 if stride <= 2 else stride // 2 * 2 + 1


def _blocks(image: Tensor) -> Tensor:
    """(B, C, H, W) to a view of (B, C, rows, columns, 8, 8)."""
    stride = _stride(image)
    return image.unfold(2, min(BLOCK, image.shape[2]), stride).unfold(3, min(BLOCK, image.shape[3]), stride)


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


def _bands(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's mean squared coefficient in the choosing band, and in the measuring band."""
    rows, columns = (ops.cosine_basis(size, blocks) for size in blocks.shape[-2:])
    down, across = (
        torch.arange(size, device=blocks.device).to(blocks.dtype) / max(size - 1, 1) for size in blocks.shape[-2:]
    )
    frequency = (down[:, None] + across).flatten()
    basis = (rows[:, None, :, None] * columns[None, :, None, :]).flatten(2).flatten(0, 1)
    energy = (blocks.flatten(4) @ basis.T).square()
    high = (frequency > 0.6 * frequency.max()).to(blocks.dtype)
    low = (frequency > 0.1 * frequency.max()).to(blocks.dtype) - high
    return energy @ (low / low.sum().clamp_min(1)), energy @ (high / high.sum().clamp_min(1))


def flat_block_level(filled: Tensor, mask: Tensor | None, original: Tensor) -> Tensor:
    """(B, C, 1, 1), of an image of about unit contrast. The ``original`` shows which pixels are clipped."""
    low, high = _bands(_blocks(filled))
    noiseless = 1 - unsaturated(original)
    trust = torch.where(_blocks(noiseless if mask is None else noiseless * mask).sum((4, 5)) > 1, 1e-9, 1).to(low.dtype)
    if mask is not None:  # filled pixels add no noise, and share a little of their neighbours'
        share = _blocks(mask).mean((4, 5)).clamp_min(1e-3)
        kept = share * (1 - (1 - share).square()).clamp_min(0.1)
        low, high, trust = low / share, high / kept, trust * share**4
    low, high, weights = low + 1e-12, high + 1e-12, trust  # far under the least noise that is ever assumed
    for _ in range(_REFINEMENTS + 1):
        variance = (high * weights).sum((2, 3), keepdim=True) / weights.sum((2, 3), keepdim=True)
        # Near one while a block's energy is under what noise would give it, and falling steeply beyond.
        weights = trust * (torch.sigmoid(-8 * (low / variance).log()) + 1e-11)
    return variance.sqrt()


def white_level(image: Tensor, mask: Tensor | None) -> Tensor:
    """The level of white noise in each channel of an image, in its own units."""
    mean, contrast = mean_and_contrast(image, mask)
    scaled = (image - mean) / contrast
    return contrast * flat_block_level(scaled if mask is None else ops.shepard_fill(scaled, mask), mask, image)
