"""Blur that changes over the picture, because the camera also turned about its axis.

One window holds too few edges for a kernel of its own. A distribution over the camera's poses ties all together (Whyte,
Sivic, Zisserman and Ponce, 2012): for each angle it is a kernel, which the turn shifts differently at each place.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from . import support
from .canvas import Canvas, Windows
from .evidence import MOMENTUM, first_posterior, normal_equations
from .path import interpolated, reach

ANGLE_STEP = 1.4  # pixels at a corner
ITERATIONS, STEPS = 8, 25
DRIFT = 1.3  # pixels by which a kernel may change from one node of the grid to the next
MOST_NODES = 7  # along an axis


def _angles(count: int, like: Tensor) -> Tensor:
    return ANGLE_STEP * (torch.arange(count, device=like.device) - count // 2)


def poses_along(path: Tensor) -> Tensor:
    """(angles, size, size), with room to change."""
    path, size = interpolated(path), 2 * math.ceil(reach(path)) + 5
    angles = _angles(2 * math.ceil(path[:, 2].abs().max() / ANGLE_STEP) + 1, path)
    offsets = torch.arange(size, device=path.device) - size // 2
    down, right = (1 - (path[:, :2, None] - offsets).abs()).clamp_min(0).unbind(1)
    turn = (1 - (path[:, 2:] - angles).abs() / ANGLE_STEP).clamp_min(0)
    return torch.einsum("ta,ty,tx->ayx", turn, down, right) / len(path)


class _Projection(NamedTuple):
    """From poses to the kernels at some places, by (places, angles, size, size) matrices that shift."""

    down: Tensor
    across: Tensor

    @staticmethod
    def to(places: Tensor, poses: Tensor) -> "_Projection":
        index = torch.arange(poses.shape[1], device=places.device)
        shifts = (factor[:, None] * _angles(len(poses), poses) for factor in (places[:, 1], -places[:, 0]))
        return _Projection(
            *((1 - (index[:, None] - index - each[..., None, None]).abs()).clamp_min(0) for each in shifts)
        )

    def __call__(self, poses: Tensor) -> Tensor:
        return (self.down @ poses @ self.across.mT).sum(1)

    def adjoint(self, kernels: Tensor) -> Tensor:
        return (self.down.mT @ kernels[:, None] @ self.across).sum(0)


def _fitted(poses: Tensor, project: _Projection, equations: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """The non-negative poses whose kernels best meet the normal equations of all windows at once."""
    symbols, targets = (torch.stack(each) for each in zip(*equations, strict=True))
    size, small = poses.shape[1], (symbols.shape[1],) * 2

    def normal(poses: Tensor) -> Tensor:
        return project.adjoint(
            torch.fft.irfft2(torch.fft.rfft2(project(poses), small) * symbols, small)[:, :size, :size]
        )

    target = project.adjoint(targets)
    # Each weight's step is in proportion to it, as in Richardson-Lucy, or the many empty poses would set a tiny one.
    metric = ops.running_max(poses, 1) / poses.max() + 0.05
    probe = metric
    for _ in range(6):
        probe = metric * normal(probe / probe.norm())
    step = 0.9 * metric / probe.norm().clamp_min(1e-20)
    poses = support.projected_descent(poses, lambda each: each + step * (target - normal(each)), STEPS)
    poses = poses * (poses > 0.02 * poses.max())
    return poses / poses.sum().clamp_min(1e-20)


def refine_poses(windows: Windows, poses: Tensor) -> Tensor:
    """Improve the poses by expectation-maximisation, with the scene of each window integrated out."""
    project, size, fitted = _Projection.to(windows.places, poses), poses.shape[1], poses
    canvases = [Canvas.of(plane, size) for plane in windows.planes]
    transfers = ops.transfer_function(project(poses), canvases[0].shape)
    posteriors = list(map(first_posterior, canvases, transfers))
    for iteration in range(ITERATIONS):
        found = list(map(normal_equations, canvases, posteriors, map(support.normalised, project(poses))))
        posteriors = [posterior for posterior, _, _ in found]
        equations = [support.small_equations(power, cross, canvases[0].shape, size) for _, power, cross in found]
        before, fitted = fitted, _fitted(poses, project, equations)
        momentum = MOMENTUM * min(1, iteration / 3) * (iteration < ITERATIONS - 2)
        poses = torch.lerp(before, fitted, 1 + momentum).clamp_min(0)
    return poses


def kernels_at(poses: Tensor, places: Tensor) -> Tensor:
    kernels = _Projection.to(places, poses)(poses)
    return torch.stack([support.finely_centred(support.normalised(kernel)) for kernel in kernels])


def kernel_grid(poses: Tensor, shape: Sequence[int]) -> Tensor:
    """(rows, columns, h, w), from corner to corner, and no finer than the turn needs."""
    weights, angles = poses.sum((1, 2)), _angles(len(poses), poses)
    turn = float((weights @ (angles - weights @ angles).square()).sqrt())
    ends = [length / math.hypot(*shape) for length in shape]
    counts = [min(MOST_NODES, 1 + round(2 * end * turn / DRIFT)) for end in ends]
    axes = (torch.linspace(-end, end, count) * (count > 1) for count, end in zip(counts, ends, strict=True))
    return kernels_at(poses, torch.cartesian_prod(*axes).to(poses)).unflatten(0, counts)
