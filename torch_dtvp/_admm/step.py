"""One iteration of ADMM for ``min R(t) + mu cost(r)`` subject to ``t = D u`` and ``r = A u - g``."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._execution import compiled_if_asked, native_loops
from .._noise.data_terms import Gaussian, Poisson
from .._prox.function import GLOBAL_SEARCH
from .._prox.trivariate import QUADRATIC
from .problem import LowerBound, Problem
from .regulariser import Shrinkage


class Split(NamedTuple):
    """The auxiliary variable that a constraint ties to ``D u`` or to ``A u - g``, and the constraint's multiplier."""

    auxiliary: Tensor
    multiplier: Tensor

    def prox_argument(self, value: Tensor, beta: Tensor, relaxation: float) -> Tensor:
        return torch.addcmul(torch.lerp(self.auxiliary, value, relaxation), self.multiplier, beta.reciprocal())

    @staticmethod
    def after_prox(argument: Tensor, auxiliary: Tensor, beta: Tensor) -> "Split":
        return Split(auxiliary, beta * (argument - auxiliary))

    def right_hand_side(self, beta: Tensor) -> Tensor:
        return beta * self.auxiliary - self.multiplier


class State(NamedTuple):
    u: Tensor
    residual: Tensor  # A u - g, (B, N)
    t: tuple[Split, ...]  # one for each axis, x first, shaped like u
    r: Split
    root: Tensor  # of the last prox, shaped like a map
    mu: Tensor  # (B, 1)
    v: tuple[Split, ...] = ()  # of ``v = u``, if the problem has a lower bound


class Penalties(NamedTuple):
    """One iteration's parameters, each (B, 1)."""

    beta_t: Tensor
    beta_r: Tensor
    mu: Tensor  # zero: from the discrepancy principle
    warm: bool  # the prox goes on from the last root
    relaxation: float
    overwrite: bool = False  # nobody will read the last state again


def initial_state(problem: Problem, u: Tensor, residual: Tensor, is_pilot: bool) -> State:
    """The pilot's multipliers are known, which saves many iterations. Those of any other image start at zero."""
    mu = problem.pilot.weight.flatten(1).reciprocal()
    t = tuple(Split(part, part * is_pilot) for part in problem.differences(u))
    r = Split(residual, problem.data.masked(mu * residual) * is_pilot)
    v = () if problem.bound is None else (Split(u, torch.zeros_like(u)),)
    return State(u, residual, t, r, torch.ones_like(u[:, :1]), mu, v)


