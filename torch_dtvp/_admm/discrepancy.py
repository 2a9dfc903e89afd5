"""The discrepancy principle: how large a residual the restoration is to leave."""

import math

import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .linear_system import Grid

EXTRA_DISCREPANCY = 0.5
FAINT_NOISE = 0.9  # the pilot's degrees of freedom for each value, from which the extra discrepancy fades
CHANCE = 0.12  # in the logarithm of an energy


def _extra_discrepancy(freedom: Tensor) -> Tensor:
    """By how much a value's squared residual is to exceed the pilot's, given the pilot's degrees of freedom for it.

    Where those are near one, the noise is faint beside the detail, and a larger residual could only be detail.
    """
    return EXTRA_DISCREPANCY * freedom * ops.ramp(freedom, 1, FAINT_NOISE)


def blur_radius(
    spectrum: Tensor,
    mask: Tensor | None,
    hat: Tensor,
    grid: Grid,
    tau: Tensor | float | None,
    measured: Tensor,
    noise_multiplier: Tensor,
    patch_weights: Tensor | None,
) -> Tensor:
    """The norm of a blur's residual: ``tau sqrt(n)``, or by default a little more than the pilot's, as (B, 1).

    A good fit absorbs part of the noise, the more so the more freedom it has. Measuring from the pilot's
    residual, not from ``sqrt(n)``, cancels most of an error in sigma.
    """
    rejected, values = 1 - hat, spectrum.shape[1] * math.prod(grid.shape)
    share = 1.0 if mask is None else ops.weighted_mean(mask, None, patch_weights=patch_weights)
    freedom = ops.spectral_mean(hat, grid.shape)
    found = ops.pooled(
        ops.spectral_mean(rejected.square() * ops.squared_magnitude(spectrum), grid.shape), patch_weights
    )
    # Correlated noise has less energy than the white noise that is as harmful, and an empty channel has none.
    expected = share * ops.spectral_mean(rejected * (rejected / noise_multiplier**2 + hat), grid.shape)
    filled = (measured * F.softshrink(((found + 1e-9) / (expected + 1e-9)).log(), CHANCE)).exp()
    if tau is not None:
        # No image can absorb the noise that the blur cannot have made, so the strength scales only the rest.
        energy = share * filled * (freedom + (1 - freedom) / noise_multiplier**2)
        return tau * (values * energy.mean(1).flatten(1)).sqrt()
    left = (
        found
        if mask is None
        else ops.weighted_mean(mask * grid.inverse(rejected * spectrum).square(), None, 1, patch_weights)
    )
    energy = left + share * _extra_discrepancy(freedom) * filled.clamp_max(1)
    return (values * energy.mean(1).flatten(1)).clamp_min(1e-6).sqrt()


def weighted_radius(
    residual: Tensor,
    weights: Tensor,
    freedom: Tensor,
    tau: Tensor | float | None,
    noise_multiplier: Tensor,
    patch_weights: Tensor | None = None,
) -> Tensor:
    """The same from the pilot's residual, for any operator and any weights. Its ``freedom`` may differ among them."""
    if tau is None:
        energy = weights * residual.square() + _extra_discrepancy(freedom)
    else:
        energy = freedom + (1 - freedom) / noise_multiplier**2
    total = ops.pooled((energy * (weights > 0)).flatten(1).sum(1, keepdim=True), patch_weights)
    return (1 if tau is None else tau) * total.clamp_min(1e-6).sqrt()
