"""The formulas behind ``torch_dtvp.kernels``, which checks their arguments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.ops import safe_sqrt

Length = float | Tensor  # a tensor has no axes, and gets a gradient


def _number(value: Length) -> float:
    return float(value.detach()) if isinstance(value, Tensor) else value


def gaussian(std: Length, size: int | None = None) -> Tensor:
    from kornia.filters import get_gaussian_kernel2d  # slow to import

    size = 2 * math.ceil(3 * _number(std)) + 1 if size is None else size
    return get_gaussian_kernel2d((size, size), std.expand(1, 2) if isinstance(std, Tensor) else (float(std),) * 2)[0]


def disk(radius: Length) -> Tensor:
    size, fine = 2 * math.ceil(_number(radius) - 0.5) + 1, 15
    axis = (torch.arange(size * fine, device=getattr(radius, "device", None)) - size * fine // 2) / fine
    distances = (
        torch.hypot(rows[:, None], axis).to(torch.result_type(radius, axis[0])) for rows in axis.split(64 * fine)
    )
    inside = ((fine * (radius - each) + 0.5).clamp(0, 1) for each in distances)  # in strips, for the sake of memory
    covered = torch.cat([each.view(-1, fine, size, fine).sum((1, 3)) for each in inside])
    return covered / covered.sum()


def motion(length: Length, angle: Length) -> Tensor:
    # kornia's motion kernel takes only odd whole lengths, and clips diagonal streaks.
    like = next((each for each in (length, angle) if isinstance(each, Tensor)), torch.zeros(()))
    half, turn = (torch.as_tensor(each, dtype=like.dtype, device=like.device) for each in (length, angle))
    half, turn = (half - 1).clamp_min(0) / 2, turn.deg2rad()
    reach = math.ceil(max(_number(length) - 1, 0) / 2)
    axis = torch.arange(-reach, reach + 1, dtype=like.dtype, device=like.device)
    along, across = axis * turn.cos() - axis[:, None] * turn.sin(), axis * turn.sin() + axis[:, None] * turn.cos()
    weights = F.threshold(1 - safe_sqrt((along.abs() - half).clamp_min(0).square() + across.square()), 1e-5, 0)
    return weights / weights.sum()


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
