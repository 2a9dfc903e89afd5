"""Start the last round of a solve near its end: from an image, or from all that an earlier solve has left."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._prox.fields import Fields
from .._prox.trivariate import VolumeFields
from .linear_system import Estimate, dot
from .loops import objective_within_bounds
from .problem import Problem
from .regulariser import Form, Regulariser, Shrinkage
from .splits import Split
from .step import Penalties, State, initial_state, step

Saved = dict[str, Any]  # of tensors and plain values, so that a pickle of it names none of our classes
PROJECTIONS, STIFFNESS = 6, 10.0  # of the multiplier that is estimated from an image; its beta, over the layer's
MARGIN_ROUNDS, MARGIN_STEPS, MARGIN_STIFFNESS = 2, 30, 40.0  # the same of its margin
MARGIN_CURVATURE = 0.1  # the regulariser's usual curvature there, over that beta
FAR = 3.0  # an image whose data term is so many times the usual is no minimiser, and tells no multipliers
# A warm start's objective may be so many times the cold one's; less if growing betas leave little time to recover.
WORSE, WORSE_BEFORE_GROWTH = 2.0, 1.05
SAME_MAPS = 0.1  # the drift of the pilot, in units of the noise, up to which the earlier maps still serve
LOCAL_DRIFT = 20.0  # one pixel may drift so many times as far as their root mean square
SAME_UNIT = 0.2  # the same of the logarithm of the noise level, for the multipliers


def _subgradient(shrinkage: Shrinkage, q: Tensor, beta: Tensor) -> Tensor:
    """The regulariser's subgradient at the prox of q, which is near q for a large beta."""
    return beta * shrinkage.remainder(q, beta, None)[0]


def _data_force(problem: Problem, at: Estimate, shrinkage: Shrinkage, penalties: Penalties) -> tuple[Tensor, Tensor]:
    """The gradient of the data term to the residual, and mu."""
    system, (u, residual), small = problem.system, at, torch.full_like(penalties.beta_r, 1e-2)
    slope, gradient = (residual - problem.data.prox(residual, small)) * (1 + small) / small, system.differences(u)
    if penalties.mu is not None:
        return slope, penalties.mu
    # The discrepancy principle has no mu yet. The two terms balance along u itself, which gives it.
    work = sum(map(dot, _subgradient(shrinkage, gradient, STIFFNESS * penalties.betas(problem).t), gradient))
    usual = problem.pilot.weight.reciprocal()
    balanced = (-work / dot(system.adjoint(slope), u)).nan_to_num(0).clamp(0.1 * usual, 10 * usual)
    return slope, balanced.flatten(1)


def _with_best_margin(problem: Problem, start: Estimate, shrinkage: Shrinkage, penalties: Penalties) -> Estimate:
    """The unknown with the margin that minimises the objective.

    The regulariser is smoothed to its Moreau envelope, and conjugate gradients (Polak and Ribiere) move the margin.
    """
    system, (u, residual), margin = problem.system, start, torch.ones_like(start.u)
    system.crop(margin).zero_()
    if not margin.any():
        return start
    beta = MARGIN_STIFFNESS * penalties.betas(problem).t
    mu = _data_force(problem, start, shrinkage, penalties)[1].view_as(beta)
    preconditioner = (mu * system.power + MARGIN_CURVATURE * beta * system.laplacian + 1e-6).reciprocal()
    direction = last = torch.zeros_like(u)
    trial = last_size = torch.ones_like(beta)
    for _ in range(MARGIN_STEPS):
        q = system.differences(u)
        slopes = _subgradient(shrinkage, q, beta)
        descent = -margin * (system.differences_adjoint(slopes) + mu * system.adjoint(problem.data.masked(residual)))
        preconditioned = margin * ops.from_spectrum(system.grid.spectrum(descent) * preconditioner, system.grid.shape)
        direction = preconditioned + (dot(preconditioned, descent - last) / last_size).clamp_min(0) * direction
        last, last_size = descent, dot(preconditioned, descent) + 1e-20
        # One secant step along the direction, over about the length of the last one.
        change, measured = system.differences(direction), system.forward(direction)
        ahead = _subgradient(shrinkage, q + trial * change, beta)
        curvature = sum(map(dot, ahead - slopes, change)) / trial
        curvature = curvature + mu * dot(measured, problem.data.masked(measured)).view_as(mu)
        length = (dot(descent, direction) / curvature.clamp_min(1e-20)).clamp(-3 * trial, 3 * trial)
        u, residual = u + length * direction, residual + length.flatten(1) * measured
        trial = torch.maximum(length, trial / 4).clamp_min(1e-3)
    return system.at(u)


def _state_at(problem: Problem, image: Tensor, shrinkage: Shrinkage, penalties: Penalties) -> State:
    """The state at an image, with the multipliers that it would have if it were the minimiser.

    Then ``rho_r`` is mu times the data term's gradient, and ``rho_t`` is a subgradient of the regulariser for which
    ``D' rho_t + A' rho_r = 0``. It is found by projecting on those two conditions in turn.
    """
    system, found = problem.system, problem.starting_at(image)
    for _ in range(MARGIN_ROUNDS):  # a better margin gives a better mu
        found = _with_best_margin(problem, found, shrinkage, penalties)
    usual = torch.maximum(problem.data.cost(problem.pilot.estimate.residual), problem.radius.square() / 2)
    if not (problem.data.cost(found.residual) <= FAR * usual).all():
        return initial_state(problem, problem.starting_at(image), is_pilot=False)
    (u, residual), (slope, mu) = found, _data_force(problem, found, shrinkage, penalties)
    gradient, beta = system.differences(u), STIFFNESS * penalties.betas(problem).t
    rho_t, back = _subgradient(shrinkage, gradient, beta), mu.view_as(beta) * system.adjoint(slope)
    inverse = torch.where(system.laplacian > 0, system.laplacian, torch.inf).reciprocal()
    for _ in range(PROJECTIONS):
        excess = system.grid.spectrum(system.differences_adjoint(rho_t) + back)
        moves = system.differences(ops.from_spectrum(excess * inverse, system.grid.shape))
        rho_t = _subgradient(shrinkage, gradient + (rho_t - moves) / beta, beta)
    state = initial_state(problem, found, is_pilot=False)
    return state._replace(t=Split(gradient, rho_t, torch.ones_like(beta)), r=Split(residual, slope, mu), mu=mu)


