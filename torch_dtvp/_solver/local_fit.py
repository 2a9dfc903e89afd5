"""Fit the distribution of an image's gradients around every pixel."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._ground.likelihood import Search, fit_windows, floored, moments
from .._ground.maps import Fields
from .._ground.operators import pad

RHO_MAX = 0.99
NOISE_FLOOR = 0.002  # on squared gradients, in units of the noise variance
CONVERGED_ROUNDS = 60  # float64 is for checking gradients, which are exact only at the optimum


@dataclass(frozen=True)
class Likelihood:
    """How the maps are fitted.

    Attributes:
        window: its side, or None for one fit to the whole image.
        directional: False fits the half generalised Gaussian to the gradient's magnitude.
        weighted: False drops the fitted scale and measures gradients against the image's range.
        cells: sample differences across 2 x 2 cells, not central ones.
        floor: added to every squared gradient, in units of the noise variance.
        stride: fit around every so many pixels, and interpolate.
        follows_noise: scale the weight with the local variance of the noise.
    """

    window: int | None
    p_range: tuple[float, float]
    directional: bool = True
    weighted: bool = True
    cells: bool = False
    floor: float = 1e-6
    stride: int = 1
    rounds: int = 8
    follows_noise: bool = False
    detach: bool = False


def gradient_moments(field: Tensor, floor: Tensor | float, directional: bool) -> Tensor:
    planes = moments(*field.unbind(2))
    return floored(planes if directional else F.pad(planes[:, :1], (0, 0, 0, 0, 0, 2)), floor)


def fit_locally(planes: Tensor, window: int, stride: int, search: Search, periodic: bool) -> Fields:
    """Fit a window around every ``stride``-th pixel, and interpolate between them."""
    height, width = planes.shape[-2:]
    if planes.dtype == torch.float64:
        search = search._replace(rounds=max(search.rounds, CONVERGED_ROUNDS))
    # The extra windows at the far end leave nothing to extrapolate.
    padded = pad(planes, window // 2 + stride - 1, periodic)[..., stride - 1 :, stride - 1 :]
    fields = fit_windows(padded, (window, window), stride, search)
    if stride == 1:
        return fields
    size = [(count - 1) * stride + 1 for count in fields.p.shape[-2:]]
    fields = fields.each(
        lambda field: F.interpolate(field, size, mode="bilinear", align_corners=True)[..., :height, :width]
    )
    # Rounding must not carry p under 1, where the convex prox has no derivative.
    return fields._replace(p=fields.p.clamp(search.p_min, search.p_max))
