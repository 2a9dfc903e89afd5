"""The offset and the noise level by which an image is normalised, and the pixels that count."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ground.operators import safe_sqrt, weighted_mean
from .._solver.impulses import find_impulses
from .._solver.noise_level import estimate_sigma
from .checks import Inputs
from .settings import Settings

LEAST_NOISE = 1e-3  # relative to the contrast: rounding errors must stay below it when amplified


class Units(NamedTuple):
    """Each (B, 1, 1, 1), in the image's own units."""

    mean: Tensor
    sigma: Tensor
    span: Tensor


def _mean_and_contrast(image: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    mean = weighted_mean(image, seen)
    contrast = safe_sqrt(weighted_mean((image - mean).square(), seen))
    return mean, torch.maximum(contrast, 1e-7 * mean.abs() + 1e-12)


def usable_pixels(inputs: Inputs, settings: Settings) -> Tensor | None:
    """One where a pixel was observed and is no impulse, else zero. None if all count."""
    seen = None if inputs.seen is None else inputs.seen.to(inputs.image.dtype)
    if settings.noise != "impulse":
        return seen
    mean, contrast = _mean_and_contrast(inputs.image, seen)
    sigma = None if inputs.sigma is None else inputs.sigma / contrast
    sound = (~find_impulses((inputs.image - mean) / contrast, seen, sigma)).to(inputs.image.dtype)
    return sound if seen is None else sound * seen


def measure_units(inputs: Inputs, seen: Tensor | None, settings: Settings) -> Units:
    mean, contrast = _mean_and_contrast(inputs.image, seen)
    centred = inputs.image - mean if seen is None else (inputs.image - mean) * seen
    if settings.noise == "poisson":
        mean = mean.clamp_min(settings.offset + 1e-3 * settings.gain)
        sigma = (settings.gain * (mean - settings.offset)).sqrt()
    else:
        sigma = contrast * estimate_sigma(centred / contrast, seen) if inputs.sigma is None else inputs.sigma
        sigma = torch.maximum(sigma, LEAST_NOISE * contrast)
    span = centred.amax((1, 2, 3), keepdim=True) - centred.amin((1, 2, 3), keepdim=True)
    return Units(mean, sigma, torch.maximum(span, sigma))
