"""Apply the noise model to the data of one call: take the camera's values, and refuse what the law cannot serve."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import checks, ops
from .._noise.models import Impulse, Poisson
from .convolution import Convolution
from .general import GeneralOperator
from .observation import Observation
from .settings import Settings

MOSTLY = 0.9


def with_camera(observation: Observation, noise: Poisson, shape: Sequence[int]) -> Observation:
    """An offset that varies is taken off the data. One that is to be measured stands as zero."""
    y, offset, is_blur = observation.y, noise.offset, isinstance(observation.operator, Convolution)
    if not isinstance(offset, Tensor):
        is_stack = is_blur and y.dim() == 5
        if isinstance(offset, tuple) and not (is_stack and len(offset) == y.shape[1]):
            each = f", or one for each of {y.shape[1]} channels" * is_stack
            raise ValueError(f"offset={offset}: pass one number or a tensor{each}")
        numbers = offset if isinstance(offset, tuple) else [offset or 0.0]
        values = [y.new_full([1] * y.dim(), each) for each in numbers]
        return observation._replace(photons=noise._camera(torch.cat(values, 1)))
    offset = checks.as_tensor("offset", offset, y)
    if offset.numel() == 1:
        return observation._replace(photons=noise._camera(offset.view([1] * y.dim())))
    if math.prod(shape) != y.numel() or not checks.broadcasts(offset.shape, shape[-offset.dim() :]):
        raise ValueError(f"offset has shape {tuple(offset.shape)}: pass one that broadcasts to real data of {shape}")
    offset = offset.expand(*shape).reshape(y.shape)
    # A background of counts has their noise. A camera's pattern has none, and its mean stays in the result.
    black = ops.weighted_mean(offset, None, 2 if y.dim() == 5 else 1) if is_blur else -offset
    y = y - offset + black if is_blur else y - offset
    return observation._replace(y=y if observation.mask is None else y * observation.mask, photons=noise._camera(black))


def check_noise_law(observation: Observation, settings: Settings, is_complex: bool, values: bool) -> None:
    y, noise, photons = observation.y, settings.noise, observation.photons
    is_general = isinstance(observation.operator, GeneralOperator)
    if isinstance(noise, Impulse) and is_general:
        return
    if isinstance(noise, Impulse) and settings.dims == 3:
        raise ValueError("noise='impulse' knows no volumes: with dims=3, leave the outliers out by mask=")
    if is_complex and observation.is_complex and not noise._is_quadratic:
        raise ValueError(f"noise={type(noise).__name__.lower()!r}, but the image is complex: leave noise out")
    if is_general and settings.method == "learned" and observation.strength.mu is not None:
        mu = settings.mu or "a value"
        raise ValueError(f"mu={mu!r} does not serve method='learned' with an operator: pass strength= instead")
    if isinstance(noise, Impulse) and observation.precision is not None:
        raise ValueError("sigma is a map, but noise='impulse' takes one level: pass that, or leave noise out")
    if not values or photons is None or not (photons.knows_offset or photons.is_certain):
        return
    # The zeros of a volume may be padding, or a blank time point.
    is_under = (y < photons.offset) & ((y != 0) | (settings.dims == 2))
    if (ops.weighted_mean(is_under.to(y.dtype), observation.weights(), 2 if settings.dims == 3 else 1) > MOSTLY).any():
        raise ValueError(
            f"offset={noise._offset_in_words} lies above most of the image, but photon counts cannot be negative: "
            "pass the value of a pixel with no light"
        )
