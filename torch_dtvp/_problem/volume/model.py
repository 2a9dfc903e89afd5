"""The forward model of a blurred or noisy volume."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._admm.pilot import FIRST_FILL, fill_missing
from ..._admm.problem import Layout, Problem
from ..._admm.step import State
from ..._common import ops
from ..._common.checks import ArrayLike
from ..._defects.find import Defects
from ..._defects.stack import find_stack_defects
from ..._maps.estimators import Likelihood, MapEstimator
from ..._maps.trivariate import TrivariateFitted
from ..._noise.volume import SPACE
from ..._noise.whitening import Noise
from ..convolution import Convolution, OnGrid
from ..findings import Outcome, Reviewed, VolumeIndicators
from ..observation import Observation
from ..plan import FILL_STEPS, Effort, Plan, Shortcuts, Tiling
from ..settings import Settings
from .diagnostics import diagnose, kernel_flaws, measure_indicators
from .noise import measure_noise

WHOLE_MARGIN, LEAST_MARGIN = 48, 4
BOUND_PENALTY = 1.5
TAPER = 20  # voxels. A wider one would hide a specimen near a face from SURE
SMEARED_WEIGHT = 0.5  # of SURE's choice for the smeared PSF, which errs high; fitted to simulated microscopes
LARGEST_GRID = 16_000_000  # voxels, for each of which the solver needs about 250 bytes
WHOLE_SHARE = 0.08  # the copies of the whole volume need so much of that for each of theirs
PATCH, PATCHES = (80, 128, 128), (4, 12)  # at least and at most, as memory allows
HALO = 16, 32  # at least and at most; between them, a sixth of the PSF


def _without_holes(centred: Tensor, mask: Tensor) -> Tensor:
    shape = centred.shape[2:]
    symbol = (1 + 2 * ops.laplacian_symbol(shape, centred)) ** -2
    near, share = (ops.from_spectrum(ops.to_spectrum(each, 3) * symbol, shape) for each in (centred * mask, mask))
    return torch.lerp(near / (share + 1e-4), centred, mask)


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


def _grid_length(length: int, psf_size: int) -> int:
    """Under a very wide PSF opposite faces share their margin, which only its faint wings cross."""
    margin = max(psf_size // 2, min(psf_size - 1, WHOLE_MARGIN)) + LEAST_MARGIN
    return ops.fast_length(max(length + margin, psf_size), 4)


class VolumeBlur(Convolution):
    std_factor = 0.5  # fitted to simulated microscopes
    std_side = 48
    refusals: ClassVar = {
        "linear_light": "is for photographs: with dims=3, leave it out",
        "kernel": "is for pictures, since the PSF of a volume is not estimated: pass one, such as kernels.widefield",
    }

    def layout(self, observation: Observation, settings: Settings) -> Layout:
        count = observation.y.shape[1]  # the channels of a microscope show different things
        return Layout(count, per_channel=count > 1 and settings.channels != "joint" and not observation.is_complex)

    def estimator(
        self, observation: Observation, settings: Settings, effort: Effort, adjust: Callable[[Likelihood], Likelihood]
    ) -> tuple[MapEstimator, int]:
        return TrivariateFitted(observation.strength.tau is None, False, settings.detach_maps), settings.preset.rounds

    def measure_noise(self, observation: Observation, plan: Plan) -> Noise:
        return measure_noise(observation, plan)

    def _grid_length(self, length: int, kernel_size: int, plan: Plan) -> int:
        return _grid_length(length, kernel_size)

    def _fill(
        self, data: OnGrid, observation: Observation, plan: Plan, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        extent = observation.y.shape[2:]
        y, mask = ops.grow(data.y, extent), None

        def by_sure(y: Tensor) -> Tensor:
            window = torch.ones_like(y[:1, :1]) if plan.settings.periodic else ops.taper(y, 3, TAPER)[None, None]
            energy = ops.grow(window.square() if mask is None else window.square() * mask, data.grid.shape)
            energy = ops.weighted_mean(energy, None, 2).clamp_min(1e-9)
            tapered = ops.grow((y - ops.weighted_mean(y, mask, 2)) * window, data.grid.shape)
            weight = data.by_sure(tapered, energy)
            if plan.settings.periodic:
                return weight
            # In a thin stack the taper spreads the specimen over frequencies that the PSF stops.
            seen = data._replace(power=ops.smeared(data.power, _autocorrelation(ops.grow(window, data.grid.shape)), 3))
            return torch.maximum(weight, SMEARED_WEIGHT * seen.by_sure(tapered, energy))

        if data.mask is not None and observation.trust() is not None:
            mask = ops.grow(data.mask, extent)
            y = _without_holes(y, mask)
            observed = None if observation.precision is None else data.y
            # SURE would take the seams of a crude fill for fine detail, so choose and fill in turn.
            for _ in range(2):
                hat = data.hat(FIRST_FILL * (by_sure(y) if weights is None else weights))
                y = fill_missing(_with_margins(y, data.grid.shape), data.mask, hat, data.grid, FILL_STEPS, observed)
                y = ops.grow(y, extent)
        return _with_margins(y, data.grid.shape), by_sure(y) if weights is None else weights

    def problem(self, observation: Observation, noise: Noise, plan: Plan, pilot_weights: Tensor | None) -> Problem:
        bounds, offset = observation.bounds, noise.offset
        if offset is not None:
            bounds = bounds._replace(lower=offset if bounds.lower is None else torch.maximum(bounds.lower, offset))
        return super().problem(observation, noise, plan, pilot_weights).within(bounds, BOUND_PENALTY)

    def shortcuts(self, observation: Observation, settings: Settings) -> Shortcuts:
        return Shortcuts(inference=True)

    def group(self, observation: Observation, settings: Settings, tiled: bool) -> tuple[int, int]:
        return 1, 1 if self.layout(observation, settings).per_channel else observation.y.shape[1]

    def tiling(self, observation: Observation) -> Tiling:
        (_, channels, *shape), psf = observation.y.shape, self.kernel_size(3)
        halos, counts = [min(max(size // 6, HALO[0]), HALO[1]) for size in psf], [1, 1, 1]
        budget = max(LARGEST_GRID - WHOLE_SHARE * math.prod(shape), LARGEST_GRID / 2) / channels
        while True:
            sides = [-(-length // count) for length, count in zip(shape, counts, strict=True)]
            with_halos = (
                side + min(count - 1, 2) * halo for side, count, halo in zip(sides, counts, halos, strict=True)
            )
            if math.prod(map(_grid_length, with_halos, psf)) <= budget or max(sides) <= HALO[1]:
                break
            counts[int(np.argmax(np.multiply(sides, (0.5, 1, 1))))] += 1  # light spreads furthest along z
        patches = int(np.clip(budget / math.prod(map(_grid_length, map(min, shape, PATCH), psf)), *PATCHES))
        # With this overlap the squares of two tapers add up to nearly one.
        return Tiling(counts, halos, 1, PATCH, round(1.3 * TAPER), patches)

    def find_defects(self, observation: Observation, settings: Settings) -> Defects | None:
        given = None if settings.offset is None or observation.photons is None else observation.photons.offset
        parts = observation.y, self.kernel, observation.mask, given
        volume, psf, mask, offset = (None if part is None else part[0].detach() for part in parts)
        assert volume is not None
        return find_stack_defects(volume, psf, mask, offset)

    def indicators(self, problem: Problem, state: State) -> VolumeIndicators | None:
        return None if self.kernel is None else measure_indicators(problem, state)

    def review(
        self, observation: Observation, settings: Settings, outcome: Outcome, defects: Defects | None
    ) -> Reviewed:
        return outcome.image, diagnose(observation, outcome, settings)

    def kernel_flaws(self, kernel: ArrayLike) -> list[str]:
        return kernel_flaws(kernel)
