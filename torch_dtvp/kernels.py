"""Common blur kernels, as (h, w) float32 tensors of odd size that sum to one."""

import math

import torch
from kornia.filters import get_gaussian_kernel2d
from torch import Tensor

from ._front.checks import check_count, check_positive

__all__ = ["disk", "gaussian", "motion"]


def gaussian(std: float, size: int | None = None) -> Tensor:
    """A Gaussian of standard deviation ``std`` pixels, cut at three of them unless ``size`` is given."""
    check_positive("std", std)
    size = 2 * math.ceil(3 * std) + 1 if size is None else size
    check_count("size", size, 1)
    if size % 2 == 0:
        raise ValueError(f"size={size} has no centre pixel: pass an odd number")
    return get_gaussian_kernel2d((size, size), (float(std), float(std)))[0]


def disk(radius: float) -> Tensor:
    """Defocus: each pixel weighs the share of it that the disk covers."""
    check_positive("radius", radius)
    size, fine = 2 * math.ceil(radius - 0.5) + 1, 15
    axis = (torch.arange(size * fine) - size * fine // 2) / fine
    covered = (axis[:, None].square() + axis.square() <= radius**2).view(size, fine, size, fine).sum((1, 3))
    return covered / covered.sum()


def motion(length: float, angle: float = 0.0) -> Tensor:
    """A straight streak of ``length`` pixels, at ``angle`` degrees anticlockwise from horizontal on screen."""
    # kornia's motion kernel takes only odd whole lengths, and clips diagonal streaks.
    check_positive("length", length)
    if not math.isfinite(angle):
        raise ValueError(f"angle={angle}: pass a finite number of degrees")
    half = max(length - 1, 0) / 2
    axis = torch.arange(-math.ceil(half), math.ceil(half) + 1, dtype=torch.float64)
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along, across = axis * cos - axis[:, None] * sin, axis * sin + axis[:, None] * cos
    weights = (1 - torch.hypot((along.abs() - half).clamp_min(0), across)).clamp_min(0)
    return (weights / weights.sum()).float()
