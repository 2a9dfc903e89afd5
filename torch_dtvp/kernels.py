"""Common blur kernels, as (h, w) float32 tensors of odd size that sum to one."""

import math

from torch import Tensor

from ._front.checks import check_count, check_positive
from ._ground import standard_kernels

__all__ = ["disk", "gaussian", "motion"]


def gaussian(std: float, size: int | None = None) -> Tensor:
    """A Gaussian of standard deviation ``std`` pixels, cut at three of them unless ``size`` is given."""
    check_positive("std", std)
    if size is not None:
        check_count("size", size, 1)
        if size % 2 == 0:
            raise ValueError(f"size={size} has no centre pixel: pass an odd number")
    return standard_kernels.gaussian(std, size)


def disk(radius: float) -> Tensor:
    """Defocus: each pixel weighs the share of it that the disk covers."""
    check_positive("radius", radius)
    return standard_kernels.disk(radius)


def motion(length: float, angle: float = 0.0) -> Tensor:
    """A straight streak of ``length`` pixels, at ``angle`` degrees anticlockwise from horizontal on screen."""
    check_positive("length", length)
    if not math.isfinite(angle):
        raise ValueError(f"angle={angle}: pass a finite number of degrees")
    return standard_kernels.motion(length, angle)
