"""Find salt-and-pepper and hot pixels, so that the pilot and the data term can ignore them."""

import torch
from torch import Tensor

from .._ground.operators import pad, shepard_fill
from .noise_level import estimate_sigma

STRIP_PIXELS = 1 << 18


def _local_median(image: Tensor, window: int) -> Tensor:
    padded = pad(image, window // 2, periodic=False)
    rows = max(1, STRIP_PIXELS // image[..., 0, :].numel())
    strips = (padded[..., top : top + rows + window - 1, :] for top in range(0, image.shape[-2], rows))
    return torch.cat(
        [strip.unfold(2, window, 1).unfold(3, window, 1).flatten(4).median(4).values for strip in strips], 2
    )


def _nearest_agreement(image: Tensor, support: Tensor) -> Tensor:
    """How near each pixel is to the mean of two opposite neighbours, in the direction that suits it best."""
    padded, (height, width) = pad(support, 1, periodic=False), image.shape[-2:]

    def neighbour(down: int, right: int) -> Tensor:
        return padded[..., 1 + down : 1 + down + height, 1 + right : 1 + right + width]

    lines = [
        (neighbour(*step) + neighbour(-step[0], -step[1])) / 2 for step in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    return (torch.stack(lines) - image).abs().amin(0)


def find_impulses(image: Tensor, seen: Tensor | None, sigma: Tensor | None) -> Tensor:
    """True where a pixel of a (B, C, H, W) image of about unit contrast has nothing to do with the scene."""
    image = image.detach() if seen is None else shepard_fill(image.detach(), seen)
    usable = torch.ones_like(image) if seen is None else seen.expand_as(image)
    deviation = (image - _local_median(image, 5)).abs()
    spread = 1.48 * _local_median(deviation, 5)
    impulses = deviation > 3.5 * spread + 1e-6
    if sigma is None:
        sigma = estimate_sigma(image, usable * ~impulses)
    impulses = deviation > 2.5 * torch.maximum(spread, sigma.detach())
    # The median also flags fine detail. Neighbours cleared of suspects acquit most of that.
    for _ in range(2):
        support = shepard_fill(image, usable * ~impulses)
        smooth = (support - _local_median(support, 3)).abs()
        tolerance = 2.5 * sigma.detach() + 2 * _local_median(smooth, 3)
        impulses = (_nearest_agreement(image, support) > tolerance) & (deviation > 3 * sigma.detach())
    return impulses
