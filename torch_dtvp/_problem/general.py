"""The forward model of any linear operator. Its problem is free of the operator's scale and of the data's unit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._admm.cross_validation import Residuals, cross_validate
from .._admm.discrepancy import FAINT_NOISE, weighted_radius
from .._admm.linear_system import dot
from .._admm.operator_system import LEAKY, OperatorSystem
from .._admm.pilot import fit_operator_pilot, from_empty_ground
from .._admm.problem import Layout, Problem
from .._common import ops
from .._common.execution import full_precision
from .._noise.data_terms import Gaussian
from .._noise.models import Impulse, NoiseModel, data_term
from .._noise.whitening import Noise
from ..operators._matrix import Matrix
from .observation import ForwardModel, Observation
from .settings import Settings
from .solver import PILOT_STEPS, Solver

LEAST_SMOOTHING = 0.1
CONDITION = 800.0  # the strongest response over beta_t / beta_r, beyond which a few steps do not solve the linear step
LEAST_NOISE = 0.01  # relative to the data. With less, a few steps of conjugate gradients cannot keep ADMM stable
GUESSED_NOISE = 0.03  # relative to the data. With mu given and no sigma, it only scales the pilot and the betas
BOUND_PENALTY, LEAKY_BOUND_PENALTY = 0.25, 0.75  # the second is added where the linear step is badly conditioned
FLAT_STEPS, BLIND = 3, 1e-4  # an operator whose response to a flat image is weaker than this is taken to have none
EXTRA_STEPS = 4  # of conjugate gradients in the linear step, for as long as they gain
UNEXPLAINED = 2.0  # a residual, in units of the noise


def _flat_image(system: OperatorSystem) -> Tensor:
    """The levels of the channels that best explain the data. What the operator cannot tell apart stays at zero."""
    residual, solver = system.observed * system.mask, ops.ConjugateGradients(dot)
    size = residual.detach().abs().amax(1, keepdim=True) + 1e-30
    flat, residual = size.new_zeros(()), residual / size
    for _ in range(min(system.matrix.shape[1], FLAT_STEPS)):
        descent = ops.weighted_mean(system.adjoint(residual), None, 2)
        direction = solver.direction(descent, descent)
        measured = system.forward(direction.expand(system.matrix.shape))
        curvature = dot(measured, measured).view_as(descent[:, :1]) / math.prod(system.grid.shape)
        length = solver.step_length(curvature + BLIND * dot(direction, direction))
        flat, residual = flat + length * direction, residual - length.flatten(1) * measured
    return flat * size.view_as(length)


@dataclass(frozen=True, kw_only=True)
class GeneralOperator(ForwardModel):
    """Each item's measurements lie along the last axis of y. A complex one counts as two real ones."""

    system: OperatorSystem  # for the observation's y
    flat: Tensor  # the level of each channel that explains most of the data. The regulariser is blind to it
    centred: Tensor  # what that leaves of the data, (B, N)
    has_complex_data: bool = False
    measurement_shape: Sequence[int] = ()  # as the user has it, with an axis of two for complex ones
    row_factors: Tensor | None = None  # from a map of sigma. They are part of A and of y

    @staticmethod
    def of(matrix: Matrix, mask: Tensor, settings: Settings, **details: Any) -> "GeneralOperator":
        """Probe the operator, under a mask of (B, N). It serves once ``for_data`` has given it the data."""
        colour, blank = settings.channels == "auto" and matrix.shape[1] == 3, torch.zeros_like(mask)
        system = OperatorSystem.of(matrix, blank, mask, colour, settings.periodic)
        options: dict[str, Any] = {"periodic": settings.periodic, "channels": settings.channels}
        return GeneralOperator(system=system, flat=blank, centred=blank, **options, **details)

    def probed(self, matrix: Matrix, mask: Tensor) -> "GeneralOperator":
        """The operator with another matrix or mask. It needs ``for_data`` again."""
        return replace(self, system=OperatorSystem.of(matrix, 0 * mask, mask, self.system.grid.colour, self.periodic))

    def for_data(self, y: Tensor) -> "GeneralOperator":
        flat = _flat_image(system := replace(self.system, observed=y.flatten(1)))
        centred = system.observed * system.mask - system.forward(flat.expand(system.matrix.shape))
        return replace(self, system=system, flat=flat, centred=centred)

    def has_data_term(self, noise: NoiseModel) -> bool:
        return noise._is_built_in and not isinstance(noise, Impulse)  # only in a picture do impulses show at once

    def layout(self, observation: Observation, solver: Solver) -> Layout:
        return Layout(self.flat.shape[1], self.system.grid.colour)  # the operator may mix the channels

    def as_given(self, y: Tensor) -> tuple[Sequence[int], Tensor]:
        return self.measurement_shape, y.new_ones(()) if self.row_factors is None else self.row_factors.view_as(y)

    def _level(self, noise: Noise) -> Tensor:
        """One unit of the residual, in those of y."""
        return noise.scales.flatten(1) / self.system.scale

    def to_data(self, problem: Problem, residual: Tensor) -> Tensor:
        return (residual * self._level(problem.noise)).view(*self.flat[:, :1].shape[:-1], -1)

    def to_residual(self, problem: Problem, change: Tensor) -> Tensor:
        return change.flatten(1) / self._level(problem.noise) * self.system.mask

    def _mean(self, rows: Tensor) -> Tensor:
        """The mean over the measurements that count, with the axes of the image."""
        return ops.weighted_mean(rows, self.system.mask).view_as(self.flat[:, :1])

    def root_mean_square(self, rows: Tensor) -> Tensor:
        largest = rows.detach().abs().amax(1, keepdim=True) + 1e-30
        return largest.view_as(self.flat[:, :1]) * ops.safe_sqrt(self._mean((rows / largest).square()))

    def contrast_of(self, y: Tensor) -> Tensor:
        return self.root_mean_square(self.centred) + 1e-4 * self.root_mean_square(y.flatten(1)) + 1e-25

    def noise_floor(self, y: Tensor) -> Tensor:
        """The lowest level that one solve can aim at."""
        return LEAST_NOISE * self.contrast_of(y)

    def residuals(self, y: Tensor, sigma: Tensor | None = None, steps: int = PILOT_STEPS) -> Residuals:
        contrast = self.contrast_of(y)
        levels = cross_validate(
            replace(self.system, observed=self.centred / contrast.flatten(1)),
            None if sigma is None else (sigma / contrast).clamp_min(LEAST_NOISE),
            steps,
        )
        return Residuals(*(contrast * level.view_as(contrast) for level in levels))

    def measure_noise(self, observation: Observation, solver: Solver) -> Noise:
        y, photons, scale = observation.y, observation.photons, self.system.scale.view_as(self.flat[:, :1])
        contrast, sigma = self.contrast_of(y), observation.sigma
        if photons is not None:
            sigma = photons.sigma(photons.light(self._mean((y - photons.black_level).flatten(1)), 0))
        elif sigma is None and observation.strength.mu is not None:
            sigma = GUESSED_NOISE * contrast
        elif sigma is None:
            levels = self.residuals(y, None, solver.pilot_steps)
            # The network allows for its own error.
            sigma = levels.noise if solver.estimator.knows_noise else levels.sigma
        unit = observation.noise_multiplier(solver.estimator) * torch.maximum(sigma, LEAST_NOISE * contrast) * scale
        return Noise.white(self.system.to_channels(self.flat) * scale, unit, sigma, unit)

    def problem(self, observation: Observation, noise: Noise, solver: Solver, pilot_weights: Tensor | None) -> Problem:
        y, photons, unit, strength = observation.y.flatten(1), observation.photons, noise.scales, observation.strength
        level, sigma = self._level(noise), noise.sigma.flatten(1)
        multiplier, mask = observation.noise_multiplier(solver.estimator).flatten(1), self.system.mask
        # The network meets each channel at the noise's own level.
        system = replace(self.system, observed=self.centred / level, extra_steps=EXTRA_STEPS * solver.allow_host_sync)
        bounds, start = observation.natural_bounds(), None
        if bounds.lower is not None and bounds.upper is None:
            floor = noise.whiten(bounds.lower.flatten(2).amin(2).view(*bounds.lower.shape[:2], *unit.shape[2:]))
            start = from_empty_ground(system, system.from_channels(floor).expand(system.matrix.shape))
        system, pilot = fit_operator_pilot(
            system, start, pilot_weights, not solver.estimator.knows_noise, solver.pilot_steps
        )

        tau = strength.tau_for((multiplier * sigma / level).clamp_min(1e-3))
        if strength.tau is None and observation.sigma is None and photons is None:
            tau = None  # a measured level holds the pilot's own error too, and so is no residual to aim at
        counts = None
        if photons is not None and not solver.estimator.knows_noise:
            light = ((y - photons.black_level.flatten(1)) * system.mask).clamp_min(0)
            counts = light / level, sigma.square() / photons.gain.flatten(1) / level
        (u, residual), count = pilot.estimate, mask.sum(1, keepdim=True).clamp_min(1)
        # With few measurements the pilot reproduces nearly all, however strong their noise is.
        freedom = (pilot.dof_fraction.flatten(1) * u[0].numel() / count).clamp_max(FAINT_NOISE)
        radius = weighted_radius(residual, mask, freedom, tau, multiplier)
        if strength.tau is None:  # where the model errs by more than sigma, no image has so small a residual
            radius = torch.maximum(radius, weighted_radius(residual, mask, freedom, None, multiplier))
        peak = system.raw_power.flatten(1).amax(1, keepdim=True)
        leaky = ops.ramp(peak, *LEAKY)
        weakest = 1 if system.levels is None else system.levels[0][0].flatten(1).sqrt()  # of the local responses
        span = (u.flatten(1).amax(1) - u.flatten(1).amin(1)).clamp_min(1).view_as(unit)
        return Problem(
            system=system,
            pilot=pilot,
            data=Gaussian(None) if counts is None else data_term(solver.settings.noise, None, sigma / level, counts),
            radius=radius,
            least_smoothing=LEAST_SMOOTHING * weakest + leaky * peak / CONDITION,
            noise=noise,
            layout=self.layout(observation, solver),
            unit=unit * observation.scale,
            data_unit=level.view_as(unit) * (observation.scale if photons is None else 1 / noise.sigma),
            span=span,
            may_end_early=not strength.has_explicit_mu_or_tau,
        ).within(bounds, BOUND_PENALTY + LEAKY_BOUND_PENALTY * leaky.view_as(unit))

    @torch.no_grad()
    def misfit(self, observation: Observation, problem: Problem, u: Tensor) -> list[str]:
        """A warning, if the result does not explain the data."""
        # The operator is asked again, since the iterations' own residual holds only if it is linear.
        with full_precision(u.device):
            energy = self._mean(problem.system.at(u).residual.square())
        factor, mu, tau, *_ = observation.strength
        factor = torch.as_tensor(factor).to(energy)
        allowed = UNEXPLAINED * torch.maximum(factor, 1 / factor).sqrt().clamp_min(tau or 1)
        misfit = energy.sqrt().nan_to_num(math.inf)
        if (misfit < allowed).all() or (mu is not None and (energy <= self._mean(problem.system.observed**2)).all()):
            return []
        return [
            f"the result misses the measurements by {float(misfit.max()):.3g} times the noise, so it cannot be "
            "trusted. Check that the operator and its adjoint are right, and that the noise is not above sigma."
            + self.hint_of_dtype(observation)
        ]

    def hint_of_dtype(self, observation: Observation) -> str:
        may_be_complex = self.has_complex_data and not observation.is_complex
        return " If the image is complex, give the operator dtype=torch.complex64." * may_be_complex


def operator_of(observation: Observation) -> GeneralOperator:
    assert isinstance(observation.operator, GeneralOperator)
    return observation.operator
