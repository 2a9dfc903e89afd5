"""The standard deviation of each pixel of a restored image."""

import math

import torch
from torch import Tensor

from .._common import ops
from .._maps.uncertainty import posterior_std
from .._noise.whitening import Noise
from .._problem.general import GeneralOperator
from .._problem.observation import Observation

# The method does better than the Gaussian model behind the bars. Fitted to photographs and simulated instruments.
FACTORS, OPERATOR_FACTOR = {2: 0.7, 3: 0.5}, 0.97
SIDES = {2: 192, 3: 48}  # of the grid of frequencies on which the bars are tabulated


def error_bars(observation: Observation, noise: Noise, image: Tensor) -> Tensor:
    operator, dims = observation.operator, image.dim() - 2
    colour = operator.is_colour(image.shape[1])
    if isinstance(operator, GeneralOperator):  # it is taken for the nearest convolution, which flatters it
        std = posterior_std(
            image, noise, operator.system.diagonal.clamp_min(0), operator.system.grid.shape, None, colour
        )
        return OPERATOR_FACTOR * ops.nearby_mean(ops.nearby_mean(std.square())).sqrt()  # it also spreads errors further
    sizes = zip(image.shape[2:], operator.kernel_size(dims), strict=True)
    shape = tuple(max(min(length, SIDES[dims]), size) for length, size in sizes)
    kernel = image.new_ones([1] * image.dim()) if operator.kernel is None else operator.kernel
    power, shown = ops.squared_magnitude(ops.transfer_function(kernel, shape)), observation.weights()
    variance = noise.local
    if noise.black_level is not None:
        y = observation.y if shown is None else torch.lerp(noise.mean, observation.y, shown)
        variance = ((ops.nearby_mean(y) - noise.black_level) / (noise.mean - noise.black_level)).clamp_min(0.05)
    factors = [shown, observation.precision, None if variance is None else 1 / variance]
    precision = math.prod((each for each in factors if each is not None), start=torch.ones_like(image[:, :1]))
    return FACTORS[dims] * posterior_std(image, noise, power, shape, precision, colour)
