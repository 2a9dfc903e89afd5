"""The forward model of a blurred or noisy volume."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .._admm.pilot import FIRST_FILL, fill_missing
from .._admm.problem import Layout, Problem
from .._common import ops
from .._common.checks import ArrayLike, as_tensor
from .._maps.estimators import Likelihood, MapEstimator
from .._maps.trivariate import TrivariateFitted
from .._noise.whitening import LEAST_NOISE, Noise
from ..kernels._beads import is_clean
from .convolution import Convolution, OnGrid
from .observation import Observation
from .plan import FILL_STEPS, Plan, Shortcuts, Tiling
from .settings import Settings

SPACE = 2, 3, 4
WHOLE_MARGIN, LEAST_MARGIN = 48, 4
BOUND_PENALTY = 1.5
TAPER = 20  # voxels. A wider one would hide a specimen near a face from SURE
LARGEST_GRID = 16_000_000  # voxels, for each of which the solver needs about 250 bytes
WHOLE_SHARE = 0.08  # the copies of the whole volume need so much of that for each of theirs
PATCH, PATCHES = (80, 128, 128), (4, 12)  # at least and at most, as memory allows
HALO = 16, 32  # at least and at most; between them, a sixth of the PSF


def _finest_differences(volume: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The alternating sum over each cell of eight voxels, a frequency that no microscope passes; and its mask."""
    for axis in (axis for axis in SPACE if volume.shape[axis] > 1):
        volume = volume.diff(dim=axis) / 2**0.5
        mask = None if mask is None else mask.unfold(axis, 2, 1).amin(-1)
    return volume, mask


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


def _grid_length(length: int, psf_size: int) -> int:
    """Under a very wide PSF opposite faces share their margin, which only its faint wings cross."""
    margin = max(psf_size // 2, min(psf_size - 1, WHOLE_MARGIN)) + LEAST_MARGIN
    return ops.fast_length(max(length + margin, psf_size), 4)


class VolumeBlur(Convolution):
    refusals: ClassVar = {
        "linear_light": "is for photographs: with dims=3, leave it out",
        "kernel": "is for pictures, since the PSF of a volume is not estimated: pass one, such as kernels.widefield",
    }

    def layout(self, observation: Observation, settings: Settings) -> Layout:
        count = observation.y.shape[1]  # the channels of a microscope show different things
        return Layout(count, per_channel=count > 1 and settings.channels != "joint" and not observation.is_complex)

    def estimator(
        self, observation: Observation, settings: Settings, adjust: Callable[[Likelihood], Likelihood]
    ) -> tuple[MapEstimator, int]:
        return TrivariateFitted(observation.strength.tau is None, False, settings.detach_maps), settings.preset.rounds

    def measure_noise(self, observation: Observation, plan: Plan) -> Noise:
        y, mask, photons, is_joint = observation.y, observation.trust(), plan.photons, not plan.layout.per_channel

        def mean_of(values: Tensor, weights: Tensor | None) -> Tensor:
            return ops.weighted_mean(values, weights, 1 if is_joint and plan.one_level else 2, observation.shares)

        mean = mean_of(y, mask)
        contrast = ops.safe_sqrt(mean_of((y - mean).square(), mask)) + 1e-4 * mean.abs() + 1e-12
        if observation.sigma is not None:
            sigma = observation.sigma
        elif self.kernel is not None:
            finest, shown = _finest_differences(y, mask)
            sigma = ops.safe_sqrt(mean_of(finest.square(), shown))
        elif photons is not None:
            sigma = photons.sigma(photons.light(mean, photons.black_level))
        else:  # with no blur, edges reach that frequency too, and the mean size is less moved by them
            finest, shown = _finest_differences(y, mask)
            sigma = mean_of(finest.abs(), shown) * (math.pi / 2) ** 0.5
        sigma = torch.maximum(sigma, LEAST_NOISE * contrast)
        level, sigma = plan.noise_multiplier * sigma, ops.root_mean_square(sigma) if is_joint else sigma
        black_level = None if photons is None else torch.full_like(sigma, photons.black_level)
        return Noise.white(mean, level, sigma, sigma)._replace(black_level=black_level)

    def _grid_length(self, length: int, kernel_size: int, plan: Plan) -> int:
        return _grid_length(length, kernel_size)

    def _fill(
        self, data: OnGrid, observation: Observation, plan: Plan, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        extent = observation.y.shape[2:]
        y, mask = ops.grow(data.y, extent), None

        def by_sure(y: Tensor) -> Tensor:
            window = torch.ones_like(y[0, 0]) if plan.settings.periodic else ops.taper(y, 3, TAPER)
            energy = ops.grow(window.square()[None, None] if mask is None else window.square() * mask, data.grid.shape)
            tapered = ops.grow((y - ops.weighted_mean(y, mask, 2)) * window, data.grid.shape)
            return data.by_sure(tapered, ops.weighted_mean(energy, None, 2).clamp_min(1e-9))

        if data.mask is not None and observation.trust() is not None:
            mask = ops.grow(data.mask, extent)
            y = _without_holes(y, mask)
        if data.mask is not None and observation.precision is not None:
            # SURE would take the seams between trusted and noisy voxels for fine detail, so choose and fill in turn.
            for _ in range(2):
                hat = data.hat(FIRST_FILL * (by_sure(y) if weights is None else weights))
                y = ops.grow(
                    fill_missing(_with_margins(y, data.grid.shape), data.mask, hat, data.grid, FILL_STEPS, data.y),
                    extent,
                )
        return _with_margins(y, data.grid.shape), by_sure(y) if weights is None else weights

    def problem(self, observation: Observation, noise: Noise, plan: Plan, pilot_weights: Tensor | None) -> Problem:
        bounds = observation.bounds
        if plan.photons is not None:
            no_light = noise.mean.new_full([1] * 5, plan.photons.offset)
            bounds = bounds._replace(lower=no_light if bounds.lower is None else torch.maximum(bounds.lower, no_light))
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

    def kernel_flaws(self, kernel: ArrayLike) -> list[str]:
        values = as_tensor("kernel", kernel).detach().cpu().float().numpy()
        if all(is_clean(each) for each in values.reshape(-1, *values.shape[-3:])):
            return []
        return [
            "the PSF is off-centre, or lies on a background. If that is not meant, pass it through kernels.prepare."
        ]
