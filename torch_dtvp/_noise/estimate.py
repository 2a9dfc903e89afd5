"""How far the data can be trusted: the one estimate that the pilot, the strength, the maps and the tiles all use.

The solver assumes white noise of unit variance. The estimate holds the change of units that comes nearest to that:
for each channel, the level of white noise that would do as much harm as all the misfit that was found.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._observation import Observation, SensorNoise
from .._plan import Plan
from .misfit import Misfit, measure_misfit
from .scale import mean_and_contrast, robust_mean_and_contrast, usual_span
from .sensor import estimate_sensor_noise, root_mean_square

LEAST_NOISE = 1e-3  # relative to the contrast: rounding errors must stay below it when amplified
CLEARLY = 1.15, 1.4  # a misfit begins to count, and counts in full, at so many times the noise
BEYOND_SIGMA = 1.8, 2.8  # the same against the user's word, for a misfit that only some frequencies show
MISFIT_WEIGHT, SIGMA_WEIGHT = 0.82, 0.1  # for a given sigma, the level is at least this mixture of the two
REACH = 1.3  # under a blur, correlated noise counts for the network up to so many times the misfit
MOST_EXCESS = 2.0  # under a blur; told more, the network takes fine texture for the misfit
TOWARDS_WHITE = 0.25
KERNEL_ERROR = 0.027  # the least level under an estimated kernel, relative to the contrast


class Noise(NamedTuple):
    """The noise of a (B, C, H, W) image. Tensors are (B, C, 1, 1) or (B, 1, 1, 1), but for ``local``."""

    mean: Tensor
    scales: Tensor  # of the image's own channels
    levels: Tensor  # of the scaled channels, or of their opponent ones
    opponent: bool
    local: Tensor | None  # (B, 1, H, W): the variance here, relative to its mean
    sigma: Tensor  # as given, or else the root mean square of the levels in the image's units
    misfit: Tensor  # what the data prove, in the image's units; zero if they were not asked
    measured: Tensor  # one where the levels come from the data, zero where they are the given sigma
    span: Tensor  # the distance between the darkest and the brightest pixel
    excess: Tensor  # the levels, over those of the finest scale or the given sigma
    kernel_estimated: bool = False
    black_level: Tensor | None = None  # for photon counts: the value at which the variance would be zero

    @staticmethod
    def white(mean: Tensor, unit: Tensor, sigma: Tensor, span: Tensor) -> "Noise":
        """Of a known level, which is ``unit`` in the image."""
        zero, one = torch.zeros_like(unit), torch.ones_like(unit)
        return Noise(mean, unit, one, False, None, sigma=sigma, misfit=zero, measured=zero, span=span, excess=one)

    def whiten(self, image: Tensor) -> Tensor:
        return _per_channel((image - self.mean) / self.scales, self.levels.reciprocal(), self.opponent)

    def unwhiten(self, image: Tensor) -> Tensor:
        return _per_channel(image, self.levels, self.opponent) * self.scales + self.mean

    def part(self, rows: Tensor, columns: Tensor) -> "Noise":
        return self if self.local is None else self._replace(local=self.local[..., rows[:, None], columns])

    def unit(self, per_channel: bool) -> Tensor:
        """What one whitened unit is in the image's own: for each channel, or for all together."""
        units = _unit(self.levels, self.scales, self.opponent)
        return units if per_channel else root_mean_square(units)


def _per_channel(image: Tensor, factors: Tensor, opponent: bool) -> Tensor:
    return ops.from_opponent(ops.to_opponent(image) * factors) if opponent else image * factors


def _if_clearly_above(level: Tensor, white: Tensor, factors: tuple[float, float]) -> Tensor:
    return torch.lerp(white, level, ops.ramp(level / (white + 1e-9), *factors))


def _unit(levels: Tensor, scales: Tensor, opponent: bool) -> Tensor:
    return levels * (root_mean_square(scales) if opponent else scales)


