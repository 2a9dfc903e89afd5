"""The linear step of ADMM: what it asks of a forward model, and conjugate gradients for any such model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._common.checks import is_eager_cpu

STALLED = 0.05  # further steps end once one adds less than this share to what all have gained
# Conjugate gradients may amplify, in every step, a direction that the data leave out, such as a dead channel. The
# gradient then explodes. Noise of this relative size in the first direction excites them all, and moves no minimiser.
DITHER = 0.1
LEVELS = 3  # of a response that varies from place to place, each of which gets a preconditioner


class Grid(NamedTuple):
    """The size of the unknown, and the orthonormal transform in which a periodic blur and differences are diagonal."""

    shape: tuple[int, ...]
    colour: bool  # the channels of the unknown are a luminance and two chrominances

    def transform(self, image: Tensor) -> Tensor:
        """The spectrum of an image in its own channels."""
        return self.spectrum(ops.to_opponent(image) if self.colour else image)

    def spectrum(self, u: Tensor) -> Tensor:
        """The spectrum of the unknown, whose channels have been rotated already."""
        return ops.to_spectrum(u, len(self.shape))

    def inverse(self, spectrum: Tensor) -> Tensor:
        image = ops.from_spectrum(spectrum, self.shape)
        return ops.from_opponent(image) if self.colour else image

    def mean(self, values: Tensor) -> Tensor:
        """The mean of each item over frequencies and channels, with its axes kept."""
        return ops.spectral_mean(values, self.shape).mean(1, keepdim=True)


class Estimate(NamedTuple):
    """An image with its residual, which is carried along to spare a product with A."""

    u: Tensor
    residual: Tensor  # A u - y, (B, N)


class Betas(NamedTuple):
    """The penalties of the splits ``t = D u``, ``r = A u - y`` and ``v = u``, each with the axes of u."""

    t: Tensor
    r: Tensor
    v: Tensor | None = None  # over beta_t, if there are bounds


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner product of each item, with its axes kept."""
    return (first * second).sum(tuple(range(1, first.dim())), keepdim=True)


def local_levels(response: Tensor) -> tuple[Tensor, Tensor]:
    """A few levels that span a positive map, on a new first axis; and where each applies. Their squares sum to one."""
    logarithm, axes = response.log(), tuple(range(1, response.dim()))
    low, high = logarithm.amin(axes, keepdim=True), logarithm.amax(axes, keepdim=True)
    spacing = (high - low) / (LEVELS - 1) + 1e-2
    levels = torch.stack([low + index * spacing for index in range(LEVELS)])
    return levels.exp(), torch.cos(torch.pi / 2 * ((logarithm - levels) / spacing).clamp(-1, 1))


