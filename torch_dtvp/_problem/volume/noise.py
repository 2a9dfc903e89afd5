"""The noise of a volume: its level where it does harm, and for photon counts the value of no light."""

import math

import torch
from torch import Tensor

from ..._common import ops
from ..._maps.estimators import Estimator
from ..._noise.photons import Photons
from ..._noise.volume import SPACE, Cells, finest_differences, fit_photon_transfer, harmful_level
from ..._noise.whitening import LEAST_NOISE, Noise
from ..observation import Observation


def _measured_black_and_offset(observation: Observation, cells: Cells, photons: Photons) -> tuple[Tensor, Tensor]:
    """The value at which the variance would be zero, and the value of no light, which bounds the result."""
    black = fit_photon_transfer(cells).black_level(photons.black_level)
    # Read noise lowers the black level, but not the light.
    is_light = photons.is_certain | (
        observation.y.amin((0, *SPACE) if cells.patch_weights is not None else SPACE, keepdim=True) >= 0
    )
    return black, torch.where(is_light, (black - photons.black_level).clamp_min(0), black)


def level_under_blur(y: Tensor, mask: Tensor | None, cells: Cells, psf: Tensor) -> Tensor:
    """The level of each channel's noise where deconvolution amplifies it."""
    finest, shown = finest_differences(y, mask)
    return harmful_level(cells, psf, ops.safe_sqrt(ops.weighted_mean(finest.square(), shown, 2, cells.patch_weights)))


def measure_noise(observation: Observation, estimator: Estimator, is_joint: bool) -> Noise:
    """The noise of a batch of volumes, or of the one for which a sample of patches stands."""
    y, mask, psf, photons = observation.y, observation.trust(), observation.operator.kernel, observation.photons
    one_level = is_joint and observation.needs_one_level(estimator)

    def mean_of(values: Tensor, weights: Tensor | None) -> Tensor:
        return ops.weighted_mean(values, weights, 1 if one_level else 2, observation.patch_weights)

    mean, cells, black, offset = mean_of(y, mask), Cells.of(y, mask, observation.patch_weights), None, None
    contrast = ops.safe_sqrt(mean_of((y - mean).square(), mask)) + 1e-4 * mean.abs() + 1e-12
    if photons is not None:
        black, offset = photons.black_level, photons.offset
        if not photons.knows_offset:
            black, offset = _measured_black_and_offset(observation, cells, photons)
        light = mean - (black.mean(1, keepdim=True) if is_joint else black)
        mean = black + light  # channels that are solved together share one level of light
    if observation.sigma is not None:
        sigma = observation.sigma
    elif psf is not None:
        sigma = level_under_blur(y, mask, cells, psf)
        sigma = ops.root_mean_square(sigma) if one_level else sigma
    elif photons is not None and photons.is_certain:
        sigma = photons.sigma(photons.light(light, 0))
    else:  # with no blur, edges reach that frequency too, and the mean size is less moved by them
        finest, shown = finest_differences(y, mask)
        sigma = mean_of(finest.abs(), shown) * (math.pi / 2) ** 0.5
    sigma = torch.maximum(sigma, LEAST_NOISE * contrast)
    level, sigma = observation.noise_multiplier(estimator) * sigma, ops.root_mean_square(sigma) if is_joint else sigma
    noise = Noise.white(mean, level, sigma, sigma)
    if black is None or offset is None:
        return noise
    return noise._replace(black_level=black.expand_as(mean), offset=offset.expand_as(mean))
