"""What ADMM solves, and the way back to the user's units."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._noise.data_terms import Gaussian
from .._noise.estimate import Noise
from .._noise.photons import at_least
from .._plan import Layout
from ..operators._fourier_system import FourierSystem
from ..operators._iterative_system import IterativeSystem


class Pilot(NamedTuple):
    """The first estimate: the minimiser of ``weight |D u|^2 + |A u - g|^2``."""

    u: Tensor
    residual: Tensor
    weight: Tensor  # (B, 1, 1, 1)


class LowerBound(NamedTuple):
    """``u >= least``."""

    least: Tensor
    penalty: Tensor  # of its split, over beta_t


class Problem(NamedTuple):
    """``min_u R(D u) + mu cost(A u - g)``, with noise of unit variance and u in channels of equal contrast."""

    system: FourierSystem | IterativeSystem
    pilot: Pilot

    # The data term
    data: Gaussian
    mu: Tensor | None  # None: from the estimator, or such that the residual has the norm ``radius``
    radius: Tensor
    least_smoothing: float  # bounds beta_r: what the data miss moves only as fast as beta_t / beta_r allows

    # The way back
    noise: Noise
    layout: Layout
    unit: Tensor  # one unit of u in the image's own, (B, 1, 1, 1)
    mu_unit: Tensor  # the data term in the user's units, over that here

    # What the maps' estimators may need
    span: Tensor  # the image's range
    mask: Tensor | None = None  # of the observed pixels, on the grid
    local: Tensor | None = None  # the noise's variance at each pixel, where it is not even
    inpainting: bool = False
    freedom: Tensor = torch.ones(())  # the share of the unknowns that the data determine
    bound: LowerBound | None = None

    def differences(self, u: Tensor) -> tuple[Tensor, ...]:
        return ops.within(ops.differences(u), self.system.interior)

    def image(self, u: Tensor) -> Tensor:
        """The unknown in the user's units and channels, still on the grid."""
        return self.noise.unwhiten(self.layout.from_items(self.system.to_channels(u)))

    def starting_at(self, image: Tensor | None) -> tuple[Tensor, Tensor]:
        """The unknown for a user's image, and its residual. The margin follows the pilot, which is the default."""
        if image is None:
            return self.pilot.u, self.pilot.residual
        inner = self.system.from_channels(self.layout.to_items(self.noise.whiten(image)))
        u = self.pilot.u + self.system.extend(inner - self.system.crop(self.pilot.u))
        return u, self.system.residual_of(u)

    def result(self, u: Tensor, cropped: bool = True) -> Tensor:
        """What the user gets: without the margin, and with no negative count of photons."""
        image = self.system.crop(self.image(u)).contiguous() if cropped else self.image(u)
        if self.noise.black_level is None:
            return image
        return at_least(image, self.noise.black_level) if self.bound is None else image.maximum(self.noise.black_level)
