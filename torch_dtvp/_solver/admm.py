"""One iteration of ADMM for ``min R(t) + mu cost(r)`` subject to ``t = D u`` and ``r = K u - g``."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.fusion import Fusable
from .._ground.maps import Fields
from .._ground.prox import prox
from .problem import Problem


class Split(NamedTuple):
    """A constraint ``copy = value``, with its multiplier. Each is a (B, N) matrix."""

    value: Tensor  # D u, or K u - g
    copy: Tensor  # t, or r
    multiplier: Tensor


class State(NamedTuple):
    u: Tensor
    t: Split
    r: Split
    mu: Tensor  # (B, 1)


class Layer(NamedTuple):
    """One iteration's parameters, each (B, 1)."""

    beta_t: Tensor
    beta_r: Tensor
    mu: Tensor | None  # None: from the discrepancy principle


class Objective(NamedTuple):
    """What stays fixed during a round of iterations."""

    problem: Problem
    fields: Fields
    log_strength: Tensor  # log(weight p)
    radius: Tensor  # of the discrepancy ball
    relaxation: float
    newton_steps: int
    compiled: bool


def start(problem: Problem, spectrum: Tensor, at_pilot: bool) -> State:
    """The state at a given image. The pilot's multipliers are known, which saves many iterations."""
    u = ops.from_spectrum(spectrum, problem.grid.shape)
    t, r = ops.gradient(u).flatten(1), problem.predict(spectrum)
    mu = problem.smoothing.flatten(1).reciprocal()
    if not at_pilot:
        return State(u, Split(t, t, torch.zeros_like(t)), Split(r, r, torch.zeros_like(r)), mu)
    force = mu * r if problem.data.seen is None else mu * r * problem.data.seen
    return State(u, Split(t, t, t), Split(r, r, force), mu)


@Fusable
def _prox_argument(value: Tensor, copy: Tensor, multiplier: Tensor, beta: Tensor, relaxation: Tensor) -> Tensor:
    return torch.addcmul(torch.lerp(copy, value, relaxation), multiplier, beta.reciprocal())


@Fusable
def _multiplier_and_pull(argument: Tensor, copy: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
    multiplier = beta * (argument - copy)
    return multiplier, beta * copy - multiplier


_gradient, _gradient_adjoint = Fusable(ops.gradient), Fusable(ops.gradient_adjoint)


def step(objective: Objective, state: State, layer: Layer) -> State:
    """Update the copies, their multipliers and then the image.

    With ``q = D u + rho_t / beta_t`` and ``w = K u - g + rho_r / beta_r``, both over-relaxed::

        t = prox of R / beta_t at q               rho_t = beta_t (q - t)
        r = prox of mu cost / beta_r at w         rho_r = beta_r (w - r)
        (beta_t D'D + beta_r K'K) u = D' (beta_t t - rho_t) + K' (beta_r (r + g) - rho_r)
    """
    problem, (p, a, b, _), log_strength, radius, relaxation, newton_steps, compiled = objective
    beta_t, beta_r, mu = layer
    field_shape = *state.u.shape[:2], 2, *state.u.shape[2:]
    over = beta_t.new_full((), relaxation)
    penalty_t, penalty_r = beta_t[..., None, None], beta_r[..., None, None]

    q = _prox_argument(*state.t, beta_t, over, compiled=compiled)
    t = prox(q.view(field_shape), p, a, b, log_strength - penalty_t.log(), newton_steps, compiled).flatten(1)
    rho_t, pull_t = _multiplier_and_pull(q, t, beta_t, compiled=compiled)

    w = _prox_argument(*state.r, beta_r, over, compiled=compiled)
    if mu is None:
        mu = beta_r * problem.data.discrepant_strength(w, radius, state.mu / beta_r)
    r = problem.data.prox(w, mu / beta_r)
    rho_r, pull_r = _multiplier_and_pull(w, r, beta_r, compiled=compiled)

    spectrum = ops.to_spectrum(_gradient_adjoint(pull_t.view(field_shape), compiled=compiled))
    spectrum = spectrum + problem.back_project(torch.addcmul(pull_r, beta_r, problem.observed))
    spectrum = spectrum * torch.addcmul(penalty_t * problem.laplacian, penalty_r, problem.power).reciprocal()
    u = ops.from_spectrum(spectrum, problem.grid.shape)
    differences = _gradient(u, compiled=compiled).flatten(1)
    return State(u, Split(differences, t, rho_t), Split(problem.predict(spectrum), r, rho_r), mu)
