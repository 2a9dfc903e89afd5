"""A blurred or noisy volume as a problem. Each channel is an item with its own noise and its own pilot."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._noise.data_terms import Gaussian, Poisson
from .._noise.estimate import Noise
from .._observation import Observation
from .._plan import Plan
from .._settings import Settings
from ..operators._fourier_system import FourierSystem, Grid
from .discrepancy import blur_radius
from .pilot import hat_matrix, sure_smoothing
from .problem import LowerBound, Pilot, Problem
from .statistics import GlobalStatistics

SPACE = 2, 3, 4
LEAST_NOISE = 1e-3  # of the contrast
WHOLE_MARGIN, LEAST_MARGIN = 48, 4
BOUND_PENALTY = 1.5


class VolumeStatistics(NamedTuple):
    """What the tiles of a volume share, each (B, C, 1, 1, 1)."""

    mean: Tensor
    sigma: Tensor
    smoothing: Tensor  # the pilot's weight
    freedom: Tensor


def _mean(values: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return values.mean(SPACE, keepdim=True)
    return (values * weights).mean(SPACE, keepdim=True) / weights.mean(SPACE, keepdim=True).clamp_min(1e-20)


def _finest_noise(volume: Tensor, mask: Tensor | None, is_blurred: bool) -> Tensor:
    """From the alternating sum over each cell of eight voxels, a frequency that no microscope passes."""
    for axis in (axis for axis in SPACE if volume.shape[axis] > 1):
        volume = volume.diff(dim=axis) / 2**0.5
        mask = None if mask is None else mask.unfold(axis, 2, 1).amin(-1)
    # With no blur, edges reach that frequency too, and the mean size is less moved by them.
    return (
        ops.safe_sqrt(_mean(volume.square(), mask)) if is_blurred else _mean(volume.abs(), mask) * (math.pi / 2) ** 0.5
    )


def _filled(centred: Tensor, mask: Tensor | None, shape: tuple[int, ...]) -> Tensor:
    """On the grid, with holes filled from nearby and margins that pass from one face to the opposite one."""
    if mask is not None:
        symbol = (1 + 2 * ops.laplacian_symbol(centred.shape[2:], centred)) ** -2
        near, share = (
            ops.from_spectrum(ops.to_spectrum(each, 3) * symbol, centred.shape[2:]) for each in (centred * mask, mask)
        )
        centred = torch.lerp(near / (share + 1e-4), centred, mask)
    for axis, length in zip(SPACE, shape, strict=True):
        size = centred.shape[axis]
        way = (torch.arange(length - size, dtype=centred.dtype, device=centred.device) + 0.5) / (length - size)
        way = torch.sin(math.pi / 2 * way).square().view(-1, *[1] * (4 - axis))
        faces = (centred.narrow(axis, start, min(2, size)).mean(axis, keepdim=True) for start in (max(size - 2, 0), 0))
        centred = torch.cat([centred, torch.lerp(next(faces), next(faces), way)], axis)
    return centred


def grid_length(length: int, psf_size: int) -> int:
    """Under a very wide PSF opposite faces share their margin, which only its faint wings cross."""
    margin = max(psf_size // 2, min(psf_size - 1, WHOLE_MARGIN)) + LEAST_MARGIN
    return ops.fast_length(max(length + margin, psf_size), 4)


def _grid(observation: Observation, periodic: bool) -> Grid:
    extent = observation.image.shape[2:]
    return Grid(tuple(extent if periodic else map(grid_length, extent, _psf(observation).shape[2:])), colour=False)


def _psf(observation: Observation) -> Tensor:
    return observation.image.new_ones(1, 1, 1, 1, 1) if observation.kernel is None else observation.kernel


def _taper(like: Tensor) -> Tensor:
    window = like.new_ones(())
    for length in like.shape[2:]:
        index = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
        window = (
            window[..., None]
            * torch.sin(math.pi / 2 * (4 * torch.minimum(index, length - index) / length).clamp_max(1)).square()
        )
    return window


def measure_volume(observation: Observation, settings: Settings, patches: int = 1) -> VolumeStatistics:
    """The batch holds so many ``patches`` of each item, one after the other."""

    def pooled(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, patches)).mean(1)

    volume, mask, has_blur = observation.image, observation.weights(), observation.kernel is not None
    own_mean = _mean(volume, mask)
    centred, mean = volume - own_mean, pooled(own_mean)
    contrast = ops.safe_sqrt(pooled(_mean(centred.square(), mask))) + 1e-4 * mean.abs() + 1e-12
    if observation.sigma is not None:
        sigma = observation.sigma.expand_as(mean)
    elif settings.noise == "poisson" and not has_blur:
        sigma = (settings.gain * (mean - _black_level(settings)).clamp_min(1e-3 * settings.gain)).sqrt()
    else:
        sigma = ops.safe_sqrt(pooled(_finest_noise(volume, mask, has_blur).square()))
    sigma = torch.maximum(sigma, LEAST_NOISE * contrast)

    grid, window = (
        _grid(observation, settings.periodic),
        torch.ones_like(volume[0, 0]) if settings.periodic else _taper(volume),
    )
    energy = (window.square() if mask is None else window.square() * mask).sum((-3, -2, -1), keepdim=True) / math.prod(
        grid.shape
    )
    tapered = ops.grow(_filled(centred, mask, volume.shape[2:]) * window, grid.shape)
    periodogram = pooled(ops.squared_magnitude(grid.transform(tapered)) / energy.clamp_min(1e-9)) / sigma.square()
    power = ops.squared_magnitude(ops.transfer_function(_psf(observation), grid.shape))
    laplacian = ops.laplacian_symbol(grid.shape, volume)
    smoothing = sure_smoothing(periodogram, power, laplacian, grid._replace(colour=True))  # one for each channel
    return VolumeStatistics(
        mean, sigma, smoothing, ops.spectral_mean(hat_matrix(power, laplacian, smoothing), grid.shape)
    )


def _black_level(settings: Settings) -> float:
    return settings.offset - (settings.read_noise or 0) ** 2 / settings.gain


def volume_problem(observation: Observation, settings: Settings, plan: Plan, statistics: GlobalStatistics) -> Problem:
    def spread(tensor: Tensor) -> Tensor:
        return plan.layout.spread(tensor, observation.image.shape[0])

    found: VolumeStatistics = statistics.once("volume", lambda: measure_volume(observation, settings))
    grid, extent, mask = (
        _grid(observation, settings.periodic),
        tuple(observation.image.shape[2:]),
        observation.weights(),
    )
    level, multiplier = plan.noise_multiplier * found.sigma, spread(plan.noise_multiplier)
    sigma = found.sigma.square().mean(1, keepdim=True).sqrt()
    noise, unit = Noise.white(found.mean, level, sigma, level), spread(level)
    image = spread(_filled(noise.whiten(observation.image), mask, grid.shape))
    if mask is not None or not settings.periodic:
        mask = ops.grow(torch.ones_like(observation.image[:1, :1]) if mask is None else spread(mask), grid.shape)

    smoothing, transfer = (
        spread(found.smoothing) * multiplier.square(),
        ops.transfer_function(spread(_psf(observation)), grid.shape),
    )
    hat = hat_matrix(ops.squared_magnitude(transfer), ops.laplacian_symbol(grid.shape, image), smoothing)
    system = FourierSystem.of(image, grid, extent, transfer, image.new_ones(()), spectral=False)
    pilot = system.image_and_residual(system.spectrum * (transfer.conj() * system.quadratic_filter(smoothing)))

    flat_mask, bound, mu_unit = None if mask is None else mask.expand_as(image).flatten(1), None, unit.square()
    data = Gaussian(flat_mask)
    if settings.noise == "poisson":
        mean_count = spread((found.mean - _black_level(settings)) / level).clamp_min(1e-3)
        data = Poisson(flat_mask, (image + mean_count).clamp_min(0).flatten(1), mean_count.flatten(1))
        noise, mu_unit = noise._replace(black_level=torch.full_like(sigma, settings.offset)), multiplier.square()
        bound = LowerBound(spread((settings.offset - found.mean) / level), torch.full_like(unit, BOUND_PENALTY))
        system = system._replace(laplacian=system.laplacian + bound.penalty)
    return Problem(
        system=system,
        pilot=Pilot(*pilot, smoothing),
        data=data,
        mu=None if plan.mu is None else spread(plan.mu) * mu_unit,
        radius=blur_radius(system.spectrum, mask, hat, grid, settings.tau, torch.zeros_like(unit), multiplier),
        least_smoothing=float(observation.inpainting and plan.mu is None),
        noise=noise,
        layout=plan.layout,
        unit=unit,
        mu_unit=mu_unit,
        span=unit,
        mask=mask,
        freedom=spread(found.freedom),
        bound=bound,
    )
