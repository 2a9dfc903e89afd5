"""How far a picture can be trusted: the one estimate that the pilot, the strength, the maps and the tiles all use.

The solver assumes white noise of unit variance. The estimate holds the change of units that comes nearest to that:
for each channel, the level of white noise that would do as much harm as all the misfit that was found.
"""

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._common import ops
from ..._common.ops import root_mean_square
from ..._maps.estimators import Estimator
from ..._noise.flat_blocks import unsaturated
from ..._noise.misfit import Misfit, measure_misfit, misfit_sample
from ..._noise.photons import Photons, relative_variance
from ..._noise.scale import mean_and_contrast, robust_mean_and_contrast, usual_span
from ..._noise.sensor import SensorNoise, estimate_sensor_noise
from ..._noise.whitening import LEAST_NOISE, Noise, in_image_units
from ..observation import Observation

CLEARLY = 1.15, 1.4  # a misfit begins to count, and counts in full, at so many times the noise
BEYOND_SIGMA = 1.8, 2.8  # the same against the user's word, for a misfit that only some frequencies show
MISFIT_WEIGHT, SIGMA_WEIGHT = 0.82, 0.1  # for a given sigma, the level is at least this mixture of the two
REACH = 1.3  # under a blur, correlated noise counts for the network up to so many times the misfit
MOST_EXCESS = 2.0  # under a blur; told more, the network takes fine texture for the misfit
TOWARDS_WHITE = 0.25
LEAST_FOR_MAPS = 0.02  # relative to the contrast
NOISY_SHARES = 0.5, 0.2  # of the pixels: with fewer, a picture begins to count as free of noise, and counts in full
KERNEL_ERROR = 0.027  # the least level under an estimated kernel, relative to the contrast
LARGEST_VARIANCE = 30.0  # relative to the level's. ADMM is slow under heavier maps, so the data's weights take the rest


def _if_clearly_above(level: Tensor, white: Tensor, factors: tuple[float, float]) -> Tensor:
    return torch.lerp(white, level, ops.ramp(level / (white + 1e-9), *factors))


def _scaled_noise(observation: Observation, contrast: Tensor, estimator: Estimator) -> SensorNoise:
    """The sensor's noise, as given or as estimated, in the channels that the solver will whiten."""
    image, mask = observation.y, observation.weights()
    colour, one_level = observation.operator.is_colour(image.shape[1]), observation.needs_one_level(estimator)
    has_own_levels = observation.strength.shares is None and not observation.strength.are_alike
    opponent = colour and not (one_level or has_own_levels) and (mask is None or mask.shape[1] == 1)
    if observation.sigma is not None:
        scales = root_mean_square(contrast) if one_level or opponent else contrast
        given = (observation.sigma / scales).expand_as(contrast)
        return SensorNoise(scales, opponent, given, given, None)
    sensor = observation.sensor or estimate_sensor_noise(image, mask, colour)
    sensor = sensor if opponent else sensor.in_own_channels()
    if observation.operator.kernel is None and not estimator.knows_noise:
        # Only the network knows what to do with a finest scale that is quieter than the level says.
        sensor = sensor._replace(
            levels=sensor.levels * (sensor.white / (sensor.levels + 1e-9)).clamp(0.05, 1.0) ** TOWARDS_WHITE
        )
    if not one_level:
        return sensor
    scales = root_mean_square(sensor.scales)
    factors = sensor.scales / scales
    return sensor._replace(scales=scales, levels=factors * sensor.levels, white=factors * sensor.white)


def _misfit(observation: Observation, mean: Tensor, sensor: SensorNoise) -> Misfit:
    if (kernel := observation.operator.kernel) is None or observation.precision is not None:
        return Misfit(0 * mean, 0 * mean, torch.full_like(mean, 1e6))
    observation = observation.part(lambda each: misfit_sample(each, kernel))
    scaled, mask = (observation.y - mean) / sensor.scales, observation.weights()
    scaled = scaled if mask is None else ops.shepard_fill(scaled, mask)
    return measure_misfit(
        ops.to_opponent(scaled) if sensor.opponent else scaled, kernel, mask, observation.operator.periodic
    )


def _least_level(observation: Observation, scales: Tensor) -> Tensor | float:
    """In those ``scales``. It is higher where the result need not stay within the noise of the data.

    There the maps decide the result. Their floor follows the level, so a level near zero would give a gradient of any
    size. That is so under a given mu, and in the holes of a picture whose flat areas show no noise.
    """
    y, mask, mu = observation.y, observation.trust(), observation.strength.mu
    if mu is None and not (observation.inpainting and observation.sigma is None):
        return LEAST_NOISE
    least = LEAST_FOR_MAPS * mean_and_contrast(y, mask)[1]
    if mu is None:
        least = least * ops.ramp(ops.weighted_mean(unsaturated(y), mask), *NOISY_SHARES)
    else:
        least = torch.minimum(least, mu.rsqrt() / observation.scale)
    return root_mean_square(least / scales).clamp_min(LEAST_NOISE)


