"""The two ways to repeat the ADMM step: a fixed number of layers, or until it has converged."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from .._common.execution import recomputed
from .layer import Layer
from .linear_system import Estimate
from .problem import Problem
from .regulariser import Regulariser, Shrinkage
from .step import Penalties, State

SEGMENT = 10  # layers between two checkpoints
GROWTH, MOST_GROWTH = 1.05, 1e8
DESCENT = 140  # iterations before the betas change; growing at once would freeze them at a higher objective
SHORT_DESCENT = 50  # the same under a general operator, whose null space would settle only after thousands
TRIAL, LEAST_GAIN = 10, 0.005  # if so many iterations lower a warm start's objective by less, the betas change now
BALANCE_EVERY, BALANCE_FOR = 20, 400  # iterations after the descent. Then the betas stay, so that ADMM converges
TOLERANCE, MAX_ITERATIONS = 1e-4, 1000  # of the stopping rule, by default
RESIDUAL_TOLERANCE = 300  # times that of the change


def unroll(
    problem: Problem, shrinkage: Shrinkage, state: State, layers: Sequence[Layer], recompute: bool, keep_iterates: bool
) -> tuple[State, list[Tensor], list[Tensor]]:
    """Run the layers, in segments between checkpoints. Returns the last state, each one's mu, and if kept, its u."""

    def run(state: State, segment: Sequence[Layer]) -> tuple[State, list[Tensor], list[Tensor]]:
        mus, iterates = [], []
        for layer in segment:
            state = layer.run(problem, shrinkage, state)
            mus.append(state.mu)
            iterates += [state.u] * keep_iterates
        return state, mus, iterates

    mus: list[Tensor] = []
    iterates: list[Tensor] = []
    for first in range(0, len(layers), SEGMENT):
        state, own_mus, own_iterates = recomputed(run, recompute, may_draw=True)(state, layers[first : first + SEGMENT])
        mus, iterates = mus + own_mus, iterates + own_iterates
    return state, mus, iterates


class Stop(NamedTuple):
    tolerance: float
    max_iterations: int
    growth: float | None  # of the betas in each late iteration. None is GROWTH for p < 1 or an early end, else balanced
    record: bool
    differentiable: bool = False  # the result is to have the gradient of the minimiser
    earlier_iterations: int = 0  # of an earlier solve of this very problem, whose betas may have grown
    is_warm: bool = False  # the iterations start at a given image


class Progress(NamedTuple):
    """One iteration's figures, each (B,). The change and the residuals are relative."""

    objective: Tensor
    change: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    mu: Tensor


def _relative(difference: Tensor, reference: Tensor) -> Tensor:
    # In units of the noise, so a reference of rounding errors alone counts as nothing.
    size = reference.flatten(1).norm(dim=1) + 1e-3 * reference[0].numel() ** 0.5
    return difference.flatten(1).norm(dim=1) / size


def _residuals(problem: Problem, before: State, after: State, penalties: Penalties) -> tuple[Tensor, Tensor]:
    """The relative primal and dual residuals, each (B, 2): of t with any bounds, and of r."""

    def both(old: Tensor, new: Tensor, auxiliary: Tensor, multiplier: Tensor, beta: Tensor) -> Tensor:
        return torch.stack([_relative(new - auxiliary, new), _relative(beta * (new - old), multiplier)])

    fields = *map(problem.system.differences, (before.u, after.u)), after.t.auxiliary, after.t.multiplier
    old, new, auxiliary, multiplier = (each.movedim(0, 1).flatten(1) for each in fields)
    of_t = both(old, new, auxiliary, multiplier, penalties.beta_t)
    for v in after.v:
        of_t[0] = torch.maximum(of_t[0], _relative(after.u - v.auxiliary, after.u))
    of_r = both(before.residual, after.residual, after.r.auxiliary, after.r.multiplier, penalties.beta_r)
    primal, dual = torch.stack([of_t, of_r], 2)
    return primal, dual


def _value(problem: Problem, regulariser: Regulariser, state: State | Estimate, mu: Tensor | None) -> Tensor:
    """The regulariser, plus the data term unless that is a constraint, which has no mu."""
    value = regulariser.fields.penalty(problem.system.differences(state.u).movedim(0, 2)).flatten(1).sum(1)
    value = value / regulariser.log_unit.exp().flatten()
    return value if mu is None else value + torch.where(mu > 0, mu * problem.data.cost(state.residual), 0)[:, 0]


def objective_within_bounds(problem: Problem, regulariser: Regulariser, u: Tensor, mu: Tensor) -> Tensor:
    return _value(problem, regulariser, problem.system.at(problem.project(u)), mu)


