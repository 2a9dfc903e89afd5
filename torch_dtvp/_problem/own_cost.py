"""A user's own cost of the noise, in a solver that works in units of Gaussian noise.

At a prediction p, any cost pulls as a quadratic one would towards ``p - cost'(p) / curvature``: Huber's (1981)
pseudo-observations. They hold no outliers and no bias, and for a quadratic cost they are the data. So the noise level,
the pilot and the discrepancy are measured on them, and ADMM takes the prox of the true cost.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.linear_system import Betas
from .._admm.problem import Problem
from .._common import checks, ops
from .._noise.data_terms import Weighted
from .._noise.models import NoiseModel
from .._noise.newton import with_derivative
from .observation import ForwardModel, Observation
from .solver import Solver

# The smoothing over the pilot's, which is sharp enough to follow outliers; and the most force with which it may flatten
# an edge, over the RMS ``correction``. The first pass removes outliers, and the others bring the edges back.
PASSES = (64.0, 1e6), (16.0, 2.0), (4.0, 1.0)
LEAST_SMOOTHING = 0.1  # times the operator's mean response. The pilot of data with outliers may have next to none
STEPS = 8  # between a smooth image and its pseudo-observations, at each of those
NARROWING = 0.6  # of the stretched cost in each of those steps
REACH = 1.45  # times sigma: the secant of the cost's slope over so far is about its mean curvature under the noise
LEAST_STRENGTH = 1e-2  # of a prox whose step is to tell the slope
LARGEST_SHIFT = 15.0  # of the centre, over the RMS ``correction``. With more, a large mu would fit the outliers again
STRETCH = 1.8  # the cost's scale over the typical residual. Under Gaussian noise alone that scale is about sigma


class _CostArguments(NamedTuple):
    """The cost's arguments, in the user's shape and units. Values come and go laid out like the observation's y."""

    noise: NoiseModel
    observed: Tensor  # with harmless values where none was observed
    sigma: Tensor
    unit: Tensor  # one of y's units in the user's
    shown: Tensor
    precision: Tensor  # in y, relative to the level's

    @staticmethod
    def of(observation: Observation, noise: NoiseModel, level: Tensor) -> "_CostArguments":
        y, one = observation.y, observation.y.new_ones(())
        shape, factors = observation.operator.as_given(y)
        shown, precision = (one if each is None else each for each in (observation.weights(), observation.precision))
        unit, precision = observation.scale / factors.clamp_min(1e-6), precision.clamp_min(1e-12)
        sigma = unit * (level + 1e-6) * precision.rsqrt()
        values = torch.lerp(sigma, unit * y, shown), sigma, unit, shown, precision
        return _CostArguments(noise, *(each.expand_as(y).reshape(shape) for each in values))

    def cost(self, predicted: Tensor) -> Tensor:
        costs = self.noise.cost(predicted, self.observed, self.sigma)
        if not isinstance(costs, Tensor) or costs.shape != predicted.shape:
            found = f"shape {tuple(costs.shape)}" if isinstance(costs, Tensor) else f"a {type(costs).__name__}"
            raise ValueError(
                f"{self.name} returned {found}: return a cost for each measurement, {tuple(predicted.shape)}"
            )
        return costs

    @property
    def name(self) -> str:
        return f"noise={type(self.noise).__name__}(): its cost"

    def slope(self, predicted: Tensor) -> Tensor:
        """``sigma^2 cost'``, which for Gaussian noise is the residual. Outside the cost's domain it is that too."""
        is_valid = self.cost(predicted).isfinite()
        slope = with_derivative(self.cost, torch.where(is_valid, predicted, self.observed))[1]
        return torch.where(is_valid, self.sigma.square() * slope, predicted - self.observed)

    def stretched_slope(self, predicted: Tensor, least_width: Tensor) -> Tensor:
        """The slope of the cost with its scale raised to the typical residual. Its value at the data stays as it is.

        At its own scale, an image that is still many sigmas from the data would take them all for outliers.
        """
        squares = ((predicted - self.observed) / self.sigma).square() + 0.01
        typical = ops.weighted_mean(squares**0.125, self.shown) ** 4  # a power mean, which outliers hardly move
        stretch = torch.maximum(STRETCH * typical, least_width / self.sigma).clamp_min(1)
        nearer = torch.lerp(self.observed, predicted, stretch.reciprocal())
        return torch.lerp(self.slope(self.observed), self.slope(nearer), stretch)

    def curvature(self) -> Tensor:
        """The mean for each item. It is one for Gaussian noise."""
        rise = self.slope(self.observed + REACH * self.sigma) - self.slope(self.observed - REACH * self.sigma)
        return ops.weighted_mean(rise / (2 * REACH * self.sigma), self.shown)

    @torch.no_grad()
    def check(self) -> None:
        start, is_moved = self.observed + self.sigma, ops.pseudo_random(self.observed.shape, 0, self.sigma) > 0
        before, after = self.cost(start), self.cost(start + is_moved * self.sigma)
        remedy = "make it finite near the data, for example by clamping the argument of a logarithm"
        at_data = self.cost(self.observed)
        checks.require(before.isfinite() & at_data.isfinite(), self.name, before + at_data, remedy)
        if not torch.allclose(before[~is_moved], after[~is_moved], rtol=1e-5, atol=0):
            raise ValueError(f"{self.name} is not elementwise: let each cost depend on its own prediction alone")
        if not (self.curvature() > 0).all():
            raise ValueError(f"{self.name} does not curve upwards near the data: return the negative log-likelihood")


