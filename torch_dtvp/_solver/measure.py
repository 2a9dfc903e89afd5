"""The first step of the method: decide which pixels count, and how far they can be trusted."""

import torch

from .._ground.operators import weighted_mean
from .layout import is_colour
from .noise.account import Noise, allowing_for_kernel_error, mean_and_contrast, measure_noise
from .noise.impulses import find_impulses
from .noise.photons import black_level, relative_variance
from .observation import Observation
from .settings import Settings


def without_impulses(observation: Observation, settings: Settings) -> Observation:
    if settings.noise != "impulse":
        return observation
    image, seen = observation.image, observation.weights()
    mean, contrast = (part.mean(1, keepdim=True) for part in mean_and_contrast(image, seen))
    sigma = None if observation.sigma is None else observation.sigma / contrast
    sound = ~find_impulses((image - mean) / contrast, seen, sigma)
    return observation.only(sound)._replace(inpainting=observation.kernel is None)


def exaggeration(observation: Observation, settings: Settings) -> float:
    """``strength`` takes the noise for so many times its level. The network must be told the true one."""
    return 1.0 if settings.preset.has_network and observation.maps is None else settings.strength**0.5


def measure(observation: Observation, settings: Settings) -> Noise:
    image, kernel, sigma, _, maps, *_ = observation
    seen, colour, counted = observation.weights(), is_colour(observation, settings), settings.noise == "poisson"
    black = black_level(observation, settings) if counted else None
    if black is not None:
        mean = torch.maximum(weighted_mean(image, seen), black + 1e-3 * settings.gain)
        sigma = (settings.gain * (mean - black).clamp_min(1e-3 * settings.gain)).sqrt()
    # Whoever states the objective, or the maps of plain channels, means the channels as they are.
    one_level = counted or settings.states_objective or (maps is not None and not colour)
    noise = measure_noise(image, kernel, sigma, seen, periodic=settings.periodic, colour=colour, one_level=one_level)
    if observation.estimated_kernel and observation.sigma is None:
        noise = allowing_for_kernel_error(noise, image, seen)
    if black is not None and settings.preset.has_network:
        noise = noise._replace(local=relative_variance(observation, black))
    return noise._replace(
        mean=mean if counted else noise.mean,
        black=black,
        levels=exaggeration(observation, settings) * noise.levels,
        measured=noise.measured if settings.tau is None else torch.zeros_like(noise.measured),
    )
