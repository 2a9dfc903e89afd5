"""The network knows only blur and noise, so under any other operator the whole method serves as a denoiser.

The denoiser's noise level falls geometrically, and the data steps hold ever closer to its result (Zhang et al., 2021).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._admm.linear_system import Estimate
from .._admm.penalties import log_curvature
from .._admm.problem import Problem
from .._admm.regulariser import Form, Regulariser
from .._admm.step import initial_state
from .._admm.strength import Strength
from .._admm.warm_start import WarmStart
from .._common import ops
from .._common.execution import recomputed
from .._noise.models import Gaussian
from .._problem.observation import Observation
from .._problem.own_cost import OwnCost
from .._problem.picture.model import MARGIN, PictureBlur
from .._problem.solver import Solver
from .._prox.fields import Fields
from .faint_channels import with_faint_channels_bypassed
from .method import dtvp_admm
from .rounds import Solution, run_round

# The denoiser's levels, the most steps of conjugate gradients before each, the penalty times the level's square, and
# the multiplier's decay. A decay of 0 is half-quadratic splitting; a whole multiplier would be stale at the next level.
SCHEDULE = 14, 14, 0.49, 0.62
BOUNDED_SCHEDULE = 30, 8, 0.55, 0.55  # bounds act only between data steps, so those come more often and stray less
TOLERANCE = 0.01  # at which those steps end early. It spares about half of them
FIRST_LEVEL, LAST_LEVEL = 1.2, 0.1  # relative to the pilot's mean deviation
HIGHEST_LAST_LEVEL = 1.3  # in units of the data's noise
DENOISER_ERROR = 0.5  # in a measurement, relative to the denoiser's level
LAST_BETAS = 0.7, 2.0  # for ``solve`` to go on with the denoiser's last maps


def _denoise(problem: Problem, solver: Solver, u: Tensor, level: Tensor) -> tuple[Tensor, Fields, tuple[Tensor, ...]]:
    """The result, its maps for mu = 1, and any iterates that the solver keeps."""
    system, settings, (height, width) = problem.system, solver.settings, problem.system.grid.shape
    # With no blur a mirrored margin serves as well as an unknown one, and spares half the FFTs.
    shape = [length if settings.periodic else ops.fast_length(length + MARGIN) for length in (height, width)]
    noisy = ops.grow_mirrored(system.to_channels(u), shape)
    blur = PictureBlur(periodic=True, channels=settings.channels)
    observation = with_faint_channels_bypassed(
        Observation(noisy, blur, level, strength=Strength(problem.strength.factor))
    )
    solution = dtvp_admm(observation, solver)
    fields, mu = solution.maps()
    fields = fields._replace(log_weight=fields.log_weight - mu.log()).each(solution.problem.layout.gather)
    image, *iterates = (
        problem.project(system.from_channels(solution.problem.result(each)[..., :height, :width]))
        for each in (solution.state.u, *solution.iterates)
    )
    return image, fields.each(lambda field: field[..., :height, :width]), tuple(iterates)


def plug_and_play(observation: Observation, solver: Solver, problem: Problem, warm: WarmStart | None) -> Solution:
    """The last image, with the regulariser of which it is nearly the minimiser. A solve goes on to that."""
    system, (u, residual), recompute = problem.system, problem.starting_at(observation.init), solver.settings.checkpoint
    as_denoiser = replace(solver.settings, noise=Gaussian(), checkpoint=False)
    denoise = partial(_denoise, problem, solver._replace(settings=as_denoiser, stop=None, report=None))
    levels, steps, coupling, decay = SCHEDULE if problem.constraint is None else BOUNDED_SCHEDULE
    contrast = ops.mean_absolute_deviation(u) + 1
    first, last = FIRST_LEVEL * contrast, (1 / (LAST_LEVEL * contrast) + 1 / HIGHEST_LAST_LEVEL).reciprocal()

    def advance(u: Tensor, residual: Tensor, denoised: Tensor, dual: Tensor, level: Tensor) -> tuple[Any, ...]:
        weight = coupling / level.square()
        linear = weight * (denoised - dual)
        target: Tensor | float = 0
        if isinstance(problem.data, OwnCost):  # outliers stand out from the denoised image, and not from u
            target = problem.data.pseudo_observations(system.at(denoised).residual, DENOISER_ERROR * level)
        u, residual = system.minimise(Estimate(u, residual), weight.mul, weight, linear, target, steps, TOLERANCE)
        denoised, *rest = denoise(u + dual, level)
        return u, residual, denoised, decay * (u + dual - denoised), *rest

    (denoised, fields, iterates), dual = denoise(u, first), torch.zeros_like(u)
    for index in range(1, levels):
        level = first * (last / first) ** (index / (levels - 1))
        u, residual, denoised, dual, fields, iterates = recomputed(advance, recompute, may_draw=True)(
            u, residual, denoised, dual, level
        )
    fields = fields._replace(log_weight=fields.log_weight + (coupling / last.square()).log())
    regulariser = Regulariser(fields, Form.CONVEX, log_curvature(fields, problem, denoised), sets_strength=True)
    state = initial_state(problem, system.at(denoised), is_pilot=False)
    if solver.stop is None:
        return Solution(problem, state, regulariser, iterates=iterates)
    return run_round(Solution(problem, state), regulariser, solver.betas.new_tensor([LAST_BETAS]), solver, warm=warm)
