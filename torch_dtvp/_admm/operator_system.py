"""The linear system of an operator that is known only by its products.

A few images of noise reveal the convolution that is nearest to A'A, which preconditions conjugate gradients. Where A'A
is a convolution, as in Cartesian MRI, one step is exact.
"""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.checks import is_eager_cpu
from ..operators._matrix import Matrix
from .background import find_background
from .linear_system import Grid, LinearSystem, local_levels

PROBES = 4
COHERENT = 0.8, 0.95  # the share of A'A's response that stays at its frequency, from which it counts as a convolution
LEAKY = 1500.0, 3000.0  # the strongest response, over the mean, from which the estimate is smoothed
SMOOTHNESS = 0.04  # the reach of the smoothed estimate's kernel, as a share of each side
SCATTER = 0.5  # of the logarithm of a local response, by chance
HARDLY_SEEN = 0.1, 0.05  # the least local response, from which the preconditioner follows it, and does in full
JITTER = 0.01  # on the probes, whose few values could else cancel exactly in a measurement


def _smoothed(symbol: Tensor, grid: Grid) -> Tensor:
    kernel = ops.from_spectrum(torch.complex(symbol, torch.zeros_like(symbol)), grid.shape)
    for later, length in enumerate(reversed(grid.shape)):
        lags = torch.fft.fftfreq(length, dtype=symbol.dtype, device=symbol.device)
        kernel = kernel * (-(lags / SMOOTHNESS).square() / 2).exp().view(-1, *[1] * later)
    return grid.spectrum(kernel).real


def _local_response(returned: Tensor, coherence: Tensor) -> Tensor:
    """The size of A'A's response at each pixel over its mean, as far as that is no scatter of the probes."""
    energy = ops.nearby_mean(returned.square().mean(0).mean(1, keepdim=True)) + 1e-20
    logarithm = (energy / ops.weighted_mean(energy, None) + 1e-12).log() / 2
    return (F.softshrink(logarithm, SCATTER) * (1 - ops.ramp(coherence, *COHERENT))).exp()


@dataclass(frozen=True)
class OperatorSystem(LinearSystem):
    """The operator is scaled so that white noise keeps its energy."""

    matrix: Matrix
    scale: Tensor  # (B, 1): the factor on the operator
    mask: Tensor  # (B, N): zero for measurements that are missing, or that no image can change
    diagonal: Tensor  # the part of A'A's response that stays at its frequency; unbiased, but noisy
    raw_power: Tensor  # the size of that whole response, before it is smoothed

    @staticmethod
    def of(matrix: Matrix, y: Tensor, mask: Tensor | None, colour: bool, periodic: bool) -> "OperatorSystem":
        """Probe the operator. Nothing is kept for the next call, since no few products could prove it unchanged."""
        one, grid, shape = y.new_ones([1] * len(matrix.shape)), Grid(matrix.shape[2:], colour), matrix.shape[1:]
        signs = torch.stack([ops.pseudo_random_signs(shape, seed, y) for seed in range(PROBES)])
        probes = signs + 0.1 * math.pi * signs.roll(1, 0).flip(-1) + JITTER * ops.pseudo_random(signs.shape, PROBES, y)
        laplacian, interior = ops.laplacian_symbol(grid.shape, y), None if periodic else ops.interior_masks(probes)
        mask = torch.ones_like(y) if mask is None else mask
        system = OperatorSystem(
            grid, matrix.window, one, one, laplacian, y, interior, matrix, one.flatten(1), mask, one, one
        )
        return system._probed(probes[:, None].expand(PROBES, *matrix.shape))

    def _probed(self, probes: Tensor) -> "OperatorSystem":
        """The system with the fields that describe the operator."""
        grid, responses = self.grid, torch.stack([self.forward(probe) for probe in probes])
        largest = responses.detach().abs().amax((0, 2))[:, None]
        is_empty = largest == 0  # every measurement of the item is masked
        energy = (responses / (largest + is_empty)).square().sum((0, 2))[:, None] / probes[:, 0].square().sum()
        scale = (energy + is_empty).rsqrt() / (largest + is_empty)
        system = replace(self, scale=scale, mask=self.mask * (responses != 0).any(0))
        returned = torch.stack([system.adjoint(system.scale * response) for response in responses])
        seen = (returned != 0).any(0).any(1, keepdim=True)
        background = self.extend(find_background(self.crop(seen)))
        given, found = grid.spectrum(probes), grid.spectrum(returned)
        total = ops.squared_magnitude(given).sum(0) + 1e-6
        power = (ops.squared_magnitude(found).sum(0) / total + 1e-12).sqrt()
        diagonal = (found * given.conj()).real.sum(0) / total
        # Unless A'A is a convolution, very strong frequencies leak into the others, and the estimate scatters.
        coherence = ops.weighted_mean((diagonal.square() + 1e-4) / (power.square() + 1e-4), None)
        peak = power.flatten(1).amax(1).view_as(coherence)
        scatter = ops.ramp(peak, *LEAKY) * (1 - ops.ramp(coherence, *COHERENT))
        smooth = torch.lerp(power.log(), _smoothed(power.log(), grid), scatter).exp()
        # Among many channels some estimate is far too low, and conjugate gradients would amplify that frequency.
        smooth = smooth if grid.colour else torch.maximum(smooth, smooth.mean(1, keepdim=True))
        # A map of sigma, or a blur's border, lets the data see one part of the image far less than another.
        response = _local_response(returned, coherence)
        if not self.matrix.is_weighted:  # an image that is merely seen unevenly does better under one preconditioner
            least = self.crop(response.masked_fill(~seen, 1)).flatten(1).amin(1).view_as(coherence)
            response = response ** ops.ramp(least, *HARDLY_SEEN)
        if not (is_eager_cpu(response) and (response == 1).all()):  # one level would change nothing, but take time
            system = replace(system, levels=local_levels(response))
        probe = given[0] * (1 - ops.ramp(peak, *LEAKY))  # no dither where the system is badly conditioned
        return replace(system, power=smooth, diagonal=diagonal, raw_power=power, background=background, probe=probe)

    def forward(self, u: Tensor) -> Tensor:
        return self.matrix.forward(self.to_channels(u)) * (self.scale * self.mask)

    def adjoint(self, residual: Tensor) -> Tensor:
        image = self.matrix.adjoint(residual * (self.scale * self.mask))
        return (ops.to_opponent(image) if self.grid.colour else image) * self.gains
