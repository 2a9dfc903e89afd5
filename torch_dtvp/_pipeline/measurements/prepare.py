"""Fit the noise of an operator's measurements and the image in turn, until the solver meets white noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._admm.problem import Problem
from ..._admm.strength import Strength
from ..._common import ops
from ..._layer.method import dtvp_admm, set_up
from ..._noise.counts import gain_of_counts, unmeasured_zeros
from ..._noise.fitted import FittedNoise
from ..._noise.models import Gaussian, Poisson
from ..._noise.photons import Photons
from ..._noise.sensor import SMALLEST_SIDE, estimate_sensor_noise
from ..._problem.assembly import solver_for
from ..._problem.general import operator_of
from ..._problem.observation import Observation
from ..._problem.settings import Settings
from ..._problem.solver import Solver
from ..choice import choose_solver
from .calibration import calibrated
from .residual import Residual, is_smooth

PASSES, LAYERS = 2, 5
STRENGTH = 3.0  # a smoother image takes in less of the faults
TEXTURED = 0.7  # the noise of the measurements as a picture, over the level that the pilot found

Notes = list[list[str]]  # for each item


class Prepared(NamedTuple):
    observation: Observation
    solver: Solver
    problem: Problem
    notes: Notes
    has_structure: Sequence[bool] = ()  # for each item, in what no image explains

    def has_wrong_operator(self, residual: Tensor) -> bool:
        """Whether such a structure outlasted the model of the noise, and is still in the last residual."""
        items = zip(self.has_structure, residual.view(*operator_of(self.observation).measurement_shape), strict=False)
        return any(has_structure and is_smooth(own) for has_structure, own in items)


def quick_solver(observation: Observation, settings: Settings) -> Solver:
    quick = Settings(iterations=LAYERS, boundary=settings.boundary, channels=settings.channels, dims=settings.dims)
    return solver_for(observation, quick, quick.initial_log_betas().to(observation.y).exp(), None)


def _with_own_axes(observation: Observation) -> tuple[Tensor, Tensor]:
    """The measurements, and where they are observed."""
    operator = operator_of(observation)
    shape = operator.measurement_shape
    return observation.y.detach().view(*shape), operator.system.mask.view(*shape) > 0


def _per_item(values: Sequence[Any], observation: Observation) -> Tensor:
    return observation.y.new_tensor(values).view_as(observation.y[..., :1])


def _with_counts(observation: Observation, settings: Settings, notes: Notes) -> tuple[Observation, Settings]:
    if observation.sigma is not None or observation.is_complex or operator_of(observation).has_complex_data:
        return observation, settings
    if None in (gains := list(map(gain_of_counts, *_with_own_axes(observation)))):
        return observation, settings
    gain = _per_item(gains, observation)
    for own, each in zip(notes, (gain * observation.scale).flatten().tolist(), strict=True):
        own.append(f"took the measurements for counts, with a gain of {each:.3g}")
    return observation._replace(photons=Photons(gain, 0 * gain, None)), replace(settings, noise=Poisson())


def _without_zeros(observation: Observation, notes: Notes) -> Observation:
    operator, (y, shown) = operator_of(observation), _with_own_axes(observation)
    zeros = torch.stack([unmeasured_zeros(*each, operator.has_complex_data) for each in zip(y, shown, strict=True)])
    if not (zeros := zeros.flatten(1)).any():
        return observation
    # Where each measurement sees a part of its own, as in a zoom, zeros are a black part of the scene.
    system, probe = operator.system, ops.pseudo_random(zeros.shape, 50, y)
    before, after = (system.adjoint(probe * each) != 0 for each in (1, ~zeros))
    zeros[(before & ~after).flatten(1).any(1)] = False
    for own, count in zip(notes, zeros.sum(1).tolist(), strict=True):
        if count:
            own.append(f"set aside {count // (1 + operator.has_complex_data):,} zeros that were never measured")
    return observation._replace(operator=operator.probed(system.matrix, system.mask * ~zeros)).with_data(observation.y)


def _whitened(observation: Observation, fits: Sequence[FittedNoise]) -> Observation:
    operator = operator_of(observation)

    def of_rows(function: Callable[[FittedNoise, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda rows: torch.stack(list(map(function, fits, rows.reshape(*operator.measurement_shape)))).flatten(1)

    whiten, offsets = of_rows(FittedNoise.whiten), torch.stack([fit.offset for fit in fits]).view_as(observation.y)
    matrix = operator.system.matrix.followed_by(whiten, of_rows(FittedNoise.whiten_adjoint))
    sigma, bounds = _per_item([fit.level for fit in fits], observation), observation.natural_bounds()
    white = observation._replace(operator=operator.probed(matrix, operator.system.mask), photons=None)
    return white._replace(sigma=sigma, bounds=bounds).with_data(whiten(observation.y - offsets).view_as(offsets))


@torch.no_grad()
def _pilot_residual(observation: Observation, problem: Problem) -> tuple[Residual, Tensor]:
    """Under white noise of the problem's level. Its unexplained part comes too."""
    # Under the floor the residual is the fit's own error, which looks like stripes and outliers.
    floor = operator_of(observation).noise_floor(observation.y)
    levels, (y, shown) = torch.maximum(problem.noise.sigma, floor).flatten().tolist(), _with_own_axes(observation)
    fits = list(map(FittedNoise, levels, shown.to(y.dtype), torch.zeros_like(y)))
    residual = Residual.of(y, operator_of(observation), problem, problem.pilot.estimate.u, fits)
    return residual, residual.unexplained(residual.values)


