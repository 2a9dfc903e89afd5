"""Find salt-and-pepper and hot pixels, so that the pilot and the data term can ignore them."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.ops import pad, shepard_fill
from .flat_blocks import white_level
from .scale import mean_and_contrast

STRIP_PIXELS = 1 << 18
_SAME = 1e-4


def median_filter(image: Tensor, window: int) -> Tensor:
    padded = pad(image, window // 2, periodic=False)
    rows = max(1, STRIP_PIXELS // image[..., 0, :].numel())
    strips = (padded[..., top : top + rows + window - 1, :] for top in range(0, image.shape[-2], rows))
    return torch.cat([ops.median(strip.unfold(2, window, 1).unfold(3, window, 1).flatten(4)) for strip in strips], 2)


def _stuck(image: Tensor, suspects: Tensor, median: Tensor) -> Tensor:
    """Pixels at the value that most suspects share, except where their surroundings are saturated too."""
    middle = (suspects.flatten(1).sum(1, keepdim=True) - 1).clamp_min(0) // 2
    value = torch.where(suspects, image, torch.inf).flatten(1).sort(1).values.gather(1, middle).view(-1, 1, 1, 1)
    matches = (image - value).abs() < _SAME
    shared, count = (mask.sum((1, 2, 3), keepdim=True) for mask in (matches & suspects, suspects))
    return matches & (3 * shared > count) & (shared > 2) & ((median - value).abs() >= _SAME)


def _disagreement(image: Tensor, support: Tensor) -> Tensor:
    """The distance to the mean of two opposite neighbours, in the best direction: small along a thin line."""
    padded, (height, width) = pad(support, 1, periodic=False), image.shape[-2:]

    def neighbour(down: int, right: int) -> Tensor:
        return padded[..., 1 + down : 1 + down + height, 1 + right : 1 + right + width]

    steps = (0, 1), (1, 0), (1, 1), (1, -1)
    lines = [(neighbour(down, right) + neighbour(-down, -right)) / 2 for down, right in steps]
    return (torch.stack(lines) - image).abs().amin(0)


def find_impulses(image: Tensor, mask: Tensor | None, sigma: Tensor | None) -> Tensor:
    """True where a pixel of a (B, C, H, W) image has nothing to do with the scene."""
    mean, contrast = (part.mean(1, keepdim=True) for part in mean_and_contrast(image.detach(), mask))
    image = (image.detach() - mean) / contrast
    image = image if mask is None else shepard_fill(image, mask)
    usable = torch.ones_like(image) if mask is None else mask.expand_as(image)
    median = median_filter(image, 5)
    deviation = (image - median).abs()
    suspects = deviation > 5 * median_filter(deviation, 5) + _SAME
    sigma = white_level(image, usable * ~suspects) if sigma is None else sigma.detach() / contrast
    suspects = suspects & (deviation > 4 * sigma)
    stuck = _stuck(image, suspects & (image > median), median) | _stuck(image, suspects & (image < median), median)

    # Any other value must also break every line through it, by more than the local texture does.
    impulses = stuck | suspects
    for _ in range(2):
        support = shepard_fill(image, usable * ~impulses)
        texture = F.avg_pool2d(pad((support - median_filter(support, 5)).square(), 2, periodic=False), 5, 1)
        impulses = stuck | (_disagreement(image, support) > 1.5 * sigma + 3 * texture.sqrt()) & (deviation > 4 * sigma)
    return impulses
