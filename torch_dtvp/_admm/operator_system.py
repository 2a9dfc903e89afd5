"""The linear system of an operator that is known only by its products.

A few images of noise reveal the convolution that is nearest to A'A, which preconditions conjugate gradients. Where A'A
is a convolution, as in Cartesian MRI, one step is exact.
"""

import math
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._common import ops
from .._common.checks import is_readable
from ..operators._matrix import Matrix
from .linear_system import Grid, LinearSystem

PROBES = 4
COHERENT = 0.8, 0.95  # the share of A'A's response that stays at its frequency, from which it counts as a convolution
LEAKY = 1500.0, 3000.0  # the strongest response, over the mean, from which the estimate is smoothed
SMOOTHNESS = 0.04  # the reach of the smoothed estimate's kernel, as a share of each side
SAME = 1e-6  # of the largest response: an operator that differs by less has not changed
_LAST_PROBED: WeakKeyDictionary[object, tuple[Any, Tensor, dict[str, Any]]] = WeakKeyDictionary()


def _smoothed(symbol: Tensor, grid: Grid) -> Tensor:
    kernel = ops.from_spectrum(torch.complex(symbol, torch.zeros_like(symbol)), grid.shape)
    for later, length in enumerate(reversed(grid.shape)):
        lags = torch.fft.fftfreq(length, dtype=symbol.dtype, device=symbol.device)
        kernel = kernel * (-(lags / SMOOTHNESS).square() / 2).exp().view(-1, *[1] * later)
    return grid.spectrum(kernel).real


@dataclass(frozen=True)
class OperatorSystem(LinearSystem):
    """The operator is scaled so that white noise keeps its energy."""

    matrix: Matrix
    scale: Tensor  # (B, 1): the factor on the operator
    mask: Tensor  # (B, N): zero for measurements that are missing, or that no image can change
    diagonal: Tensor  # the part of A'A's response that stays at its frequency; unbiased, but noisy
    raw_power: Tensor  # the size of that whole response, before it is smoothed

    @staticmethod
    def of(
        matrix: Matrix, y: Tensor, mask: Tensor | None, colour: bool, periodic: bool, owner: object
    ) -> "OperatorSystem":
        """Probe the operator, unless its ``owner`` answers the first probe as it did in its last call."""
        one, grid = y.new_ones([1] * len(matrix.shape)), Grid(matrix.shape[2:], colour)
        probes = [ops.pseudo_random_signs(matrix.shape[1:], seed, y).expand(matrix.shape) for seed in range(PROBES)]
        laplacian, interior = ops.laplacian_symbol(grid.shape, y), None if periodic else ops.interior_masks(probes[0])
        mask = torch.ones_like(y) if mask is None else mask
        system = OperatorSystem(
            grid, matrix.window, one, one, laplacian, y, interior, matrix, one.flatten(1), mask, one, one
        )

        # An irrational mixture of two probes is not zero by chance, as a sum of signs can be.
        probes = [probe + 0.1 * math.pi * probes[index - 1].flip(-1) for index, probe in enumerate(probes)]
        first = system.forward(probes[0])
        if not is_readable(first) or first.requires_grad:  # comparing would wait, or the gradient must flow
            return replace(system, **system._probed(probes, first))
        kind = grid, matrix.shape, first.shape, first.dtype, torch.is_inference_mode_enabled()
        last = _LAST_PROBED.get(owner)
        if last is None or last[0] != kind or not (first - last[1]).abs().max() <= SAME * first.abs().max():
            last = kind, first, system._probed(probes, first)
            if not any(each.requires_grad for each in last[2].values()):
                _LAST_PROBED[owner] = last
        return replace(system, **last[2])

    def _probed(self, probes: list[Tensor], first: Tensor) -> dict[str, Any]:
        """The fields that describe the operator, given its response to the first probe."""
        grid, responses = self.grid, torch.stack([first, *map(self.forward, probes[1:])])
        largest = responses.detach().abs().amax((0, 2))[:, None].clamp_min(torch.finfo(first.dtype).tiny)
        energy = (responses / largest).square().sum((0, 2))[:, None] / torch.stack(probes)[:, 0].square().sum()
        system = replace(self, scale=1 / (largest * ops.safe_sqrt(energy)), mask=self.mask * (responses != 0).any(0))
        given = grid.spectrum(torch.stack(probes))
        found = grid.spectrum(torch.stack([system.adjoint(system.scale * response) for response in responses]))
        total = ops.squared_magnitude(given).sum(0) + 1e-6
        power = (ops.squared_magnitude(found).sum(0) / total + 1e-12).sqrt()
        diagonal = (found * given.conj()).real.sum(0) / total
        # Unless A'A is a convolution, very strong frequencies leak into the others, and the estimate scatters.
        coherence = ops.weighted_mean((diagonal.square() + 1e-4) / (power.square() + 1e-4), None)
        peak = power.flatten(1).amax(1).view_as(coherence)
        scatter = ops.ramp(peak, *LEAKY) * (1 - ops.ramp(coherence, *COHERENT))
        smooth = torch.lerp(power.log(), _smoothed(power.log(), grid), scatter).exp()
        return {"scale": system.scale, "mask": system.mask, "power": smooth, "diagonal": diagonal, "raw_power": power}

    def forward(self, u: Tensor) -> Tensor:
        return self.matrix.forward(self.to_channels(u)) * (self.scale * self.mask)

    def adjoint(self, residual: Tensor) -> Tensor:
        image = self.matrix.adjoint(residual * (self.scale * self.mask))
        return (ops.to_opponent(image) if self.grid.colour else image) * self.gains
