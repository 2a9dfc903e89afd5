"""The brightness and the contrast of a picture."""

import torch
from torch import Tensor

from .._common import ops

WIDEST_SPAN = 50.0  # times the contrast


def mean_and_contrast(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each channel, as (B, C, 1, 1). The latter is never zero."""
    mean = ops.weighted_mean(image, mask, 2)
    variance = ops.weighted_mean((image - mean).square(), mask, 2)
    return mean, torch.maximum(ops.safe_sqrt(variance), 1e-7 * mean.abs() + 1e-12)


def usual_range(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Of each channel: where nine tenths of its pixels lie, and twice that width more on each side."""
    if mask is not None:  # missing pixels take the values of observed ones far away, and so pull neither way
        for shift in (2, 3, 5):
            steps = image.shape[2] // shift + 1, image.shape[3] // shift + 1
            image = torch.lerp(image.roll(steps, (2, 3)), image, mask)
            mask = torch.maximum(mask.roll(steps, (2, 3)), mask)
    low, high = ops.quantiles(image, 0.05, 0.95)
    return low - 2 * (high - low), high + 2 * (high - low)


def robust_mean_and_contrast(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """As the plain ones for a photograph, but a lamp or a few stars cannot set them."""
    image, mask = ops.thinned(image), None if mask is None else ops.thinned(mask)
    mean, contrast = mean_and_contrast(image.clamp(*usual_range(image, mask)), mask)
    # The rest counts only as far as rounding asks, and for a drawing whose lines are few.
    return mean, torch.maximum(contrast, 0.01 * mean_and_contrast(image, mask)[1])


def usual_span(image: Tensor, mask: Tensor | None, mean: Tensor, contrast: Tensor) -> Tensor:
    """From the darkest to the brightest pixel, (B, 1, 1, 1), unless a few lie far beyond the contrast."""
    observed = image if mask is None else torch.lerp(mean, image, mask)
    span = observed.amax((1, 2, 3), keepdim=True) - observed.amin((1, 2, 3), keepdim=True)
    return torch.minimum(span, WIDEST_SPAN * contrast.amax(1, keepdim=True))
