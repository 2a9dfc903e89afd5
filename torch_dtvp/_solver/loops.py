"""The two ways to repeat the ADMM step: a fixed number of layers, or until it has converged."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.checkpoint import checkpoint

from .admm import Objective, Split, State, step

SEGMENT = 10  # layers between two checkpoints
RESIDUAL_TOLERANCE = 300  # times that of the change

Betas = tuple[Tensor, Tensor]


def unroll(objective: Objective, state: State, betas: Sequence[Betas], recompute: bool) -> State:
    """One step for each pair of betas. With ``recompute``, backward keeps one state for each segment."""
    if recompute and torch.is_grad_enabled():
        for first in range(0, len(betas), SEGMENT):
            state = checkpoint(
                unroll, objective, state, betas[first : first + SEGMENT], False, use_reentrant=False
            )
        return state
    for beta_t, beta_r in betas:
        state = step(objective, state, beta_t, beta_r)
    return state


class Stop(NamedTuple):
    tolerance: float
    max_iterations: int
    record: bool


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


def _residuals(before: State, after: State, betas: Betas) -> tuple[Tensor, Tensor]:
    def worst(old: Split, new: Split, beta: Tensor) -> Tensor:
        primal = _relative(new.value - new.copy, new.value)
        return torch.stack([primal, _relative(beta * (new.value - old.value), new.multiplier)])

    primal, dual = torch.maximum(worst(before.t, after.t, betas[0]), worst(before.r, after.r, betas[1]))
    return primal, dual


def _value(objective: Objective, state: State) -> Tensor:
    """The regulariser, plus the data term unless that is a constraint."""
    field = state.t.value.view(*state.u.shape[:2], 2, *state.u.shape[2:])
    value = objective.fields.penalty(field).flatten(1).sum(1)
    if objective.radius is None:
        return value + (state.mu * objective.problem.data.cost(state.r.value))[:, 0]
    return value


def converge(
    objective: Objective, state: State, betas: Sequence[Betas], stop: Stop
) -> tuple[State, int, bool, list[Progress]]:
    """Take the betas in turn, then repeat the last pair until each item has stopped.

    An item stops when ``|u_k - u_(k-1)| < tolerance |u_(k-1)|`` and its residuals are small: a large
    beta makes the change small long before the solution is reached.
    """
    done = torch.zeros(len(state.u), dtype=torch.bool, device=state.u.device)
    history: list[Progress] = []
    inside = ..., *map(slice, objective.problem.extent)
    for iteration in range(1, stop.max_iterations + 1):
        pair = betas[min(iteration, len(betas)) - 1]
        before, state = state, step(objective, state, *pair)
        if done.any():
            state = _keep(done, before, state)
        with torch.no_grad():
            change = _relative(state.u[inside] - before.u[inside], before.u[inside])
            settled = change < stop.tolerance
            if stop.record or settled.any():
                primal, dual = _residuals(before, state, pair)
                done = done | settled & (torch.maximum(primal, dual) < RESIDUAL_TOLERANCE * stop.tolerance)
            if stop.record:
                history.append(Progress(_value(objective, state), change, primal, dual, state.mu[:, 0]))
        if done.all():
            break
    return state, iteration, bool(done.all()), history


def _keep(done: Tensor, before: State, after: State) -> State:
    return tree_map(
        lambda old, new: torch.where(done.view(-1, *[1] * (old.dim() - 1)), old, new), before, after
    )