def _scaled_noise(observation: Observation, contrast: Tensor, plan: Plan) -> SensorNoise:
    """As given or as estimated, in the channels that the solver will whiten."""
    image, mask = observation.image, observation.weights()
    opponent = plan.colour and not plan.one_level and (mask is None or mask.shape[1] == 1)
    if observation.sigma is not None:
        scales = root_mean_square(contrast) if plan.one_level or opponent else contrast
        given = (observation.sigma / scales).expand_as(contrast)
        return SensorNoise(scales, opponent, given, given, None)
    sensor = observation.sensor or estimate_sensor_noise(image, mask, plan.colour)
    sensor = sensor if opponent else sensor.in_own_channels()
    if observation.kernel is None and plan.estimator != "network":
        # Only the network knows what to do with a finest scale that is quieter than the level says.
        sensor = sensor._replace(levels=sensor.levels * (sensor.white / sensor.levels).clamp(0.05, 1) ** TOWARDS_WHITE)
    if not plan.one_level:
        return sensor
    scales = root_mean_square(sensor.scales)
    factors = sensor.scales / scales
    return sensor._replace(scales=scales, levels=factors * sensor.levels, white=factors * sensor.white)


def _misfit(observation: Observation, mean: Tensor, sensor: SensorNoise, periodic: bool) -> Misfit:
    if observation.kernel is None or observation.precision is not None:
        return Misfit(0 * mean, 0 * mean, torch.full_like(mean, 1e6))
    scaled, mask = (observation.image - mean) / sensor.scales, observation.weights()
    scaled = scaled if mask is None else ops.shepard_fill(scaled, mask)
    return measure_misfit(ops.to_opponent(scaled) if sensor.opponent else scaled, observation.kernel, mask, periodic)


def measure_noise(observation: Observation, plan: Plan, periodic: bool) -> Noise:
    """The sensor's noise or the given sigma, unless the blur proves that the misfit is larger."""
    mean, contrast = robust_mean_and_contrast(observation.image, observation.trust())
    sensor = _scaled_noise(observation, contrast, plan)
    misfit, local = _misfit(observation, mean, sensor, periodic), sensor.local
    if observation.sigma is None:
        # A blurred scene looks like correlated noise, so the spectrum must agree.
        allowed = torch.maximum(sensor.white, (REACH if plan.estimator == "network" else 1) * misfit.possible)
        if observation.kernel is not None:  # and it has flat blocks enough for the finest scale to be sure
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
    levels = (levels.amax(1, keepdim=True) if plan.one_level else levels).clamp_min(LEAST_NOISE)
    unit = root_mean_square(_unit(levels, sensor.scales, sensor.opponent))
    excess = levels / (sensor.white + 0.03 * levels) * 1.03
    return Noise(
        mean=mean,
        scales=sensor.scales,
        levels=levels,
        opponent=sensor.opponent,
        local=local,
        sigma=unit if observation.sigma is None else observation.sigma,
        misfit=_unit(proven, sensor.scales, sensor.opponent).amax(1, keepdim=True),
        measured=measured,
        span=torch.maximum(usual_span(observation.image, observation.trust(), mean, contrast), unit),
        excess=excess.clamp(1, None if observation.kernel is None else MOST_EXCESS),
    )


def allowing_for_kernel_error(noise: Noise, image: Tensor, mask: Tensor | None) -> Noise:
    """A kernel that was fitted to the data hides its error from them. That error grows with each channel's contrast."""
    whitened = noise.whiten(image)
    _, contrast = mean_and_contrast(ops.to_opponent(whitened) if noise.opponent else whitened, mask)
    contrast = contrast if noise.levels.shape[1] > 1 else contrast.amax(1, keepdim=True)
    rise = (KERNEL_ERROR * contrast).clamp_min(1)
    local = None if noise.local is None else 1 + (noise.local - 1) / rise.amax(1, keepdim=True).square()
    return noise._replace(levels=rise * noise.levels, local=local, excess=rise * noise.excess, kernel_estimated=True)
