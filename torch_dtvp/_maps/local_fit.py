"""Fit the distribution of an image's gradients around every pixel."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.ops import pad
from .._prox.fields import Fields
from .likelihood import Search, fit_windows, floored, moments

NOISE_FLOOR = 0.002  # on squared gradients, in units of the noise variance
CONVERGED_ROUNDS = 60  # float64 is for checking gradients, which are exact only at the optimum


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
    dense = F.interpolate(torch.cat(fields, 1), size, mode="bilinear", align_corners=True)
    fields = Fields(*dense[..., :height, :width].split(1, 1))
    # Rounding must not carry p under 1, where the convex prox has no derivative.
    return fields._replace(p=fields.p.clamp(search.p_min, search.p_max))
