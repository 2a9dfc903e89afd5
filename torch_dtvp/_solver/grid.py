"""The periodic grid on which the solver works."""

from typing import NamedTuple

from torch import Tensor

from .._ground import operators as ops


class Grid(NamedTuple):
    """Its size, and the orthonormal transform in which blur and differences are diagonal."""

    shape: tuple[int, int]
    colour: bool

    def analyse(self, image: Tensor) -> Tensor:
        return ops.to_spectrum(ops.to_opponent(image) if self.colour else image)

    def synthesise(self, spectrum: Tensor) -> Tensor:
        image = ops.from_spectrum(spectrum, self.shape)
        return ops.from_opponent(image) if self.colour else image

    def mean(self, values: Tensor) -> Tensor:
        """The mean over frequencies and channels, as (B, 1, 1, 1)."""
        return ops.spectral_mean(values, self.shape).mean(1, keepdim=True)
