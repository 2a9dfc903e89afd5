"""How strongly to regularise, and the scales against which the betas are measured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.maps import Fields
from .problem import Problem

EXTRA_DISCREPANCY = 0.5


class Strength(NamedTuple):
    """What one round takes from the image as a whole."""

    log_unit: Tensor  # the regulariser is divided by this, its typical curvature
    mus: list[Tensor]  # each layer's, for the divided regulariser; the last serves any further layers
    uniform: Fields | None = None  # the maps, if one fit to the whole image gave them


class Calibration(NamedTuple):
    """All that is not local. Tiles that share it are parts of one restoration."""

    smoothings: Tensor
    strengths: list[Strength]


def discrepancy_radius(problem: Problem, tau: float | None, pilot_residual: Tensor) -> Tensor:
    """``tau sqrt(n)``, or by default a little more than the pilot's own residual.

    A good fit absorbs part of the noise, the more so the more freedom it has. Measuring from the pilot's
    residual, not from ``sqrt(n)``, cancels most of an error in sigma.
    """
    count = problem.seen_fraction().flatten(1) * problem.spectrum.shape[1] * math.prod(problem.grid.shape)
    if tau is not None:
        return tau * count.sqrt()
    freedom = problem.grid.mean(problem.hat).flatten(1)
    return (problem.data.norm(pilot_residual).square() + EXTRA_DISCREPANCY * freedom * count).clamp_min(1e-6).sqrt()


def log_curvature(fields: Fields, problem: Problem, u: Tensor) -> Tensor:
    """The mean logarithm of the regulariser's curvature at a gradient typical of u."""
    energy = ops.gradient(u).square().sum((1, 2))[:, None]
    seen = torch.ones_like(energy) if problem.seen is None else problem.seen.amax(1, keepdim=True)
    log_typical = ops.weighted_mean((energy + 1e-2 * ops.weighted_mean(energy, seen) + 1e-6).log(), seen)
    curvature = fields.log_weight + fields.p.log() + (fields.p / 2 - 1) * log_typical
    return ops.weighted_mean(curvature, seen * (fields.log_weight > -60))  # zero weights do not count
