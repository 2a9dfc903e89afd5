"""Restore an operator's measurements. Each may depend on the whole image, so they are solved in one piece."""

import warnings

from torch import Tensor

from ..._admm.problem import Bounds
from ..._checks.findings import Diagnostic
from ..._checks.measurements import WRONG_OPERATOR, sigma_flaws
from ..._layer.method import set_up
from ..._layer.rounds import Solution
from ..._layer.route import run
from ..._noise.models import Gaussian
from ..._problem.general import operator_of
from ..._problem.observation import Observation
from ..._problem.settings import Settings
from ..choice import choose_solver, warn_of_limits
from ..error_bars import error_bars
from ..item import Item
from ..progress import Meter
from .prepare import Prepared, prepare, quick_solver

REFUSALS = {  # options that cannot be honoured, each with what to do instead
    "tile": "needs a kernel: leave it out with this operator",
    "linear_light": "needs a picture and a kernel: leave it out with this operator",
}
QUIETEST = 0.03  # of the problem's own level: down to there, less noise narrows the error bars
UNFINISHED = 1.2  # a residual, over the sigma that was given


def _down_to_sigma(observation: Observation, settings: Settings, solution: Solution) -> Tensor:
    """The image. One solve cannot aim under its noise floor, so a pilot restores what it leaves of quieter data."""
    image, operator, sigma = solution.image(), operator_of(observation), observation.sigma
    if sigma is None or observation.photons is not None or observation.strength.has_explicit_mu_or_tau:
        return image
    left = -operator.to_data(solution.problem, solution.state.residual)
    is_quiet = sigma < operator.noise_floor(observation.y)
    if not (is_unfinished := is_quiet & (operator.root_mean_square(left.flatten(1)) > UNFINISHED * sigma)).any():
        return image
    rest = observation._replace(bounds=Bounds(), init=None, maps=None).with_data(left)
    problem = set_up(rest, quick_solver(rest, settings))  # ADMM would diverge on so rough a remainder
    return observation.bounds.project(image + is_unfinished * problem.result(problem.pilot.estimate.u))


def reconstruct(
    given: Observation, meter: Meter, settings: Settings, automatic: bool, fits_noise: bool, return_std: bool
) -> list[Item]:
    """With ``fits_noise`` the noise is modelled, unless the call states its law, its map or the objective."""
    is_stated = not isinstance(settings.noise, Gaussian) or operator_of(given).row_factors is not None
    if fits_noise and not is_stated and not given.strength.has_explicit_mu_or_tau:
        prepared = prepare(given, settings, automatic)
    else:
        solver = choose_solver(given, settings, automatic)
        prepared = Prepared(given, solver, set_up(given, solver), [[] for _ in given.y])
    observation, solver, problem = prepared.observation, prepared.solver, prepared.problem
    solution = run(observation, solver._replace(report=meter.__call__), problem=problem)
    warn_of_limits(observation, solver, solution, solution.converged)
    if prepared.has_wrong_operator(solution.state.residual):
        warnings.warn(WRONG_OPERATOR, stacklevel=2)

    image = _down_to_sigma(observation, solver.settings, solution)
    sigmas = (problem.noise.sigma * observation.scale).flatten().tolist()
    flaws: list[list[Diagnostic]] = [[] for _ in image] if given.sigma is None else sigma_flaws(observation)
    items = [
        Item(own, sigma, solver.settings.method, found, notes=notes)
        for own, sigma, found, notes in zip(image, sigmas, flaws, prepared.notes, strict=True)
    ]
    if not return_std:
        return items
    level = (problem.noise.sigma * observation.scale / problem.data_unit).clamp(QUIETEST, 1)
    is_quiet = observation.sigma is not None and observation.photons is None and bool(level.min() < 1 / UNFINISHED)
    std = error_bars(problem, image, level if is_quiet else None)
    return [item._replace(std=own) for item, own in zip(items, std, strict=True)]
