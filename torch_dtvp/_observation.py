"""What was captured, and what is known about it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ._prox.fields import Fields
from .operators._matrix import Matrix

TRUSTED = 3.0  # a variance up to so many times the level's


class SensorNoise(NamedTuple):
    """The noise of a picture, as the picture alone shows it. Tensors are (B, C, 1, 1), but for ``local``."""

    scales: Tensor  # by which the image's own channels were divided
    opponent: bool  # and whether they were then rotated
    levels: Tensor  # of white noise that does as much harm, in those channels
    white: Tensor  # of the finest scale
    local: Tensor | None  # (B, 1, H, W): the variance here, relative to its mean

    def in_own_channels(self) -> "SensorNoise":
        if not self.opponent:
            return self

        # The weights are the squares of the rotation's entries.
        def turned(levels: Tensor) -> Tensor:
            grey, warm, magenta = levels.square().unbind(1)
            outer = grey / 3 + warm / 2 + magenta / 6
            return torch.stack([outer, grey / 3 + 2 * magenta / 3, outer], 1).sqrt()

        return self._replace(opponent=False, levels=turned(self.levels), white=turned(self.white))

    def white_map(self) -> Tensor:
        """The finest scale's level at each pixel of each channel, in the image's units."""
        white = self.in_own_channels().white * self.scales
        return white if self.local is None else white * self.local.sqrt()


class Observation(NamedTuple):
    """A blurred or noisy picture, in its own units. Leading axes of all but the image may have length one."""

    image: Tensor  # g, (B, C, H, W); zero where missing
    kernel: Tensor | None  # sums to one
    sigma: Tensor | None  # (B, 1, 1, 1)
    mask: Tensor | None  # True where a pixel was observed
    maps: Fields | None  # supplied by the caller
    inpainting: bool = False  # pixels may be missing all over, and there is no blur to tie them to the data
    estimated_kernel: bool = False
    sensor: SensorNoise | None = None  # if it has been estimated already
    precision: Tensor | None = None  # from a map of sigma: each pixel's inverse variance, times sigma^2
    strength: Tensor | None = None  # (B, 1, 1, 1), in place of the settings' number
    mu: Tensor | None = None  # likewise

    def weights(self) -> Tensor | None:
        """``mask`` as ones and zeros."""
        return None if self.mask is None else self.mask.to(self.image.dtype)

    def trust(self) -> Tensor | None:
        """The same, but less than one where a map of sigma says that the noise is strong."""
        if self.precision is None:
            return self.weights()
        trust = (TRUSTED * self.precision).clamp_max(1)
        return trust if self.mask is None else trust * self.mask

    def channels(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Each with its weights. One at a time takes a third of the memory."""
        for index, plane in enumerate(self.image.split(1, 1)):
            yield plane, None if self.mask is None else self.mask[:, index % self.mask.shape[1], None].to(plane.dtype)

    def only(self, mask: Tensor) -> "Observation":
        """With further pixels left out."""
        return self._replace(mask=mask if self.mask is None else mask & self.mask)

    def items(self, first: int, count: int) -> "Observation":
        return tree_map_only(Tensor, lambda part: part if part.shape[0] == 1 else part[first : first + count], self)

    def part(self, rows: Tensor, columns: Tensor) -> "Observation":
        def cut(tensor: Tensor) -> Tensor:
            return tensor.expand(-1, -1, *self.image.shape[2:])[..., rows[:, None], columns]

        image, mask, maps, precision = tree_map_only(Tensor, cut, (self.image, self.mask, self.maps, self.precision))
        return self._replace(image=image, mask=mask, maps=maps, precision=precision, sensor=None)


class Measurements(NamedTuple):
    """The same for a general operator. A complex measurement counts as two real ones."""

    values: Tensor  # (B, N); zero where missing
    matrix: Matrix
    sigma: Tensor | None  # (B, 1, 1, 1)
    mask: Tensor | None  # (B, N), ones and zeros
    maps: Fields | None
    strength: Tensor | None = None
    mu: Tensor | None = None
