"""The formulas behind ``torch_dtvp.kernels``, which checks their arguments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


def gaussian(std: float, size: int | None = None) -> Tensor:
    from kornia.filters import get_gaussian_kernel2d  # slow to import

    size = 2 * math.ceil(3 * std) + 1 if size is None else size
    return get_gaussian_kernel2d((size, size), (float(std), float(std)))[0]


def disk(radius: float) -> Tensor:
    size, fine = 2 * math.ceil(radius - 0.5) + 1, 15
    axis = (torch.arange(size * fine) - size * fine // 2) / fine
    covered = (axis[:, None].square() + axis.square() <= radius**2).view(size, fine, size, fine).sum((1, 3))
    return covered / covered.sum()


def motion(length: float, angle: float) -> Tensor:
    # kornia's motion kernel takes only odd whole lengths, and clips diagonal streaks.
    half = max(length - 1, 0) / 2
    axis = torch.arange(-math.ceil(half), math.ceil(half) + 1, dtype=torch.float64)
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along, across = axis * cos - axis[:, None] * sin, axis * sin + axis[:, None] * cos
    weights = (1 - torch.hypot((along.abs() - half).clamp_min(0), across)).clamp_min(0)
    return (weights / weights.sum()).float()


class Shape(NamedTuple):
    make: Callable[..., Tensor]
    names: tuple[str, ...]
    least: float  # a first parameter under this is no blur
    across: float  # the kernel's size, over the first parameter


SHAPES = {
    "gaussian": Shape(gaussian, ("std",), 0.7, 6.0),
    "disk": Shape(disk, ("radius",), 1.4, 2.0),
    "motion": Shape(motion, ("length", "angle"), 2.8, 1.0),
}
