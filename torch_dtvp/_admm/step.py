"""One iteration of ADMM for ``min R(t) + mu cost(r)`` subject to ``t = D u`` and ``r = A u - y``."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.execution import compiled_if_asked
from .linear_system import Betas, Estimate
from .native import update_t
from .problem import Problem
from .regulariser import Shrinkage
from .splits import Split, update_r, update_v


class State(NamedTuple):
    u: Tensor
    residual: Tensor  # A u - y, (B, N)
    t: Split  # shaped like the differences of u
    r: Split
    v: tuple[Split, ...]  # one if the problem has bounds, and else none
    root: Tensor  # of the last prox, shaped like a map
    mu: Tensor  # (B, 1)


class Penalties(NamedTuple):
    """One iteration's parameters, each (B, 1)."""

    beta_t: Tensor
    beta_r: Tensor
    mu: Tensor | None  # None: from the discrepancy principle
    warm: bool  # the prox goes on from the last root
    relaxation: float
    overwrite: bool = False  # nobody will read the last state again
    half_step: bool = False  # for the first step from a given image

    def betas(self, problem: Problem) -> Betas:
        beta_t, beta_r = (beta.view_as(problem.pilot.weight) for beta in (self.beta_t, self.beta_r))
        if problem.constraint is None:
            return Betas(beta_t, beta_r)
        # A projection may mix an image's channels, which therefore share one beta.
        shared = problem.spread(problem.layout.gather(beta_t).mean(1, keepdim=True))
        return Betas(beta_t, beta_r, problem.constraint.penalty * shared / beta_t)


def initial_state(problem: Problem, start: Estimate, is_pilot: bool) -> State:
    """The pilot's multipliers are known, which saves many iterations. Those of any other image start at zero."""
    (u, residual), mu = start, problem.pilot.weight.flatten(1).reciprocal()
    slopes, one = problem.system.differences(u), torch.ones_like(problem.pilot.weight)
    weighted = slopes * (problem.local if problem.pilot.is_weighted and problem.local is not None else 1)
    t, r = Split(slopes, weighted, one * is_pilot), Split(residual, problem.data.masked(residual), mu * is_pilot)
    v = () if problem.constraint is None else (Split(u, torch.zeros_like(u), one),)
    return State(u, residual, t, r, v, torch.ones_like(u[:, :1]), mu)


def step(problem: Problem, shrinkage: Shrinkage, state: State, penalties: Penalties) -> State:
    """Update the auxiliary variables, their multipliers and then the image.

    With ``q = D u + rho_t / beta_t`` and ``w = A u - y + rho_r / beta_r``, both over-relaxed::

        t = prox of R / beta_t at q               rho_t = beta_t (q - t)
        r = prox of mu cost / beta_r at w         rho_r = beta_r (w - r)
        (beta_t D'D + beta_r A'A) u = D' (beta_t t - rho_t) + A' (beta_r (r + y) - rho_r)

    Bounds add a third split, ``v = u``, whose prox is a projection.
    How the last line is solved is up to ``problem.system``.
    """
    (u, residual, t, r, v, root, mu), system, betas = state, problem.system, penalties.betas(problem)
    guess, relaxation = root if penalties.warm else None, penalties.relaxation
    from_t, root, t = update_t(u, t, system.interior, guess, shrinkage, betas.t, relaxation, penalties.overwrite)
    target, mu, r = compiled_if_asked(update_r, u)(
        problem.data, problem.radius, residual, r, penalties.beta_r, penalties.mu, mu, relaxation
    )
    if betas.v is not None:
        from_v, bounded = update_v(problem, u, v[0], betas.v * betas.t, relaxation)
        from_t, v = from_t.addcmul(betas.v, from_v), (bounded,)
    found = system.solve(Estimate(u, residual), from_t, target, betas)
    if penalties.half_step:  # from multipliers of zero, a whole step would go twice as far as the proxes did
        found = Estimate((u + found.u) / 2, (residual + found.residual) / 2)
    return State(*found, t, r, v, root, mu)
