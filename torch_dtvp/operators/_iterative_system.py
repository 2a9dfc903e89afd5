"""The linear step of ADMM for any operator, by conjugate gradients.

They are preconditioned by the convolution that is nearest to A'A, which a few images of noise reveal. Where A'A is a
convolution, as in Cartesian MRI, one step is exact.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _tensor_ops as ops
from ._matrix import Map, Matrix

PROBES = 4
STEPS = 3  # in each layer; they go on from the last layer's image


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).flatten(1).sum(1).view(-1, 1, 1, 1)


class IterativeSystem(NamedTuple):
    """A, D and g. The operator is scaled so that white noise keeps its energy. Residuals are (B, N)."""

    matrix: Matrix
    colour: bool  # the channels of u are a luminance and two chrominances
    gains: Tensor  # of the channels of u
    scale: Tensor  # (B, 1): the factor on the operator
    mask: Tensor  # (B, N): zero for measurements that are missing, or that no image can change
    power: Tensor  # the size of A'A's response to each frequency, before the gains
    diagonal: Tensor  # the part of that response that stays at its frequency; unbiased, but noisy
    laplacian: Tensor
    observed: Tensor  # g
    interior: tuple[Tensor, Tensor] | None  # the differences that do not wrap around; None counts them all

    @staticmethod
    def of(matrix: Matrix, values: Tensor, mask: Tensor | None, colour: bool, periodic: bool) -> "IterativeSystem":
        one, shape = values.new_ones(1, 1, 1, 1), (matrix.shape[2], matrix.shape[3])
        probes = [
            ops.pseudo_random_signs(matrix.shape[1:], seed, values).expand(matrix.shape) for seed in range(PROBES)
        ]
        interior = None if periodic else ops.interior_masks(probes[0])
        mask = torch.ones_like(values) if mask is None else mask
        laplacian = ops.laplacian_symbol(shape, values)
        system = IterativeSystem(matrix, colour, one, one[0, 0], mask, one, one, laplacian, values, interior)

        # An irrational mixture of two probes is not zero by chance, as a sum of signs can be.
        probes = [probe + 0.1 * math.pi * probes[index - 1].flip(-1) for index, probe in enumerate(probes)]
        responses = torch.stack([system.forward(probe) for probe in probes])
        largest = responses.detach().abs().amax((0, 2))[:, None].clamp_min(torch.finfo(values.dtype).tiny)
        energy = (responses / largest).square().sum((0, 2))[:, None] / torch.stack(probes)[:, 0].square().sum()
        system = system._replace(scale=1 / (largest * ops.safe_sqrt(energy)), mask=mask * (responses != 0).any(0))
        given = ops.to_spectrum(torch.stack(probes))
        found = ops.to_spectrum(torch.stack([system.adjoint(system.scale * response) for response in responses]))
        total = ops.squared_magnitude(given).sum(0) + 1e-6
        return system._replace(
            power=(ops.squared_magnitude(found).sum(0) / total + 1e-12).sqrt(),
            diagonal=(found * given.conj()).real.sum(0) / total,
        )

    def forward(self, u: Tensor) -> Tensor:
        return self.matrix.forward(self.to_channels(u)) * (self.scale * self.mask)

    def adjoint(self, residual: Tensor) -> Tensor:
        image = self.matrix.adjoint(residual * (self.scale * self.mask))
        return (ops.to_opponent(image) if self.colour else image) * self.gains

    def differences(self, u: Tensor) -> tuple[Tensor, ...]:
        return ops.within(ops.differences(u), self.interior)

    def differences_adjoint(self, *parts: Tensor) -> Tensor:
        return ops.differences_adjoint(*ops.within(parts, self.interior))

    def minimise(
        self,
        start: tuple[Tensor, Tensor],
        quadratic: Map,
        symbol: Tensor,
        linear: Tensor | float,
        target: Tensor | float,
        steps: int,
    ) -> tuple[Tensor, Tensor]:
        """Towards the minimiser of ``u' quadratic(u) - 2 linear' u + |A u - g - target|^2``; and its ``A u - g``.

        ``symbol`` is that of a convolution near ``quadratic``. Each step applies A and its adjoint once.
        """
        u, residual = start
        preconditioner = (self.power * self.gains.square() + symbol + 1e-6).reciprocal()
        descent = linear - quadratic(u) + self.adjoint(target - residual)
        for step in range(steps):
            preconditioned = ops.from_spectrum(ops.to_spectrum(descent) * preconditioner, (u.shape[2], u.shape[3]))
            if step == 0:
                direction, size = preconditioned, _dot(descent, preconditioned)
                # Once converged, steps fade out and never divide zero by zero.
                negligible = 1e-10 * size + torch.finfo(u.dtype).eps ** 2
            else:
                size, previous = _dot(descent, preconditioned), size
                direction = preconditioned.addcmul(size / (previous + negligible), direction)
            measured, penalised = self.forward(direction), quadratic(direction)
            length = size / (_dot(direction, penalised) + _dot(measured, measured) + negligible)
            u, residual = u.addcmul(length, direction), residual.addcmul(length.flatten(1), measured)
            if step < steps - 1:
                descent = descent - length * (penalised + self.adjoint(measured))
        return u, residual

    def smooth(
        self, start: tuple[Tensor, Tensor], weight: Tensor, linear: Tensor | float, target: Tensor | float, steps: int
    ) -> tuple[Tensor, Tensor]:
        """The same for ``weight |D u|^2``."""

        def quadratic(u: Tensor) -> Tensor:
            return weight * self.differences_adjoint(*self.differences(u))

        return self.minimise(start, quadratic, weight * self.laplacian, linear, target, steps)

    def solve(
        self, start: tuple[Tensor, Tensor], from_t: Tensor, from_r: Tensor, beta_t: Tensor, beta_r: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Towards the u of ``(beta_t D'D + beta_r A'A) u = from_t + A' from_r``, and its residual."""
        return self.smooth(start, beta_t / beta_r, from_t / beta_r, from_r / beta_r.flatten(1) - self.observed, STEPS)

    def to_channels(self, u: Tensor) -> Tensor:
        return ops.from_opponent(u * self.gains) if self.colour else u

    def from_channels(self, image: Tensor) -> Tensor:
        return ops.to_opponent(image) / self.gains if self.colour else image

    def residual_of(self, u: Tensor) -> Tensor:
        return self.forward(u) - self.observed

    def crop(self, on_grid: Tensor) -> Tensor:
        return on_grid[..., self.matrix.window[0], self.matrix.window[1]]

    def extend(self, field: Tensor) -> Tensor:
        """From anything that broadcasts to the returned image, to the whole unknown."""
        sizes = self.matrix.shape[2:]
        spans = [range(size)[window] for size, window in zip(sizes, self.matrix.window, strict=True)]
        (top, bottom), (left, right) = ((span.start, size - span.stop) for span, size in zip(spans, sizes, strict=True))
        return F.pad(field.expand(-1, -1, *map(len, spans)), (left, right, top, bottom), "replicate")