def _sensor_or_misfit(observation: Observation, estimator: Estimator) -> Noise:
    """The sensor's noise or the given sigma, unless the blur proves that the misfit is larger."""
    mean, contrast = robust_mean_and_contrast(observation.y, observation.trust())
    sensor = _scaled_noise(observation, contrast, estimator)
    misfit, local = _misfit(observation, mean, sensor), sensor.local
    if observation.sigma is None:
        # A blurred scene looks like correlated noise, so the spectrum must agree.
        allowed = torch.maximum(sensor.white, (REACH if estimator.knows_noise else 1) * misfit.possible)
        if observation.operator.kernel is not None:  # and it has flat blocks enough for the finest scale to be sure
            sensor = sensor._replace(levels=torch.maximum(sensor.white, torch.minimum(sensor.levels, allowed)))
        levels = proven = _if_clearly_above(misfit.harmful, sensor.levels, CLEARLY)
        measured = torch.ones_like(mean[:, :1])
        if local is not None:  # only the sensor's part is known to vary
            share = (sensor.levels + LEAST_NOISE).sum(1, keepdim=True) / (levels + LEAST_NOISE).sum(1, keepdim=True)
            local = 1 + (2 * share).clamp_max(1).square() * (local - 1)
    else:
        proven = _if_clearly_above(misfit.harmful, misfit.overall, BEYOND_SIGMA)
        levels = torch.maximum(sensor.levels, MISFIT_WEIGHT * proven + SIGMA_WEIGHT * sensor.levels)
        measured = ops.ramp(((levels + LEAST_NOISE) / (sensor.levels + LEAST_NOISE)).amax(1, keepdim=True), 1, 1.3)
    levels = levels.amax(1, keepdim=True) if observation.needs_one_level(estimator) else levels
    levels = levels.clamp_min(_least_level(observation, sensor.scales))
    unit = root_mean_square(in_image_units(levels, sensor.scales, sensor.opponent))
    excess = levels / (sensor.white + 0.03 * levels) * 1.03
    return Noise(
        mean=mean,
        scales=sensor.scales,
        levels=levels,
        opponent=sensor.opponent,
        local=local,
        sigma=unit if observation.sigma is None else observation.sigma,
        misfit=in_image_units(proven, sensor.scales, sensor.opponent).amax(1, keepdim=True),
        measured=measured,
        span=torch.maximum(usual_span(observation.y, observation.trust(), mean, contrast), unit),
        excess=excess.clamp(1.0, None if observation.operator.kernel is None else MOST_EXCESS),
    )


def _allowing_for_kernel_error(noise: Noise, image: Tensor, mask: Tensor | None) -> Noise:
    """A kernel that was fitted to the data hides its error from them. That error grows with each channel's contrast."""
    whitened = noise.whiten(image)
    _, contrast = mean_and_contrast(ops.to_opponent(whitened) if noise.opponent else whitened, mask)
    contrast = contrast if noise.levels.shape[1] > 1 else contrast.amax(1, keepdim=True)
    rise = (KERNEL_ERROR * contrast).clamp_min(1)
    local = None if noise.local is None else 1 + (noise.local - 1) / rise.amax(1, keepdim=True).square()
    return noise._replace(levels=rise * noise.levels, local=local, excess=rise * noise.excess, kernel_estimated=True)


def black_level(observation: Observation, photons: Photons) -> Tensor:
    known = observation.black_level
    return photons.estimate_black_level(observation.y, observation.weights()) if known is None else known


def _as_mosaic(patches: Observation, patch_weights: Tensor) -> Observation:
    """A sample of patches as one picture, with a gap between them as wide as the blur."""
    gap = 4 if patches.operator.kernel is None else max(patches.operator.kernel.shape[2:]) + 3
    mask = torch.ones_like(patches.y[:, :1], dtype=torch.bool) if patches.mask is None else patches.mask
    shape = [length + gap for length in mask.shape[2:]]
    y, mask = (ops.mosaic(ops.grow(each, shape), patch_weights) for each in (patches.y, mask))
    return patches.items(0)._replace(y=y, mask=mask, patch_weights=None)


def measure_noise(observation: Observation, estimator: Estimator) -> Noise:
    """The noise of a batch of pictures. That of a sample of patches is taken to be even."""
    count, patch_weights, photons = observation.y.shape[0], observation.patch_weights, observation.photons
    observation = observation if patch_weights is None else _as_mosaic(observation, patch_weights)
    y, mask = observation.y, observation.weights()
    if photons is None:
        noise = _sensor_or_misfit(observation, estimator)
    else:
        black = black_level(observation, photons)
        light = photons.light(ops.weighted_mean(y, mask), black)
        noise = _sensor_or_misfit(observation._replace(sigma=photons.sigma(light)), estimator)
    if observation.operator.is_estimated and observation.sigma is None:
        noise = _allowing_for_kernel_error(noise, y, mask)
    if photons is not None:
        noise = noise._replace(mean=black + light, black_level=black)
    if patch_weights is not None:
        noise = tree_map_only(Tensor, lambda each: each.expand(count, -1, -1, -1), noise._replace(local=None))
    measured = noise.measured if observation.strength.tau is None else torch.zeros_like(noise.measured)
    return noise._replace(levels=observation.noise_multiplier(estimator) * noise.levels, measured=measured)


def with_known_variation(observation: Observation, noise: Noise, estimator: Estimator) -> Noise:
    """The noise with the variance that photon counts or a map of sigma give each pixel, as the network needs it."""
    if noise.black_level is not None and estimator.knows_noise:
        light, mean = observation.y - noise.black_level, noise.mean - noise.black_level
        return noise._replace(local=relative_variance(light, observation.weights(), mean))
    if observation.precision is not None and estimator.knows_noise:  # its maps are smooth
        precision = ops.box_mean(ops.box_mean(observation.precision.mean(1, keepdim=True), 3), 2)
        return noise._replace(local=precision.clamp_min(1 / LARGEST_VARIANCE).reciprocal())
    return noise
