"""Blur that changes over the picture, because the camera also turned about its axis.

One window holds too few edges for a kernel of its own. A distribution over the camera's poses ties all together (Whyte,
Sivic, Zisserman and Ponce, 2012): for each angle it is a kernel, which the turn shifts differently at each place.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _tensor_ops as ops
from . import sketch, support
from .canvas import Canvas, Plane
from .evidence import first_posterior, normal_equations

WINDOW, WINDOWS = 144, 4  # their side, and their number along each axis
ANGLES, REACH = 15, 11.0  # the last angle moves a corner by so many pixels
SIZE = 31  # of the kernels
LEVELS, ALTERNATIONS, ITERATIONS, STEPS = 4, 5, 8, 40
NODES = 7  # along the longer side of the result


def _shifts(places: Tensor, size: int, scale: float) -> tuple[Tensor, Tensor]:
    """The (places, angles, size, size) matrices that shift a kernel down, and across."""
    angles = torch.linspace(-1, 1, ANGLES, device=places.device) * REACH * scale
    index = torch.arange(size, device=places.device)
    down, across = (
        (1 - (index[:, None] - index - (factor[:, None] * angles)[..., None, None]).abs()).clamp_min(0)
        for factor in (places[:, 1], -places[:, 0])
    )
    return down, across


def _kernels(poses: Tensor, shifts: tuple[Tensor, Tensor]) -> Tensor:
    return (shifts[0] @ poses @ shifts[1].mT).sum(1)


def _fitted(
    poses: Tensor, shifts: tuple[Tensor, Tensor], equations: Sequence[tuple[Tensor, Tensor]], l1: float
) -> Tensor:
    """As ``support.least_squares``, for all windows at once."""
    symbols, targets = (torch.stack(each) for each in zip(*equations, strict=True))
    size, small = poses.shape[1], (symbols.shape[1],) * 2

    def back(values: Tensor) -> Tensor:
        return (shifts[0].mT @ values[:, None] @ shifts[1]).sum(0)

    def normal(poses: Tensor) -> Tensor:
        return back(torch.fft.irfft2(torch.fft.rfft2(_kernels(poses, shifts), small) * symbols, small)[:, :size, :size])

    target, before = back(targets), poses
    target = target - l1 * target.max()
    # Each weight's step is in proportion to it, as in Richardson-Lucy, or the many empty poses would set a tiny one.
    metric = ops.running_max(poses, 1) / poses.max() + 0.05
    probe = metric
    for _ in range(6):
        probe = metric * normal(probe / probe.norm())
    step = 0.9 * metric / probe.norm().clamp_min(1e-20)
    for index in range(STEPS):
        ahead = torch.lerp(before, poses, 1 + index / (index + 3))
        before, poses = poses, (ahead + step * (target - normal(ahead))).clamp_min(0)
    poses = poses * (poses > 0.02 * poses.max())
    return poses / poses.sum().clamp_min(1e-20)


def _centred(poses: Tensor) -> Tensor:
    """The mean pose leaves the picture where it is."""
    turn = float(poses.sum((1, 2)) @ (torch.arange(ANGLES, device=poses.device) - ANGLES // 2).to(poses))
    down, right = support.centroid(poses.sum(0))
    return poses.roll((-round(turn), -round(down), -round(right)), (0, 1, 2))


class Windows(NamedTuple):
    planes: list[Plane]
    places: Tensor  # (windows, 2): their y and x from the centre, over the distance to a corner

    @staticmethod
    def of(plane: Plane) -> "Windows":
        size = torch.tensor(plane.values.shape)
        corners = torch.cartesian_prod(
            *(torch.linspace(0, length - WINDOW, WINDOWS).round() for length in size.tolist())
        )
        places = (2 * corners + WINDOW - size) / size.float().norm()
        return Windows([plane.crop(top, left, WINDOW) for top, left in corners.int().tolist()], places.to(plane.values))


def fit_poses(windows: Windows, size: int) -> Tensor:
    """(ANGLES, size, size): from coarse to fine by cartoons, and then by the evidence."""
    poses, weight = windows.places.new_zeros(ANGLES, 3, 3), sketch.FIRST_WEIGHT / 2
    poses[:, 1, 1:] = 0.5 / ANGLES
    for level in range(LEVELS - 1, -1, -1):
        scale = 2 ** (-level / 2)
        side = round(scale * size) | 1
        poses, shifts = F.pad(poses, [(side - poses.shape[1]) // 2] * 4), _shifts(windows.places, side, scale)
        canvases = [Canvas.of(plane.reduced(scale), side) for plane in windows.planes]
        for _ in range(ALTERNATIONS * (2 if level == LEVELS - 1 else 1)):
            weight, equations = max(weight / sketch.EASING, sketch.OVER_NOISE * canvases[0].sigma ** 2), []
            for canvas, kernel in zip(canvases, _kernels(poses, shifts), strict=True):
                drawn = sketch.cartoon(
                    canvas, canvas.data, ops.transfer_function(support.normalised(kernel), canvas.shape), weight
                )
                equations.append(
                    support.small_equations(*sketch.edge_equations(canvas, *drawn, sketch.STRONG), canvas.shape, side)
                )
            poses = _fitted(poses, shifts, equations, sketch.SPARSITY)
        poses = _centred(poses)
        if level:
            poses = torch.stack(
                [each.sum() * support.enlarged(each / each.sum().clamp_min(1e-20), 2**0.5) for each in poses]
            )
    kernels = _kernels(poses, shifts)
    posteriors = [
        first_posterior(each, ops.transfer_function(kernel, each.shape))
        for each, kernel in zip(canvases, kernels, strict=True)
    ]
    for _ in range(ITERATIONS):
        found = [
            normal_equations(*each)
            for each in zip(canvases, posteriors, map(support.normalised, _kernels(poses, shifts)), strict=True)
        ]
        posteriors = [posterior for posterior, _, _ in found]
        poses = _fitted(
            poses, shifts, [support.small_equations(*each[1:], canvases[0].shape, side) for each in found], 0
        )
    return poses


def kernels_at(poses: Tensor, places: Tensor) -> list[Tensor]:
    return [
        support.finely_centred(support.normalised(kernel))
        for kernel in _kernels(poses, _shifts(places, poses.shape[1], 1))
    ]


def kernel_grid(poses: Tensor, shape: Sequence[int]) -> Tensor:
    """(rows, columns, h, w), from corner to corner."""
    counts = [max(2, round(NODES * length / max(shape))) for length in shape]
    axes = (
        torch.linspace(-1, 1, count) * length / math.hypot(*shape) for count, length in zip(counts, shape, strict=True)
    )
    return torch.stack(kernels_at(poses, torch.cartesian_prod(*axes).to(poses))).unflatten(0, counts)