@dataclass(frozen=True)
class LinearSystem(ABC):
    """A, D and y on the solver's grid. A subclass gives the products with A, and overrides ``solve`` if it can."""

    grid: Grid
    window: tuple[slice, ...]  # of the image within the grid
    gains: Tensor  # of the channels of u; they are part of A
    power: Tensor  # the symbol of the convolution that is nearest to A'A
    laplacian: Tensor  # the symbol of D'D
    observed: Tensor  # y, (B, N)
    interior: Tensor | None  # the differences that do not wrap around; None counts them all
    background: Tensor | None = field(default=None, kw_only=True)  # True where the image is zero, being out of sight
    probe: Tensor | None = field(default=None, kw_only=True)  # the spectrum of an image of white noise
    levels: tuple[Tensor, Tensor] | None = field(default=None, kw_only=True)  # ``local_levels`` of A'A, over ``power``
    weights: Tensor | None = field(default=None, kw_only=True)  # of the squared residuals in ``minimise``, (B, N)
    steps: int = field(default=3, kw_only=True)  # of conjugate gradients in each layer, from the last layer's image
    extra_steps: int = field(default=0, kw_only=True)  # that conjugate gradients may add, which waits for the device

    @abstractmethod
    def forward(self, u: Tensor) -> Tensor:
        """``A u``, as (B, N)."""

    @abstractmethod
    def adjoint(self, residual: Tensor) -> Tensor:
        """``A' residual``, shaped like u."""

    def adjoint_spectrum(self, residual: Tensor) -> Tensor:
        return self.grid.spectrum(self.adjoint(residual))

    def as_image(self, residual: Tensor) -> Tensor:
        """A residual laid out on the grid, in the image's own channels: by default, its back-projection."""
        return self.to_channels(self.adjoint(residual))

    def at(self, u: Tensor) -> Estimate:
        return Estimate(u, self.forward(u) - self.observed)

    def solve(self, start: Estimate, from_t: Tensor, target: Tensor, betas: Betas) -> Estimate:
        """The u of ``(beta_t D'D + beta_r A'A + beta_v) u = beta_t from_t + beta_r A'(y + target)``, or steps to it."""
        weight = betas.t / betas.r
        return self.smooth(
            start, weight, weight * (0 if betas.v is None else betas.v), weight * from_t, target, self.steps
        )

    def smooth(
        self, start: Estimate, weight: Tensor, shift: Tensor, linear: Tensor | float, target: Tensor | float, steps: int
    ) -> Estimate:
        """``minimise`` for the quadratic ``weight |D u|^2 + shift |u|^2``."""

        def quadratic(u: Tensor) -> Tensor:
            return torch.addcmul(weight * self.differences_adjoint(self.differences(u)), shift, u)

        return self.minimise(start, quadratic, weight * self.laplacian + shift, linear, target, steps)

    def minimise(
        self,
        start: Estimate,
        quadratic: Callable[[Tensor], Tensor],
        symbol: Tensor,
        linear: Tensor | float,
        target: Tensor | float,
        steps: int,
        tolerance: float = 0,
    ) -> Estimate:
        """Steps of conjugate gradients on ``u' quadratic(u) - 2 linear' u + |A u - y - target|^2``.

        ``symbol`` is that of a convolution near ``quadratic``. Each step applies A and its adjoint once.
        The steps end early once one adds less than ``tolerance`` to what all have gained. Where asking would wait for
        the device, the others are run with a length of zero.
        """
        (u, residual), solver = start, ops.ConjugateGradients(dot)
        precondition = self._preconditioner(symbol)
        descent = linear - quadratic(u) + self.adjoint(self._weighted(target - residual))
        gained, going = u.new_zeros(()), u.new_ones(())
        may_ask = self.extra_steps > 0 or is_eager_cpu(descent)
        for step in range(1, steps + self.extra_steps + 1):
            direction = solver.direction(descent, precondition(descent, step == 1))
            measured, penalised = self.forward(direction), quadratic(direction)
            curvature, weighted = dot(direction, penalised), self._weighted(measured)
            length = going * solver.step_length(curvature + dot(measured, weighted).view_as(curvature))
            u, residual = u.addcmul(length, direction), residual.addcmul(length.flatten(1), measured)
            gained = gained + length * solver.size
            if least := STALLED if step >= steps else tolerance:
                going = going * (length * solver.size > least * gained)
                if step == steps + self.extra_steps or (may_ask and not going.any()):
                    break
            descent = descent - length * (penalised + self.adjoint(weighted))
        return Estimate(u, residual)

    def _weighted(self, residual: Tensor) -> Tensor:
        return residual if self.weights is None else self.weights * residual

    def _preconditioner(self, symbol: Tensor) -> Callable[[Tensor, bool], Tensor]:
        """The inverse of the nearest convolution, or of one for each level. The flag asks for a dither."""
        factors, windows = self.levels or (1, None)
        root, grid = (factors * self.power + symbol + 1e-6).rsqrt(), self.grid

        def precondition(descent: Tensor, dither: bool) -> Tensor:
            spectrum = grid.spectrum(descent if windows is None else windows * descent) * root
            if dither and self.probe is not None:
                energy = ops.spectral_mean(ops.squared_magnitude(spectrum), grid.shape)
                spectrum = spectrum + DITHER * ops.safe_sqrt(energy.mean(-1 - len(grid.shape), True)) * self.probe
            image = ops.from_spectrum(spectrum * root, grid.shape)
            return image if windows is None else (windows * image).sum(0)

        return precondition

    def differences(self, u: Tensor) -> Tensor:
        return ops.within(ops.differences(u), self.interior)

    def differences_adjoint(self, field: Tensor) -> Tensor:
        return ops.differences_adjoint(ops.within(field, self.interior))

    def to_channels(self, u: Tensor) -> Tensor:
        return ops.from_opponent(u * self.gains) if self.grid.colour else u

    def from_channels(self, image: Tensor) -> Tensor:
        return ops.to_opponent(image) / self.gains if self.grid.colour else image

    def crop(self, on_grid: Tensor) -> Tensor:
        return on_grid[:, :, *self.window]

    def extend(self, field: Tensor) -> Tensor:
        """Anything that broadcasts to the image, on the whole grid. The margin copies the nearest border."""
        field = field.expand(-1, -1, *(part.stop - part.start for part in self.window))
        grown, starts = ops.grow_from_borders(field, self.grid.shape), [part.start for part in self.window]
        return grown.roll(starts, tuple(range(2, grown.dim()))) if any(starts) else grown