def save(
    problem: Problem, regulariser: Regulariser, state: State, pilot: Tensor, signature: str | None, iterations: int
) -> Saved:
    """All that a later solve needs. The maps were estimated for that ``pilot``, in the way that ``signature`` names."""
    return {
        "u": state.u.detach(),
        "multipliers": [*state.t.multiplier.detach(), *(split.multiplier.detach() for split in (state.r, *state.v))],
        "mu": state.mu.detach(),
        "unit": problem.unit.detach(),
        "pilot": pilot.detach(),
        "signature": signature,
        "iterations": iterations,
        "fields": [field.detach() for field in regulariser.fields],
        "form": regulariser.form.name,
        "log_unit": regulariser.log_unit.detach(),
        "sets_strength": regulariser.sets_strength,
        "beta_factors": None if regulariser.beta_factors is None else regulariser.beta_factors.detach(),
    }


def saved_regulariser(saved: Saved) -> Regulariser:
    fields = (Fields if len(saved["fields"]) == len(Fields._fields) else VolumeFields)(*saved["fields"])
    return Regulariser(fields, Form[saved["form"]], saved["log_unit"], saved["sets_strength"], saved["beta_factors"])


def _fits(saved: Saved, problem: Problem) -> bool:
    """Whether the saved multipliers are those of a problem of this shape and of about this noise level."""
    (u, residual), count, multipliers = problem.pilot.estimate, len(problem.system.grid.shape), saved["multipliers"]
    if (saved["u"].shape, saved["u"].dtype, saved["u"].device) != (u.shape, u.dtype, u.device):
        return False
    if len(multipliers) != count + 1 + (problem.constraint is not None) or multipliers[count].shape != residual.shape:
        return False
    return bool((saved["unit"] / problem.unit).log().abs().max() < SAME_UNIT)


def _resumed_state(saved: Saved, problem: Problem, image: Tensor, regulariser: Regulariser) -> State:
    """The state at an earlier solve's image, with its margin and its multipliers."""
    (u, residual), factor = problem.starting_at(image, saved["u"]), (saved["log_unit"] - regulariser.log_unit).exp()
    slopes, multipliers = problem.system.differences(u), saved["multipliers"]
    of_r, *of_v = multipliers[len(slopes) :]
    t, r = Split(slopes, torch.stack(multipliers[: len(slopes)]), factor), Split(residual, of_r, factor.flatten(1))
    v = tuple(Split(u, each, factor) for each in of_v)
    return State(u, residual, t, r, v, torch.ones_like(u[:, :1]), saved["mu"] * r.factor)


class WarmStart(NamedTuple):
    """Where the last round of a solve starts."""

    image: Tensor
    saved: Saved | None = None  # by the solve that gave the image, if it fits this problem
    drift: float = math.inf  # of the problem since the saved maps were estimated, if that was done in the same way

    @staticmethod
    def of(image: Tensor, saved: Saved | None, problem: Problem, signature: str | None) -> "WarmStart":
        if saved is None or not _fits(saved, problem):
            return WarmStart(image)
        if signature is None or signature != saved["signature"]:
            return WarmStart(image, saved)
        # The pilot does not show a change of the data's offset or unit, but the image does.
        pairs = (
            (problem.pilot.estimate.u, saved["pilot"]),
            (problem.unknown(image), problem.unknown(problem.result(saved["u"]))),
        )
        moved = [(now - then).detach().flatten(1) for now, then in pairs]
        drifts = (torch.maximum(each.square().mean(1).sqrt(), each.abs().amax(1) / LOCAL_DRIFT) for each in moved)
        return WarmStart(image, saved, max(float(each.max()) for each in drifts))

    def state(
        self, problem: Problem, regulariser: Regulariser, shrinkage: Shrinkage, penalties: Penalties, cold: State
    ) -> State | None:
        """None unless it is about as good as the ``cold`` state. From a far worse one ADMM may never find its way."""
        may_grow = problem.may_end_early or regulariser.fields.p.min() < 1
        allowed = WORSE_BEFORE_GROWTH if may_grow else WORSE

        def is_as_good(state: State) -> bool:
            # Wrong multipliers show only after a step.
            ahead = step(problem, shrinkage, state, penalties._replace(warm=False, overwrite=False))
            images = cold.u, state.u, ahead.u
            limit, *values = (objective_within_bounds(problem, regulariser, u, ahead.mu) for u in images)
            return bool((torch.maximum(*values) <= allowed * limit).all())

        if self.saved is not None:
            state = _resumed_state(self.saved, problem, self.image, regulariser)
            if self.drift < SAME_MAPS or is_as_good(state):
                return state
        state = _state_at(problem, self.image, shrinkage, penalties)
        return state if is_as_good(state) else None
