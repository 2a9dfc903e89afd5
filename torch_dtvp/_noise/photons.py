"""Photon counts with read noise.

Adding ``read_noise^2 / gain`` to a frame makes its variance proportional to its mean again (Snyder et al., 1993),
so read noise only lowers the value that counts as black.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops

REACHES = 1, 3, 6  # pixels, from which a deficit of light is made good in turn


def _unexplained_variance(light: Tensor, mask: Tensor, gain: Tensor) -> Tensor:
    """What the darker half of the frame has beyond the variance of its photons."""
    corners = ops.cross_difference(light) / 2
    level = (ops.box_sum(light * mask, 2) / ops.box_sum(mask, 2).clamp_min(1))[..., 1:, 1:]
    dark = -F.max_pool2d(-mask, 2, 1) * (level <= ops.weighted_mean(light, mask))
    variance = math.pi / 2 * ops.weighted_mean(corners.abs(), dark).square()
    return (variance - gain * ops.weighted_mean(level, dark)).clamp_min(0)


class Photons(NamedTuple):
    """A camera whose values are ``gain * photons + offset``, plus read noise."""

    gain: Tensor  # all have the axes of a batch
    offset: Tensor
    read_term: Tensor | None  # the read noise's variance over the gain; None if it is not known
    knows_offset: bool = True  # else it stands as zero, and a volume's is measured
    is_certain: bool = True  # else the noise may as well be Gaussian

    @property
    def black_level(self) -> Tensor:
        """The value at which the variance would be zero."""
        return self.offset if self.read_term is None else self.offset - self.read_term

    def light(self, values: Tensor, black_level: Tensor | float, least: float = 1e-3) -> Tensor:
        """How far the values lie above black, taken for ``least`` photons if it is less."""
        return torch.maximum(values - black_level, least * self.gain)

    def sigma(self, light: Tensor) -> Tensor:
        """The standard deviation of a value that lies so far above black."""
        return (self.gain * light).sqrt()

    def estimate_black_level(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """(B, 1, 1, 1). Unless the read noise is given, it is measured in frames that go under the offset."""
        if self.read_term is not None or min(image.shape[2:]) < 2:
            return self.black_level.expand(len(image), 1, 1, 1)
        light, mask = image - self.offset, torch.ones_like(image[:, :1]) if mask is None else mask
        undershoots = (light * mask).amin((1, 2, 3), keepdim=True) < 0
        return self.offset - undershoots * _unexplained_variance(light, mask, self.gain) / self.gain


def relative_variance(light: Tensor, mask: Tensor | None, mean: Tensor) -> Tensor:
    """The variance at each pixel, over that of the ``mean`` light. The floor keeps a dark pixel from being exact."""
    mask = torch.ones_like(light) if mask is None else mask.expand_as(light)
    nearby, count = (ops.box_sum(ops.box_sum(each.mean(1, keepdim=True), 2), 1) for each in (light * mask, mask))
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
