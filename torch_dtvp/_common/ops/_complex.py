"""Complex images as real ones with twice the channels."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._filters import nearest_power_of_two, pseudo_random_signs


def to_parts(image: Tensor) -> Tensor:
    """A complex batch with each channel's real and imaginary part as two channels. A real one stays as it is."""
    return torch.stack([image.real, image.imag], 2).flatten(1, 2) if image.is_complex() else image


def from_parts(parts: Tensor) -> Tensor:
    """The complex batch whose real and imaginary parts alternate along the channels."""
    return torch.complex(*parts.unflatten(1, (-1, 2)).unbind(2))


def on_parts(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """A real linear function of values that may be complex."""
    return torch.complex(function(values.real), function(values.imag)) if values.is_complex() else function(values)


def dominant_phase(image: Tensor) -> Tensor:
    """A complex number of size one for each item, which turns as the item's global phase does.

    Dividing by it first makes any method commute with a global phase.
    """
    axes = tuple(range(1, image.dim()))
    image = image / nearest_power_of_two(image)
    # Uneven weights keep the sum of a plane wave from vanishing.
    weights = image.abs() * (1 + 0.1 * pseudo_random_signs(image.shape[1:], 20, image.real))
    return ((image * weights).sum(axes, keepdim=True) + 1e-20).sgn()
