"""One iteration of ADMM for ``min R(t) + mu cost(r)`` subject to ``t = D u`` and ``r = K u - g``."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.data_terms import Gaussian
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
    (along_x, along_y), r = ops.differences(u), problem.predict(spectrum)
    mu = problem.smoothing.flatten(1).reciprocal()
    pairs = (along_x, along_x), (along_y, along_y), (r, problem.data.masked(mu * r))
    x, y, misfit = (Split(copy, multiplier * at_pilot) for copy, multiplier in pairs)
    return State(u, r, x, y, misfit, torch.ones_like(u[:, :1]), mu)


@Fusable
def _update_gradient(
    u: Tensor, x: Split, y: Split, guess: Tensor | None, shrinkage: Shrinkage, beta_t: Tensor, relaxation: float
) -> tuple[Tensor, ...]:
    (p, a, b, log_slope, newton_steps), (along_x, along_y) = shrinkage, ops.differences(u)
    q = x.argument(along_x, beta_t, relaxation), y.argument(along_y, beta_t, relaxation)
    t_x, t_y, root = prox(*q, p, a, b, log_slope - beta_t.log(), guess, newton_steps)
    x, y = Split.after_prox(q[0], t_x, beta_t), Split.after_prox(q[1], t_y, beta_t)
    return ops.differences_adjoint(x.pull(beta_t), y.pull(beta_t)), root, *x, *y


@Fusable
def _update_residual(
    data: Gaussian, g: Tensor, radius: Tensor, residual: Tensor, r: Split, last_mu: Tensor, layer: Layer
) -> tuple[Tensor, ...]:
    _, beta_r, mu, _, relaxation = layer
    w = r.argument(residual, beta_r, relaxation)
    mu = torch.where(mu > 0, mu, beta_r * data.discrepant_strength(w, radius, last_mu / beta_r))
    r = Split.after_prox(w, data.prox(w, mu / beta_r), beta_r)
    return torch.addcmul(r.pull(beta_r), beta_r, g), mu, *r


def _step(problem: Problem, shrinkage: Shrinkage, state: State, layer: Layer) -> State:
    """Update the copies, their multipliers and then the image.

    With ``q = D u + rho_t / beta_t`` and ``w = K u - g + rho_r / beta_r``, both over-relaxed::

        t = prox of R / beta_t at q               rho_t = beta_t (q - t)
        r = prox of mu cost / beta_r at w         rho_r = beta_r (w - r)
        (beta_t D'D + beta_r K'K) u = D' (beta_t t - rho_t) + K' (beta_r (r + g) - rho_r)
    """
    beta_t, beta_r = layer.beta_t[..., None, None], layer.beta_r[..., None, None]
    # The global search is too long for one graph, and fuses its own parts.
    update = _update_gradient.eager if needs_global_search(shrinkage.newton_steps, state.u) else _update_gradient
    guess = state.root if layer.warm else None
    from_t, root, *t = update(state.u, state.x, state.y, guess, shrinkage, beta_t, layer.relaxation)
    from_r, mu, *r = _update_residual(
        problem.data, problem.observed, problem.radius, state.residual, state.r, state.mu, layer._replace(warm=False)
    )
    inverse = torch.addcmul(beta_t * problem.laplacian, beta_r, problem.power).reciprocal()
    spectrum = (ops.to_spectrum(from_t) + problem.back_project(from_r)) * inverse
    u = ops.from_spectrum(spectrum, problem.grid.shape)
    return State(u, problem.predict(spectrum), Split(*t[:2]), Split(*t[2:]), Split(*r), root, mu)


def steps(problem: Problem, shrinkage: Shrinkage, state: State, layers: Sequence[Layer]) -> tuple[State, list[Tensor]]:
    """The state after a step for each layer, and each one's mu."""
    mus = []
    for layer in layers:
        state = _step(problem, shrinkage, state, layer)
        mus.append(state.mu)
    return state, mus