@torch.no_grad()
def _refined(observation: Observation, settings: Settings, fits: Sequence[FittedNoise]) -> list[FittedNoise]:
    """Fit the image and the noise in turn. An item with no fault keeps its model."""
    image, may_hide_others = None, any(fit.stripes or "outliers" in fit.findings for fit in fits)
    for _ in range(PASSES):
        white = _whitened(observation, fits)._replace(strength=Strength(STRENGTH), maps=None, init=image)
        solution = dtvp_admm(white, quick_solver(white, settings))
        residual = Residual.of(observation.y, operator_of(observation), solution.problem, solution.state.u, fits)
        unexplained = None
        if may_hide_others and image is None:
            offsets = torch.stack([fit.offset for fit in fits])
            unexplained = offsets + residual.unexplained(residual.values - offsets)
        pairs = zip(fits, residual.refitted(unexplained, observation.sigma is not None), strict=True)
        image, fits = solution.image(), [new if old.findings else old for old, new in pairs]
    # The smooth image leaves more than the noise, and the pilot less.
    ratios = solution.problem.pilot.estimate.residual.norm(dim=1) / (solution.state.residual.norm(dim=1) + 1e-30)
    items = zip(fits, ratios.clamp_max(1).sqrt().tolist(), strict=True)
    return [fit._replace(level=fit.level * ratio) if fit.findings else fit for fit, ratio in items]


def _level_as_a_picture(observation: Observation, level: Tensor) -> Tensor | None:
    """Where the measurements hardly overlap, the pilot takes fine texture for noise. A picture shows the difference."""
    y, shown = _with_own_axes(observation)
    if y.dim() != 4 or min(y.shape[2:]) < SMALLEST_SIDE or not shown.flatten(2).any(2).all():
        return None
    sensor = estimate_sensor_noise(observation.y.view_as(y), None if shown.all() else shown.to(y.dtype), colour=False)
    found = ops.root_mean_square(sensor.white * sensor.scales).view_as(level)
    return torch.where(found < TEXTURED * level, found, level) if (found < TEXTURED * level).any() else None


def prepare(observation: Observation, settings: Settings, automatic: bool) -> Prepared:
    """The problem that remains once the faults of the measurements are allowed for. Sound ones stay as they are."""
    notes: Notes = [[] for _ in observation.y]
    observation, settings = _with_counts(observation, settings, notes)
    has_counts, has_sigma = observation.photons is not None, observation.sigma is not None
    observation = observation if has_counts else _without_zeros(observation, notes)
    solver = choose_solver(observation, settings, automatic)
    problem = set_up(observation, solver)
    residual, unexplained = _pilot_residual(observation, problem)

    if all(is_explained := residual.is_explained(unexplained)):
        level = None if has_sigma or has_counts else _level_as_a_picture(observation, problem.noise.sigma)
        if level is not None:
            observation = observation._replace(sigma=level)
            problem = set_up(observation, solver)
        return Prepared(observation, solver, problem, notes)

    if any(residual.has_structure(unexplained)) and not (has_counts or residual.operator.has_complex_data):
        change, found = calibrated(residual, unexplained, torch.as_tensor(observation.scale).flatten().tolist())
        for item, note in found.items():
            notes[item].append(note)
        if found:
            observation = observation.with_data(observation.y + change.view_as(observation.y))
            problem = set_up(observation, solver)
            residual, unexplained = _pilot_residual(observation, problem)

    has_structure, expected = residual.has_structure(unexplained), {"value"} if has_counts else set()
    fits = residual.at_least_as_noisy(unexplained).refitted(unexplained, has_sigma)
    is_faulty = [bool(fit.findings.keys() - expected) and not own for fit, own in zip(fits, is_explained, strict=True)]
    if not any(is_faulty):
        return Prepared(observation, solver, problem, notes, has_structure)

    fits = [new if own or has_counts else old for old, new, own in zip(residual.fits, fits, is_faulty, strict=True)]
    fits = _refined(observation, settings, fits)
    for own, fit in zip(notes, fits, strict=True):
        if fit.findings:
            own.append("allowed for " + ", ".join(fit.findings.values()))
    white = _whitened(observation, fits)
    white = white._replace(sigma=observation.sigma) if has_sigma else white
    solver = solver._replace(settings=replace(solver.settings, noise=Gaussian()))
    return Prepared(white, solver, set_up(white, solver), notes, has_structure)
