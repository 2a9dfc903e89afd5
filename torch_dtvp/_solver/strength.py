"""How strongly to regularise, and the scales against which the betas are measured."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._ground import operators as ops
from .._ground.maps import Fields
from .problem import Observation, Problem

EXTRA_DISCREPANCY = 0.5
CHANCE = 0.12  # in the logarithm of an energy


class Strength(NamedTuple):
    """What one round takes from the image as a whole."""

    log_unit: Tensor  # the regulariser is divided by this, its typical curvature
    mus: list[Tensor]  # each layer's, for the divided regulariser; the last serves any further layers
    uniform: Fields | None = None  # the maps, if one fit to the whole image gave them


class Calibration(NamedTuple):
    """All that is not local. Tiles that share it are parts of one restoration."""

    smoothings: Tensor
    strengths: list[Strength]


def _filled_share(problem: Problem, observation: Observation) -> Tensor:
    """For each channel, the pilot's residual over what white noise of the measured level would leave.

    Correlated noise has less energy than the white noise that is as harmful, and an empty channel has none.
    """
    rejected = 1 - problem.hat
    found = ops.spectral_mean(rejected.square() * ops.squared_magnitude(problem.spectrum), problem.grid.shape)
    # The scene's part of the residual grows with the strength, and the noise's part does not.
    expected = rejected * (rejected / observation.strength**2 + problem.hat)
    expected = ops.spectral_mean(expected, problem.grid.shape) * problem.seen_fraction()
    return (observation.measured * F.softshrink(((found + 1e-9) / (expected + 1e-9)).log(), CHANCE)).exp()


def discrepancy_radius(
    problem: Problem, observation: Observation, tau: Tensor | float | None, pilot_residual: Tensor
) -> Tensor:
    """``tau sqrt(n)``, or by default a little more than the pilot's own residual.

    A good fit absorbs part of the noise, the more so the more freedom it has. Measuring from the pilot's
    residual, not from ``sqrt(n)``, cancels most of an error in sigma.
    """
    count = problem.seen_fraction().flatten(1) * problem.spectrum.shape[1] * math.prod(problem.grid.shape)
    freedom, filled = ops.spectral_mean(problem.hat, problem.grid.shape), _filled_share(problem, observation)
    if tau is not None:
        # No image can absorb the noise that the blur cannot have made, so the strength scales only the rest.
        share = filled * (freedom + (1 - freedom) / observation.strength**2)
        return tau * (share.mean(1).flatten(1) * count).sqrt()
    extra = EXTRA_DISCREPANCY * (freedom * filled.clamp_max(1)).mean(1).flatten(1) * count
    return (problem.data.norm(pilot_residual).square() + extra).clamp_min(1e-6).sqrt()


def log_curvature(fields: Fields, problem: Problem, u: Tensor) -> Tensor:
    """The mean logarithm of the regulariser's curvature at a gradient typical of u."""
    energy = ops.gradient(u).square().sum((1, 2))[:, None]
    seen = torch.ones_like(energy) if problem.seen is None else problem.seen.amax(1, keepdim=True)
    log_typical = ops.weighted_mean((energy + 1e-2 * ops.weighted_mean(energy, seen) + 1e-6).log(), seen)
    curvature = fields.log_weight + fields.p.log() + (fields.p / 2 - 1) * log_typical
    return ops.weighted_mean(curvature, seen * (fields.log_weight > -60))  # zero weights do not count
