"""The forward model of a blurred or noisy volume."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._admm.pilot import FILL_STEPS, FIRST_FILL, fill_missing
from ..._admm.problem import Layout, Problem
from ..._common import ops
from ..._noise.volume import SPACE
from ..._noise.whitening import Noise
from ..convolution import Convolution, OnGrid
from ..observation import Observation
from ..solver import Solver
from .noise import measure_noise

WHOLE_MARGIN, LEAST_MARGIN = 48, 4
BOUND_PENALTY = 1.5
TAPER = 20  # voxels. A wider one would hide a specimen near a face from SURE
SMEARED_WEIGHT = 0.5  # of SURE's choice for the smeared PSF, which errs high; fitted to simulated microscopes


def _with_margins(volume: Tensor, shape: Sequence[int]) -> Tensor:
    """The volume on a grid of that shape. Its margins pass smoothly from one face to the opposite one."""
    for axis, length in zip(SPACE, shape, strict=True):
        size = volume.shape[axis]
        way = (torch.arange(length - size, dtype=volume.dtype, device=volume.device) + 0.5) / (length - size)
        way = torch.sin(math.pi / 2 * way).square().view(-1, *[1] * (4 - axis))
        faces = (volume.narrow(axis, start, min(2, size)).mean(axis, keepdim=True) for start in (max(size - 2, 0), 0))
        volume = torch.cat([volume, torch.lerp(next(faces), next(faces), way)], axis)
    return volume


def _autocorrelation(window: Tensor) -> Tensor:
    leakage = ops.squared_magnitude(ops.to_spectrum(window, 3)) / window.square().mean()
    return torch.fft.irfftn(leakage, window.shape[2:], SPACE)


def grid_length(length: int, psf_size: int) -> int:
    """Under a very wide PSF opposite faces share their margin, which only its faint wings cross."""
    margin = max(psf_size // 2, min(psf_size - 1, WHOLE_MARGIN)) + LEAST_MARGIN
    return ops.fast_length(max(length + margin, psf_size), 4)


class VolumeBlur(Convolution):
    def is_colour(self, count: int) -> bool:
        return False  # the channels of a microscope show different things

    def layout(self, observation: Observation, solver: Solver) -> Layout:
        count = observation.y.shape[1]
        return Layout(count, per_channel=count > 1 and self.channels != "joint" and not observation.is_complex)

    def measure_noise(self, observation: Observation, solver: Solver) -> Noise:
        return measure_noise(observation, solver.estimator, is_joint=not self.layout(observation, solver).per_channel)

    def _grid_length(self, length: int, kernel_size: int, solver: Solver) -> int:
        return grid_length(length, kernel_size)

    def _fill(
        self, data: OnGrid, observation: Observation, solver: Solver, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        extent = observation.y.shape[2:]
        y, mask = ops.grow(data.y, extent), None

        def by_sure(y: Tensor) -> Tensor:
            window = torch.ones_like(y[:1, :1]) if self.periodic else ops.taper(y, 3, TAPER)[None, None]
            energy = ops.grow(window.square() if mask is None else window.square() * mask, data.grid.shape)
            energy = ops.weighted_mean(energy, None, 2).clamp_min(1e-9)
            tapered = ops.grow((y - ops.weighted_mean(y, mask, 2)) * window, data.grid.shape)
            weight = data.by_sure(tapered, energy)
            if self.periodic:
                return weight
            # In a thin stack the taper spreads the specimen over frequencies that the PSF stops.
            seen = data._replace(power=ops.smeared(data.power, _autocorrelation(ops.grow(window, data.grid.shape)), 3))
            return torch.maximum(weight, SMEARED_WEIGHT * seen.by_sure(tapered, energy))

        if data.mask is not None and observation.trust() is not None:
            mask = ops.grow(data.mask, extent)
            y = ops.shepard_fill(y, mask, 3)
            observed = None if observation.precision is None else data.y
            # SURE would take the seams of a crude fill for fine detail, so choose and fill in turn.
            for _ in range(2):
                hat = data.hat(FIRST_FILL * (by_sure(y) if weights is None else weights))
                y = fill_missing(_with_margins(y, data.grid.shape), data.mask, hat, data.grid, FILL_STEPS, observed)
                y = ops.grow(y, extent)
        return _with_margins(y, data.grid.shape), by_sure(y) if weights is None else weights

    def problem(self, observation: Observation, noise: Noise, solver: Solver, pilot_weights: Tensor | None) -> Problem:
        bounds, offset = observation.bounds, noise.offset
        if offset is not None:
            bounds = bounds._replace(lower=offset if bounds.lower is None else torch.maximum(bounds.lower, offset))
        return super().problem(observation, noise, solver, pilot_weights).within(bounds, BOUND_PENALTY)
