"""The opponent colour space."""

import torch
from torch import Tensor


def to_opponent(rgb: Tensor) -> Tensor:
    """Rotate to luminance and two chrominances. Being orthonormal, this keeps noise white."""
    red, green, blue = rgb.unbind(1)
    outer = red + blue
    return torch.stack([(outer + green) / 3**0.5, (red - blue) / 2**0.5, (outer - 2 * green) / 6**0.5], 1)


def from_opponent(opponent: Tensor) -> Tensor:
    grey, warm, magenta = opponent[:, 0] / 3**0.5, opponent[:, 1] / 2**0.5, opponent[:, 2] / 6**0.5
    outer = grey + magenta
    return torch.stack([outer + warm, grey - 2 * magenta, outer - warm], 1)
