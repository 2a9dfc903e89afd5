"""Photon counts with read noise.

Adding ``read_noise^2 / gain`` to a frame makes its variance proportional to its mean again (Snyder et al., 1993),
so read noise only lowers the value that counts as black.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _tensor_ops as ops
from .._observation import Observation
from .._settings import Settings

REACHES = 1, 3, 6  # pixels, from which a deficit of light is made good in turn


def _unexplained_variance(light: Tensor, mask: Tensor, gain: float) -> Tensor:
    """What the darker half of the frame has beyond the variance of its photons."""
    corners = ops.cross_difference(light) / 2
    level = (ops.box_sum(light * mask, 2) / ops.box_sum(mask, 2).clamp_min(1))[..., 1:, 1:]
    dark = -F.max_pool2d(-mask, 2, 1) * (level <= ops.weighted_mean(light, mask))
    variance = math.pi / 2 * ops.weighted_mean(corners.abs(), dark).square()
    return (variance - gain * ops.weighted_mean(level, dark)).clamp_min(0)


def estimate_black_level(observation: Observation, settings: Settings) -> Tensor:
    """(B, 1, 1, 1). Unless the read noise is given, it is measured in frames that go under the offset."""
    light, mask = observation.image - settings.offset, observation.weights()
    mask = torch.ones_like(light[:, :1]) if mask is None else mask
    if settings.read_noise is not None or min(light.shape[2:]) < 2:
        variance = torch.full_like(light[:, :1, :1, :1], (settings.read_noise or 0) ** 2)
    else:
        undershoots = (light * mask).amin((1, 2, 3), keepdim=True) < 0
        variance = undershoots * _unexplained_variance(light, mask, settings.gain)
    return settings.offset - variance / settings.gain


def relative_variance(observation: Observation, black_level: Tensor) -> Tensor:
    """At each pixel, (B, 1, H, W). The floor keeps a chance gap among few photons from counting as exact."""
    mask, light = observation.weights(), observation.image - black_level
    mask = torch.ones_like(light) if mask is None else mask.expand_as(light)
    nearby, count = (ops.box_sum(ops.box_sum(each.mean(1, keepdim=True), 2), 1) for each in (light * mask, mask))
    mean = ops.weighted_mean(light, mask).clamp_min(1e-12)
    return (((nearby + mean) / (count + 1)).clamp_min(0) / mean + 0.05) / 1.05


def at_least(image: Tensor, black_level: Tensor) -> Tensor:
    """Nothing under black. A plain clamp would add light, so each deficit is taken from the brighter pixels nearby."""
    light = image - black_level
    for reach in REACHES:
        spare, deficit = light.clamp_min(0), (-light).clamp_min(0)
        available = ops.box_sum(spare, reach)
        share = deficit / torch.maximum(available, deficit).clamp_min(1e-12)
        light = spare * (1 - ops.box_sum(share, reach)) - (deficit - share * available)
    return light.clamp_min(0) + black_level