def _improves(problem: Problem, regulariser: Regulariser, start: State, state: State) -> bool:
    """Whether any objective is clearly lower than at the start, both with the present mu."""
    before, after = (objective_within_bounds(problem, regulariser, each.u, state.mu) for each in (start, state))
    return bool((after < (1 - LEAST_GAIN) * before).any())


def _balanced(layer: Layer, primal: Tensor, dual: Tensor, may_change: Tensor) -> Layer:
    """The layer with betas that bring each split's two residuals nearer to each other (Boyd et al., 2011, 3.4.1)."""
    of_t, of_r = (((primal + 1e-12) / (dual + 1e-12)).sqrt().clamp(0.5, 2) ** may_change).split(1, dim=1)
    own = layer.penalties
    return layer._replace(penalties=own._replace(beta_t=of_t * own.beta_t, beta_r=of_r * own.beta_r))


def _descent(stop: Stop, ends_early: bool) -> int:
    """The iterations before the betas change."""
    if stop.differentiable:  # its backward pass needs balanced betas, however soon the image settles
        return 0
    # What a given image holds in the null space must have time to fade.
    is_from_image = stop.is_warm and not stop.earlier_iterations
    return SHORT_DESCENT if ends_early and not is_from_image else DESCENT


def converge(
    problem: Problem, regulariser: Regulariser, shrinkage: Shrinkage, state: State, layers: Sequence[Layer], stop: Stop
) -> tuple[State, int, bool, list[Progress], Penalties]:
    """Take the layers in turn, then repeat the last until each item has stopped. The last penalties are returned too.

    An item stops when ``|u_k - u_(k-1)| < tolerance |u_(k-1)|`` and its residuals are small: a large
    beta makes the change small long before the solution is reached. For p < 1 fixed betas let gradients
    jump to zero and back for ever, so they grow. That freezes the iterates, and only the constraints can be checked.
    They also grow under a general operator, unless a tighter tolerance asks for the minimiser itself.
    """
    has_default_growth = stop.growth is None
    ends_early = (
        problem.may_end_early and has_default_growth and stop.tolerance >= TOLERANCE and not stop.differentiable
    )
    grows = (regulariser.fields.p.flatten(1).amin(1, keepdim=True) < 1) | ends_early
    factor = 1 + (GROWTH - 1) * grows.to(state.u.dtype)
    factor = factor if stop.growth is None else torch.full_like(state.mu, stop.growth)
    done = torch.zeros(len(state.u), dtype=torch.bool, device=state.u.device)
    history: list[Progress] = []
    # Short searches from scratch would leave an error that keeps the iterates from settling.
    crop, start, repeated = problem.system.crop, state, layers[-1].repeated()
    descent = max(len(layers), _descent(stop, ends_early)) - stop.earlier_iterations
    for iteration in range(1, stop.max_iterations + 1):
        layer = layers[iteration - 1] if iteration <= len(layers) else repeated
        if (beyond := iteration - descent) > 0:
            layer = layer.repeated((factor**beyond).clamp_max(MOST_GROWTH))
        if ends_early and beyond > 0:  # as the moves shrink, one step of conjugate gradients follows them
            problem = problem._replace(system=replace(problem.system, steps=1, extra_steps=0))
        before, state = state, layer.run(problem, shrinkage, state)
        if done.any():
            state = _keep(done, before, state)
        with torch.no_grad():
            change = _relative(crop(state.u - before.u), crop(before.u))
            settled = change < stop.tolerance
            balances = has_default_growth and 0 <= beyond <= BALANCE_FOR and beyond % BALANCE_EVERY == 0
            if stop.record or settled.any() or balances:
                residuals = _residuals(problem, before, state, layer.penalties)
                primal, dual = (each.amax(1) for each in residuals)
                dual_counts = (factor[:, 0] == 1) | (beyond <= 0)
                done = done | settled & (
                    torch.maximum(primal, dual * dual_counts) < RESIDUAL_TOLERANCE * stop.tolerance
                )
            if stop.record:
                objective = _value(problem, regulariser, state, layer.penalties.mu)
                history.append(Progress(objective, change, primal, dual, state.mu[:, 0]))
            if stop.is_warm and iteration == TRIAL < descent and not _improves(problem, regulariser, start, state):
                descent = TRIAL
        if done.all():
            break
        if balances:
            repeated = _balanced(repeated, *residuals, ~grows & ~done[:, None])
    return state, iteration, bool(done.all()), history, layer.penalties


def _keep(done: Tensor, before: State, after: State) -> State:
    def kept(old: Tensor, new: Tensor) -> Tensor:  # differences have a further axis in front
        return torch.where(done.view(-1, *[1] * (min(old.dim(), before.u.dim()) - 1)), old, new)

    return tree_map(kept, before, after)
