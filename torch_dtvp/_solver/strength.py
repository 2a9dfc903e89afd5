"""How strongly to regularise, and the scales against which the betas are measured."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.maps import Fields
from .problem import Problem

DISCREPANCY_SLOPE = 0.5


class Strength(NamedTuple):
    """What one round takes from the image as a whole."""

    log_unit: Tensor  # the regulariser is divided by this, its typical curvature
    mu: Tensor | None  # for the divided regulariser, (B, 1); None until the discrepancy has decided
    uniform: Fields | None = None  # the maps, if one fit to the whole image gave them


class Calibration(NamedTuple):
    """All that is not local. Tiles that share it are parts of one restoration."""

    smoothings: Tensor
    strengths: list[Strength]


def discrepancy_radius(problem: Problem, tau: float | None) -> Tensor:
    """``tau sqrt(n)``. A good fit absorbs part of the noise, the more so the more freedom the pilot has."""
    tau_squared = 1 - DISCREPANCY_SLOPE * problem.grid.mean(problem.hat) if tau is None else tau**2
    count = problem.spectrum.shape[1] * problem.grid.shape[0] * problem.grid.shape[1]
    return (tau_squared * problem.seen_fraction() * count).clamp_min(1e-6).sqrt().flatten(1)


def log_curvature(fields: Fields, problem: Problem, u: Tensor) -> Tensor:
    """The mean logarithm of the regulariser's curvature at a gradient typical of u."""
    energy = ops.gradient(u).square().sum((1, 2))[:, None]
    seen = torch.ones_like(energy) if problem.seen is None else problem.seen.amax(1, keepdim=True)
    log_typical = ops.weighted_mean((energy + 1e-2 * ops.weighted_mean(energy, seen) + 1e-6).log(), seen)
    curvature = fields.log_weight + fields.p.log() + (fields.p / 2 - 1) * log_typical
    return ops.weighted_mean(curvature, seen * (fields.log_weight > -60))  # zero weights do not count
