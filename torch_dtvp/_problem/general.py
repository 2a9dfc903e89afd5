"""The forward model of any linear operator. Its problem is free of the operator's scale and of the data's unit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from .._admm.discrepancy import operator_radius
from .._admm.operator_system import OperatorSystem
from .._admm.pilot import fit_operator_pilot
from .._admm.problem import Layout, Problem
from .._common import ops
from .._common.checks import warn_ignored
from .._common.execution import full_precision
from .._maps.estimators import Fitted, Likelihood, MapEstimator
from .._maps.posterior import PosteriorFitted
from .._maps.trivariate import TrivariateFitted
from .._noise.data_terms import DataTerm, Gaussian, Poisson
from .._noise.whitening import Noise
from ..operators._matrix import Matrix
from .observation import ForwardModel, Observation
from .plan import Plan
from .settings import Settings

LEAST_SMOOTHING = 0.1
LEAST_NOISE = 0.01  # relative to the data. With less, a few steps of conjugate gradients cannot keep ADMM stable
GUESSED_NOISE = 0.03  # relative to the data. With mu given and no sigma, it only scales the pilot and the betas
BOUND_PENALTY = 0.5
POSTERIOR_ROUNDS = 5
UNEXPLAINED = 2.0  # a residual, in units of the noise


@dataclass(frozen=True, kw_only=True)
class GeneralOperator(ForwardModel):
    """Each item's measurements lie along the last axis of y. A complex one counts as two real ones."""

    system: OperatorSystem  # for y in its own units
    flat: Tensor  # the level of each channel that explains most of the data. The regulariser is blind to it
    centred: Tensor  # what that leaves of the data, (B, N)
    may_be_complex: bool = False  # the image is taken for real, although its measurements are complex

    refusals: ClassVar = {
        "tile": "needs a kernel: leave it out with this operator",
        "linear_light": "needs a picture and a kernel: leave it out with this operator",
        "noise": "needs a picture and a kernel: with an operator, leave outliers out by mask=",
        "mu": "does not serve method='learned' with an operator: pass strength= instead",
    }
    is_convolution = False

    @staticmethod
    def of(matrix: Matrix, y: Tensor, mask: Tensor | None, settings: Settings) -> "GeneralOperator":
        """Probe the operator. y and its mask are (B, N)."""
        colour = settings.channels == "auto" and matrix.shape[1] == 3
        system = OperatorSystem.of(matrix, y, mask, colour, settings.periodic)
        explained, response = (
            ops.weighted_mean(system.adjoint(each), None, 2) for each in (y, system.forward(y.new_ones(matrix.shape)))
        )
        flat = explained * response / (response.square() + 1e-6)  # an operator may be blind to it too
        centred = y * system.mask - system.forward(flat.expand(matrix.shape))
        return GeneralOperator(system=system, flat=flat, centred=centred)

    def layout(self, observation: Observation, settings: Settings) -> Layout:
        return Layout(self.flat.shape[1], self.system.grid.colour)  # the operator may mix the channels

    def estimator(
        self, observation: Observation, settings: Settings, adjust: Callable[[Likelihood], Likelihood]
    ) -> tuple[MapEstimator, int]:
        preset, sets_strength = settings.preset, observation.strength.tau is None
        if preset.posterior is not None:
            return PosteriorFitted(adjust(preset.posterior), sets_strength), POSTERIOR_ROUNDS
        if preset.likelihood is not None:
            return Fitted(adjust(preset.likelihood)), preset.rounds
        return TrivariateFitted(sets_strength, settings.channels == "separate", settings.detach_maps), preset.rounds

    def _mean(self, rows: Tensor) -> Tensor:
        """The mean over the measurements that count, with the axes of the image."""
        return ops.weighted_mean(rows, self.system.mask).view_as(self.flat[:, :1])

    def _root_mean_square(self, rows: Tensor) -> Tensor:
        largest = rows.detach().abs().amax(1, keepdim=True) + 1e-30
        return largest.view_as(self.flat[:, :1]) * ops.safe_sqrt(self._mean((rows / largest).square()))

    def measure_noise(self, observation: Observation, plan: Plan) -> Noise:
        y, photons, scale = observation.y.flatten(1), plan.photons, self.system.scale.view_as(self.flat[:, :1])
        contrast = self._root_mean_square(self.centred) + 1e-4 * self._root_mean_square(y) + 1e-25
        sigma = GUESSED_NOISE * contrast if observation.sigma is None else observation.sigma
        if photons is not None:
            sigma = photons.sigma(photons.light(self._mean(y), photons.black_level))
        unit = plan.noise_multiplier * torch.maximum(sigma, LEAST_NOISE * contrast) * scale
        return Noise.white(self.system.to_channels(self.flat) * scale, unit, sigma, unit)

    def problem(self, observation: Observation, noise: Noise, plan: Plan, pilot_weights: Tensor | None) -> Problem:
        y, photons, unit, strength = observation.y.flatten(1), plan.photons, noise.scales, observation.strength
        level, sigma = unit.flatten(1) / self.system.scale, noise.sigma.flatten(1)
        multiplier, count = plan.noise_multiplier.flatten(1), self.system.mask.sum(1, keepdim=True)
        # The network meets each channel at the noise's own level.
        system = replace(self.system, observed=self.centred / level)
        system, pilot = fit_operator_pilot(system, pilot_weights, equalise=not plan.has_network)

        tau: Tensor | float | None = plan.settings.preset.tau
        if strength.tau is not None:  # it refers to the given sigma, even if the level has been raised above that
            tau = strength.tau * (multiplier * sigma / level).clamp_min(1e-3)
        term: DataTerm = Gaussian(None)
        if photons is not None and plan.law == "poisson":
            counts = ((y - photons.black_level) * system.mask).clamp_min(0)
            term = Poisson(None, counts / level, sigma.square() / photons.gain / level)
        u, residual = pilot.estimate
        span = (u.flatten(1).amax(1) - u.flatten(1).amin(1)).clamp_min(1).view_as(unit)
        return Problem(
            system=system,
            pilot=pilot,
            data=term,
            radius=operator_radius(residual, count, pilot.freedom.flatten(1) * u[0].numel(), tau, multiplier),
            least_smoothing=LEAST_SMOOTHING,
            noise=noise,
            layout=plan.layout,
            unit=unit,
            mu_unit=(level if photons is None else level / sigma).square().view_as(unit),
            span=span,
        ).within(observation.bounds, BOUND_PENALTY)

    def with_margin(self, problem: Problem, u: Tensor, settings: Settings) -> Tensor:
        warn_ignored("margin=True", "only a kernel's result has a margin")
        return problem.result(u)

    @torch.no_grad()
    def misfit(self, observation: Observation, problem: Problem, u: Tensor) -> str | None:
        # The operator is asked again, since the iterations' own residual holds only if it is linear.
        with full_precision(u.device):
            energy = self._mean(problem.system.at(u).residual.square())
        factor, mu, tau = observation.strength
        factor = torch.as_tensor(factor).to(energy)
        allowed = UNEXPLAINED * torch.maximum(factor, 1 / factor).sqrt().clamp_min(tau or 1)
        misfit = energy.sqrt().nan_to_num(math.inf)
        if (misfit < allowed).all() or (mu is not None and (energy <= self._mean(problem.system.observed**2)).all()):
            return None
        return (
            f"the result misses the measurements by {float(misfit.max()):.3g} times the noise, so it cannot be "
            "trusted. Check that the operator and its adjoint are right, and that the noise is not above sigma."
            + " If the image is complex, give the operator dtype=torch.complex64."
            * self.may_be_complex
        )
