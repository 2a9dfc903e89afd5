"""One iteration of ADMM for ``min R(t) + mu cost(r)`` subject to ``t = D u`` and ``r = K u - g``."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.fusion import Fusable
from .._ground.prox import needs_global_search, prox
from .problem import Problem


class Split(NamedTuple):
    """The variable that a constraint ties to ``D u`` or to ``K u - g``, and the constraint's multiplier."""

    copy: Tensor
    multiplier: Tensor

    def argument(self, value: Tensor, beta: Tensor, relaxation: float) -> Tensor:
        return torch.addcmul(torch.lerp(self.copy, value, relaxation), self.multiplier, beta.reciprocal())

    @staticmethod
    def after_prox(argument: Tensor, copy: Tensor, beta: Tensor) -> "Split":
        return Split(copy, beta * (argument - copy))

    def pull(self, beta: Tensor) -> Tensor:
        return beta * self.copy - self.multiplier


class State(NamedTuple):
    u: Tensor
    residual: Tensor  # K u - g, (B, N)
    x: Split  # the two components of t, each shaped like u
    y: Split
    r: Split
    root: Tensor  # of the last prox, (B, 1, H, W)
    mu: Tensor  # (B, 1)


class Layer(NamedTuple):
    """One iteration's parameters, each (B, 1)."""

    beta_t: Tensor
    beta_r: Tensor
    mu: Tensor  # zero: from the discrepancy principle. One compilation then serves both cases
    warm: bool  # the prox goes on from the last root
    relaxation: float


class Shrinkage(NamedTuple):
    """The regulariser as its prox takes it: dense maps, and the logarithm of ``weight p``."""

    p: Tensor
    a: Tensor
    b: Tensor
    log_slope: Tensor
    newton_steps: int


def start(problem: Problem, at_pilot: bool) -> State:
    """The state at the pilot, whose known multipliers save many iterations, or else at the observation."""
    spectrum = problem.pilot() if at_pilot else problem.spectrum / problem.gains
    u = ops.from_spectrum(spectrum, problem.grid.shape)
    (along_x, along_y), r = ops.differences(u), problem.predict(ops.Parts.of(spectrum))
    mu = problem.smoothing.flatten(1).reciprocal()
    pairs = (along_x, along_x), (along_y, along_y), (r, problem.data.masked(mu * r))
    x, y, misfit = (Split(copy, multiplier * at_pilot) for copy, multiplier in pairs)
    return State(u, r, x, y, misfit, torch.ones_like(u[:, :1]), mu)


@Fusable
def _step(problem: Problem, shrinkage: Shrinkage, state: State, layer: Layer) -> State:
    """Update the copies, their multipliers and then the image.

    With ``q = D u + rho_t / beta_t`` and ``w = K u - g + rho_r / beta_r``, both over-relaxed::

        t = prox of R / beta_t at q               rho_t = beta_t (q - t)
        r = prox of mu cost / beta_r at w         rho_r = beta_r (w - r)
        (beta_t D'D + beta_r K'K) u = D' (beta_t t - rho_t) + K' (beta_r (r + g) - rho_r)
    """
    p, a, b, log_slope, newton_steps = shrinkage
    beta_t, beta_r, mu, warm, relaxation = layer
    penalty_t, penalty_r = beta_t[..., None, None], beta_r[..., None, None]

    along_x, along_y = ops.differences(state.u)
    q = state.x.argument(along_x, penalty_t, relaxation), state.y.argument(along_y, penalty_t, relaxation)
    guess = state.root if warm else None
    t_x, t_y, root = prox(*q, p, a, b, log_slope - penalty_t.log(), guess, newton_steps)
    x, y = Split.after_prox(q[0], t_x, penalty_t), Split.after_prox(q[1], t_y, penalty_t)

    w = state.r.argument(state.residual, beta_r, relaxation)
    mu = torch.where(mu > 0, mu, beta_r * problem.data.discrepant_strength(w, problem.radius, state.mu / beta_r))
    r = Split.after_prox(w, problem.data.prox(w, mu / beta_r), beta_r)

    from_t = ops.Parts.of(ops.to_spectrum(ops.differences_adjoint(x.pull(penalty_t), y.pull(penalty_t))))
    from_r = problem.back_project(torch.addcmul(r.pull(beta_r), beta_r, problem.observed))
    inverse = torch.addcmul(penalty_t * problem.laplacian, penalty_r, problem.power).reciprocal()
    spectrum = from_t.plus(from_r).scaled(inverse)
    return State(ops.from_spectrum(spectrum.joined(), problem.grid.shape), problem.predict(spectrum), x, y, r, root, mu)


def steps(problem: Problem, shrinkage: Shrinkage, state: State, layers: Sequence[Layer]) -> tuple[State, list[Tensor]]:
    """The state after a step for each layer, and each one's mu."""

    def in_turn(
        step: Callable[..., State], problem: Problem, shrinkage: Shrinkage, state: State, *layers: Layer
    ) -> tuple[State, list[Tensor]]:
        mus = []
        for layer in layers:
            state = step(problem, shrinkage, state, layer)
            mus.append(state.mu)
        return state, mus

    if needs_global_search(shrinkage.newton_steps, state.u):  # too long for one graph; its parts fuse by themselves
        return in_turn(_step.eager, problem, shrinkage, state, *layers)
    return _step.drive(in_turn, problem, shrinkage, state, *layers)
