"""A denoiser as the regulariser of a general operator, by ADMM.

The denoiser's noise level falls geometrically, and the data steps hold ever closer to its result (Zhang et al., 2021).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common import ops
from .._prox.fields import Fields
from .linear_system import Estimate
from .loops import recomputed
from .penalties import log_curvature
from .problem import Problem
from .regulariser import Form, Regulariser
from .step import State, initial_state

# The denoiser's levels, the most steps of conjugate gradients before each, the penalty times the level's square, and
# the multiplier's decay. A decay of 0 is half-quadratic splitting; a whole multiplier would be stale at the next level.
SCHEDULE = 14, 14, 0.49, 0.62
BOUNDED_SCHEDULE = 30, 8, 0.55, 0.55  # bounds act only between data steps, so those come more often and stray less
TOLERANCE = 0.01  # at which those steps end early. It spares about half of them
FIRST_LEVEL, LAST_LEVEL = 1.2, 0.1  # relative to the pilot's mean deviation
HIGHEST_LAST_LEVEL = 1.3  # in units of the data's noise

# Of an image and a level: its result, maps for mu = 1, and any iterates that it has kept.
Denoiser = Callable[[Tensor, Tensor], tuple[Tensor, Fields, tuple[Tensor, ...]]]


def plug_and_play(
    problem: Problem, denoise: Denoiser, init: Tensor | None, recompute: bool
) -> tuple[State, Regulariser, tuple[Tensor, ...]]:
    """The last image, the regulariser of which it is nearly the minimiser, and the last denoiser's iterates."""
    system, (u, residual) = problem.system, problem.starting_at(init)
    levels, steps, coupling, decay = SCHEDULE if problem.constraint is None else BOUNDED_SCHEDULE
    contrast = ops.weighted_mean((u - u.mean((2, 3), keepdim=True)).abs(), None) + 1
    first, last = FIRST_LEVEL * contrast, (1 / (LAST_LEVEL * contrast) + 1 / HIGHEST_LAST_LEVEL).reciprocal()

    def advance(u: Tensor, residual: Tensor, denoised: Tensor, dual: Tensor, level: Tensor) -> tuple[Any, ...]:
        weight = coupling / level.square()
        linear = weight * (denoised - dual)
        u, residual = system.minimise(Estimate(u, residual), weight.mul, weight, linear, 0, steps, TOLERANCE)
        denoised, *rest = denoise(u + dual, level)
        return u, residual, denoised, decay * (u + dual - denoised), *rest

    (denoised, fields, iterates), dual = denoise(u, first), torch.zeros_like(u)
    for index in range(1, levels):
        level = first * (last / first) ** (index / (levels - 1))
        u, residual, denoised, dual, fields, iterates = recomputed(advance, recompute)(
            u, residual, denoised, dual, level
        )
    fields = fields._replace(log_weight=fields.log_weight + (coupling / last.square()).log())
    regulariser = Regulariser(fields, Form.CONVEX, log_curvature(fields, problem, denoised), sets_strength=True)
    return initial_state(problem, system.at(denoised), is_pilot=False), regulariser, iterates
