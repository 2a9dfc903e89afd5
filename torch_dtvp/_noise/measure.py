"""The first step of the method: decide which pixels count, and how far they can be trusted."""

import torch

from .._observation import Observation
from .._plan import Plan
from .._settings import Settings
from .._tensor_ops import box_mean, weighted_mean
from .estimate import Noise, allowing_for_kernel_error, measure_noise
from .impulses import find_impulses
from .photons import estimate_black_level, relative_variance
from .scale import mean_and_contrast

TRAINED_VARIANCES = 0.2, 8.0  # relative to the level's


def without_impulses(observation: Observation, settings: Settings) -> Observation:
    if settings.noise != "impulse":
        return observation
    image, mask = observation.image, observation.weights()
    mean, contrast = (part.mean(1, keepdim=True) for part in mean_and_contrast(image, mask))
    sigma = None if observation.sigma is None else observation.sigma / contrast
    sound = ~find_impulses((image - mean) / contrast, mask, sigma)
    return observation.only(sound)._replace(inpainting=observation.kernel is None, sensor=None)


def measure(observation: Observation, settings: Settings, plan: Plan) -> Noise:
    image, sigma, mask = observation.image, observation.sigma, observation.weights()
    black_level = estimate_black_level(observation, settings) if settings.noise == "poisson" else None
    if black_level is not None:
        mean = torch.maximum(weighted_mean(image, mask), black_level + 1e-3 * settings.gain)
        sigma = (settings.gain * (mean - black_level).clamp_min(1e-3 * settings.gain)).sqrt()
    noise = measure_noise(observation._replace(sigma=sigma), plan, settings.periodic)
    if observation.estimated_kernel and observation.sigma is None:
        noise = allowing_for_kernel_error(noise, image, mask)
    if black_level is not None:
        local = relative_variance(observation, black_level) if plan.photon_variance else None
        noise = noise._replace(mean=mean, black_level=black_level, local=local)
    if observation.precision is not None and plan.estimator == "network":  # it was trained on smooth variation
        least, most = TRAINED_VARIANCES
        precision = box_mean(box_mean(observation.precision.mean(1, keepdim=True), 3), 2)
        noise = noise._replace(local=precision.clamp(1 / most, 1 / least).reciprocal())
    return noise._replace(
        levels=plan.noise_multiplier * noise.levels,
        measured=noise.measured if settings.tau is None else torch.zeros_like(noise.measured),
    )
