"""What ``restore`` decides for its caller: the method behind "auto", and how long it runs."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._admm.loops import MAX_ITERATIONS, TOLERANCE, Stop
from .._common import checks
from .._layer.rounds import Solution
from .._layer.route import caveats
from .._maps.estimators import Predicted
from .._maps.weights import beyond_training, pretrained_network, pretrained_state
from .._problem.assembly import solver_for
from .._problem.general import GeneralOperator
from .._problem.observation import Observation
from .._problem.picture.model import PictureBlur
from .._problem.presets import PRESETS
from .._problem.settings import SCHEDULE_OPTIONS, Settings
from .._problem.solver import Solver
from .kinds import kind_of

SMALLEST_IN_BFLOAT16 = 1_500_000  # pixels. A smaller picture gives the same result on every processor
_NOT_FOR_THE_NETWORK = *SCHEDULE_OPTIONS, "mu", "tau", "window", "penalty_growth"


def settings_for(method: Any, options: dict[str, Any]) -> Settings:
    """The settings for the arguments of ``DTVpRestorer``. "auto" is "learned" unless one of them rules that out."""
    if not callable(method):
        checks.check_choice("method", method, ("auto", *PRESETS))
    options = {name: value for name, value in options.items() if not name.startswith("learn_") or value}
    for name in options.keys() - (
        {*Settings.__dataclass_fields__, "gain", "offset", "read_noise"} - {"estimator", "trained"}
    ):
        if name.startswith("learn_"):
            raise ValueError(f"{name}=True, but restore learns nothing: use a DTVpRestorer")
        raise TypeError(f"{name}= is no argument of restore or of DTVpRestorer: check its spelling")
    if method == "auto":
        method = (
            "ml"
            if options.get("dims", 2) != 2 or any(options.get(name) is not None for name in _NOT_FOR_THE_NETWORK)
            else "learned"
        )
    options.setdefault("offset", None)
    return Settings.of(method, **options)


def _suits_bfloat16(y: Tensor) -> bool:
    """Whether this batch is large, and its processor convolves faster in bfloat16."""
    is_large = y.is_cpu and y.dtype == torch.float32 and y[0, 0].numel() >= SMALLEST_IN_BFLOAT16
    return is_large and torch.cpu._is_avx512_bf16_supported()


def choose_solver(observation: Observation, settings: Settings, automatic: bool) -> Solver:
    """The solver that ``restore`` uses. An ``automatic`` method gives way to "ml" where the network does not serve."""
    y, operator, network = observation.y, observation.operator, None
    if settings.trained is not None:  # it runs as the layer does
        log_betas, own = settings.trained
        own = own and copy.deepcopy(own).to(y.dtype).to(y.device)
        return solver_for(observation, settings, log_betas.to(y.dtype).to(y.device).exp(), own)
    if automatic and settings.method == "learned":
        is_untrained = isinstance(operator, PictureBlur) and beyond_training(y, operator.kernel, observation.sigma)
        has_counts = isinstance(operator, GeneralOperator) and observation.photons is not None
        if observation.maps is not None or observation.inpainting or is_untrained or has_counts:
            settings = replace(settings, method="ml")
    log_betas = settings.initial_log_betas()
    if settings.method == "learned":
        log_betas = pretrained_state()["log_betas"].float()
        network = pretrained_network(y.dtype, y.device, settings.detach_maps)
    betas = log_betas.to(y.dtype).to(y.device).exp()
    if settings.preset.converge and len(betas):
        stop = Stop(TOLERANCE, MAX_ITERATIONS, settings.penalty_growth, record=False)
        return solver_for(observation, settings, betas, network, stop)
    solver = solver_for(observation, settings, betas, network)._replace(allow_host_sync=True)
    if isinstance(operator, GeneralOperator):
        return solver
    solver = kind_of(observation).tuned(solver, observation)
    if (
        isinstance(solver.estimator, Predicted)
        and solver.inference
        and settings.compile is not False
        and _suits_bfloat16(y)
    ):
        return solver._replace(estimator=replace(solver.estimator, network=torch.autocast("cpu")(network)))
    return solver


def warn_of_limits(observation: Observation, solver: Solver, solution: Solution | None, converged: bool) -> None:
    if solver.stop is not None and not converged:
        message = f"ADMM did not converge in {solver.stop.max_iterations} iterations: try method='ml'"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    for message in caveats(observation, solver, solution):
        warnings.warn(message, stacklevel=3)