@dataclass(frozen=True)
class OwnCost(Weighted):
    """The user's cost of a residual from the pseudo-observations, as a quadratic one whose centre moves."""

    arguments: _CostArguments
    pseudo: Tensor  # laid out like y
    curvature: Tensor | float  # by which the cost is divided
    to_data: Callable[[Tensor], Tensor]  # a residual as a change of y
    to_residual: Callable[[Tensor], Tensor]
    strength_of: Callable[[Tensor], Tensor]  # a strength for each of the solver's items, as one for each value of y
    largest_shift: Tensor | None = None  # the furthest that the centre may move from the pseudo-observations

    @staticmethod
    def of(problem: Problem, operator: ForwardModel, arguments: _CostArguments, pseudo: Tensor) -> "OwnCost":
        def strength_of(strength: Tensor) -> Tensor:
            own = problem.layout.gather(strength.view_as(problem.pilot.weight))
            return (own.mean(1, keepdim=True) if problem.layout.opponent_items else own).expand_as(pseudo)

        mask = torch.ones_like(problem.system.observed) if problem.data.mask is None else problem.data.mask
        maps = partial(operator.to_data, problem), partial(operator.to_residual, problem), strength_of
        weights = problem.data.patch_weights
        return OwnCost(mask, arguments, pseudo, arguments.curvature(), *maps, patch_weights=weights)

    def _predicted(self, r: Tensor) -> Tensor:
        data = self.arguments
        return torch.lerp(data.observed, data.unit * (self.pseudo + self.to_data(r)).view_as(data.unit), data.shown)

    def _as_residual(self, values: Tensor) -> Tensor:
        return self.to_residual((values * self.arguments.shown / self.arguments.unit).view_as(self.pseudo))

    def pseudo_observations(self, r: Tensor, error: Tensor | None = None) -> Tensor:
        """At the image that has that residual, as a residual themselves. The cost's scale is at least ``error``."""
        data, width = self.arguments, r.new_zeros(())
        if error is not None:  # a change of the colour basis would spread it unevenly over the channels
            squares = self.to_data(error.flatten(1).expand_as(r)).square().view_as(data.unit)
            width = data.unit * ops.safe_sqrt(ops.weighted_mean(squares, None))
        return r - self._as_residual(data.stretched_slope(self._predicted(r), width) / self.curvature)

    def correction(self, r: Tensor, error: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What takes a residual to its pseudo-observations, and its mean square for each item."""
        shown = self.mask.clamp_max(1)
        correction = (self.pseudo_observations(r, error) - r) * shown
        return correction, ops.weighted_mean(correction.square(), shown)

    def _centre(self, w: Tensor, strength: Tensor) -> Tensor:
        """That of the quadratic whose prox at w is the cost's."""
        data, value = self.arguments, self._predicted(w)
        pull = self.strength_of(strength.clamp_min(LEAST_STRENGTH)).reshape_as(value) * data.precision
        moved = value - data.noise.prox(value, data.observed, data.sigma, pull * data.sigma.square() / self.curvature)
        centre = w - self._as_residual(moved * (1 + 1 / pull))
        return centre if self.largest_shift is None else centre.clamp(-self.largest_shift, self.largest_shift)

    def prox(self, w: Tensor, strength: Tensor) -> Tensor:
        centre = self._centre(w, strength)
        return centre + super().prox(w - centre, strength)

    def discrepancy_mu(self, w: Tensor, radius: Tensor, previous: Tensor) -> Tensor:
        return super().discrepancy_mu(w - self._centre(w, previous), radius, previous)

    def cost(self, r: Tensor) -> Tensor:
        data = self.arguments
        excess = (data.cost(self._predicted(r)) - data.cost(data.observed)).nan_to_num(0) / self.curvature
        return super().cost(self._as_residual(data.sigma * ops.safe_sqrt(2 * excess.clamp_min(0))))


def under_own_cost(observation: Observation, solver: Solver, problem_of: Callable[[Observation], Problem]) -> Problem:
    """The problem of the pseudo-observations, with the true cost as its data term."""

    def with_cost(problem: Problem, pseudo: Tensor) -> OwnCost:
        arguments = _CostArguments.of(observation, solver.settings.noise, problem.noise.sigma)
        if pseudo is observation.y and (solver.allow_host_sync or checks.is_eager_cpu(pseudo)):
            arguments.check()
        return OwnCost.of(problem, observation.operator, arguments, pseudo)

    pseudo, problem = observation.y, problem_of(observation)
    for factor, force in PASSES:
        system, estimate, term = problem.system, problem.pilot.estimate, with_cost(problem, pseudo)
        weight = factor * (problem.pilot.weight + LEAST_SMOOTHING * system.grid.mean(system.power))
        betas = Betas(weight, torch.ones_like(weight))
        # After the first pass the image holds no outliers, and may be off by as much as its contrast.
        error = None if pseudo is observation.y else ops.mean_absolute_deviation(estimate.u)
        for step in range(STEPS):
            narrowed = None if error is None else error * NARROWING**step
            correction, mean_square = term.correction(estimate.residual, narrowed)
            threshold = force * (mean_square.view_as(weight) + 1e-6).sqrt()
            slopes = weight * system.differences(estimate.u)
            edges = slopes * (1 - threshold / torch.maximum(slopes.square().sum(0), threshold.square()).sqrt())
            from_edges = system.differences_adjoint(edges) / weight
            estimate = system.solve(estimate, from_edges, estimate.residual + correction, betas)
        change = term.to_data(term.pseudo_observations(estimate.residual))
        pseudo = pseudo + (change if observation.mask is None else change * observation.mask)
        problem = problem_of(observation.with_data(pseudo))
    term = with_cost(problem, pseudo)
    if not observation.strength.has_explicit_mu_or_tau:
        _, mean_square = term.correction(problem.pilot.estimate.residual)
        term = replace(term, largest_shift=LARGEST_SHIFT * (mean_square + 1).sqrt())
    # A given mu weighs the cost as it stands. Any other strength is meant for Gaussian noise.
    return problem._replace(data=term if observation.strength.mu is None else replace(term, curvature=1.0))
