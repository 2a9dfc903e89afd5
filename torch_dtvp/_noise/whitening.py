"""The noise as the solver meets it: the change of units that makes it nearly white, with a variance of one."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops

LEAST_NOISE = 1e-3  # relative to the contrast: rounding errors must stay below it when amplified


class Noise(NamedTuple):
    """The noise of a batch. Tensors hold one value for each channel or for each item, but for ``local``."""

    mean: Tensor
    scales: Tensor  # of the image's own channels
    levels: Tensor  # of the scaled channels, or of their opponent ones
    opponent: bool
    local: Tensor | None  # (B, 1, H, W): the variance here, relative to its mean
    sigma: Tensor  # as given, or else the root mean square of the levels in the image's units
    misfit: Tensor  # what the data prove, in the image's units; zero if they were not asked
    measured: Tensor  # one where the levels come from the data, zero where they are the given sigma
    span: Tensor  # the distance between the darkest and the brightest pixel
    excess: Tensor  # the levels, over those of the finest scale or the given sigma
    kernel_estimated: bool = False
    black_level: Tensor | None = None  # for photon counts: the value at which the variance would be zero
    offset: Tensor | None = None  # for those of a volume: the value of no light

    @staticmethod
    def white(mean: Tensor, unit: Tensor, sigma: Tensor, span: Tensor) -> "Noise":
        """White noise of a known level, which is ``unit`` in the image."""
        zero, one = torch.zeros_like(sigma), torch.ones_like(unit)
        return Noise(mean, unit, one, False, None, sigma=sigma, misfit=zero, measured=zero, span=span, excess=one)

    def whiten(self, image: Tensor) -> Tensor:
        return _per_channel((image - self.mean) / self.scales, self.levels.reciprocal(), self.opponent)

    def unwhiten(self, image: Tensor) -> Tensor:
        return _per_channel(image, self.levels, self.opponent) * self.scales + self.mean

    def part(self, cut: Callable[[Tensor], Tensor]) -> "Noise":
        """The noise of the region that ``cut`` takes out of an image."""
        return self if self.local is None else self._replace(local=cut(self.local))

    def unit(self, per_channel: bool) -> Tensor:
        """What one whitened unit is in the image's own: for each channel, or for all together."""
        units = in_image_units(self.levels, self.scales, self.opponent)
        return units if per_channel else ops.root_mean_square(units)


def _per_channel(image: Tensor, factors: Tensor, opponent: bool) -> Tensor:
    return ops.from_opponent(ops.to_opponent(image) * factors) if opponent else image * factors


def in_image_units(levels: Tensor, scales: Tensor, opponent: bool) -> Tensor:
    return levels * (ops.root_mean_square(scales) if opponent else scales)