def _update_t(
    u: Tensor,
    t: tuple[Split, ...],
    interior: tuple[Tensor, ...] | None,
    guess: Tensor | None,
    shrinkage: Shrinkage,
    beta_t: Tensor,
    relaxation: float,
    overwrite: bool = False,
) -> tuple[Tensor, ...]:
    """Its part of the right-hand side, the prox's root, and each new split's two tensors."""
    p, anisotropy, log_slope, steps = shrinkage
    splits, maps = [tensor for split in t for tensor in split], (p, *anisotropy, log_slope)
    if steps == QUADRATIC and (native := native_loops(u, beta_t, *splits, *maps)):
        return native.update_volume_t(u, beta_t, splits, maps, relaxation, overwrite)
    has_loops = len(t) == 2 and interior is None and steps != GLOBAL_SEARCH
    if has_loops and (native := native_loops(u, beta_t, *splits, *maps, has_backward=True)):

        def definition(guess: Tensor | None, u: Tensor, beta: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
            own = Shrinkage(rest[4], rest[5:7], rest[7], steps)
            return _update_t(u, (Split(*rest[:2]), Split(*rest[2:4])), None, guess, own, beta, relaxation)

        return native.update_t(definition, guess, relaxation, steps, u, beta_t, *splits, *maps)
    gradient = ops.within(ops.differences(u), interior)
    q = [split.prox_argument(part, beta_t, relaxation) for split, part in zip(t, gradient, strict=True)]
    shrunk, root = shrinkage.prox(q, beta_t, guess)
    t = tuple(Split.after_prox(*pair, beta_t) for pair in zip(q, shrunk, strict=True))
    from_t = ops.differences_adjoint(*ops.within([split.right_hand_side(beta_t) for split in t], interior))
    return from_t, root, *(tensor for split in t for tensor in split)


def _update_r(
    data: Gaussian, g: Tensor, radius: Tensor, residual: Tensor, r: Split, last_mu: Tensor, penalties: Penalties
) -> tuple[Tensor, ...]:
    """Its part of the right-hand side, mu, and the new split."""
    beta_r, mu, relaxation = penalties.beta_r, penalties.mu, penalties.relaxation
    native = native_loops(residual, *r, g, *vars(data).values(), radius, beta_r, mu)
    if native and (type(data) is Gaussian or (type(data) is Poisson and (mu > 0).all())):
        return native.update_r([residual, *r], g, radius, beta_r, mu, relaxation, **vars(data))
    w = r.prox_argument(residual, beta_r, relaxation)
    mu = torch.where(mu > 0, mu, beta_r * data.discrepant_strength(w, radius, last_mu / beta_r))
    r = Split.after_prox(w, data.prox(w, mu / beta_r), beta_r)
    return torch.addcmul(r.right_hand_side(beta_r), beta_r, g), mu, *r


def _update_v(
    u: Tensor, v: Split, bound: LowerBound, from_t: Tensor, beta_t: Tensor, relaxation: float
) -> tuple[Tensor, tuple[Split]]:
    """``from_t`` with its part of the right-hand side, and the new split."""
    beta = bound.penalty * beta_t
    if native := native_loops(u, *v, from_t, bound.least, beta):
        from_t, *new = native.update_v(u, v, bound.least, from_t, beta, relaxation)
        return from_t, (Split(*new),)
    argument = v.prox_argument(u, beta, relaxation)
    v = Split.after_prox(argument, torch.maximum(argument, bound.least), beta)
    return from_t + v.right_hand_side(beta), (v,)


def step(problem: Problem, shrinkage: Shrinkage, state: State, penalties: Penalties) -> State:
    """Update the auxiliary variables, their multipliers and then the image.

    With ``q = D u + rho_t / beta_t`` and ``w = A u - g + rho_r / beta_r``, both over-relaxed::

        t = prox of R / beta_t at q               rho_t = beta_t (q - t)
        r = prox of mu cost / beta_r at w         rho_r = beta_r (w - r)
        (beta_t D'D + beta_r A'A) u = D' (beta_t t - rho_t) + A' (beta_r (r + g) - rho_r)

    A lower bound on u adds a third split, ``v = u``, whose prox is a projection.
    How the last line is solved is up to ``problem.system``.
    """
    system = problem.system
    beta_t, beta_r = (beta.view(-1, *[1] * (state.u.dim() - 1)) for beta in (penalties.beta_t, penalties.beta_r))
    update_t, update_r = (compiled_if_asked(function, state.u) for function in (_update_t, _update_r))
    guess = state.root if penalties.warm else None
    from_t, root, *t = update_t(
        state.u, state.t, system.interior, guess, shrinkage, beta_t, penalties.relaxation, penalties.overwrite
    )
    from_r, mu, *r = update_r(
        problem.data, system.observed, problem.radius, state.residual, state.r, state.mu, penalties
    )
    v: tuple[Split, ...] = ()
    if problem.bound is not None:
        from_t, v = _update_v(state.u, state.v[0], problem.bound, from_t, beta_t, penalties.relaxation)
    u, residual = system.solve((state.u, state.residual), from_t, from_r, beta_t, beta_r)
    return State(
        u, residual, tuple(Split(*t[first : first + 2]) for first in range(0, len(t), 2)), Split(*r), root, mu, v
    )
