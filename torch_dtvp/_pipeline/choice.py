"""What ``restore`` decides for its caller: the method behind "auto", and how long it runs."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._admm.loops import MAX_ITERATIONS, TOLERANCE, Stop
from .._common import checks
from .._layer.solver import Solver
from .._maps.weights import pretrained_network, pretrained_state
from .._problem.observation import Observation
from .._problem.presets import PRESETS
from .._problem.settings import SCHEDULE_OPTIONS, Settings

SMALLEST_IN_BFLOAT16 = 1_500_000  # pixels. A smaller picture gives the same result on every processor
_NOT_FOR_THE_NETWORK = *SCHEDULE_OPTIONS, "mu", "tau", "window", "penalty_growth"


def settings_for(method: str, options: dict[str, Any]) -> Settings:
    """The settings for the arguments of ``DTVpRestorer``. "auto" is "learned" unless one of them rules that out."""
    checks.check_choice("method", method, ("auto", *PRESETS))
    options = {name: value for name, value in options.items() if value or not name.startswith("learn_")}
    for name in options.keys() - Settings.__dataclass_fields__.keys():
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
    return Settings(method, **options)


def _suits_bfloat16(y: Tensor) -> bool:
    """Whether this batch is large, and its processor convolves faster in bfloat16."""
    is_large = y.is_cpu and y.dtype == torch.float32 and y[0, 0].numel() >= SMALLEST_IN_BFLOAT16
    return is_large and torch.cpu._is_avx512_bf16_supported()


def choose_solver(observation: Observation, settings: Settings, automatic: bool) -> Solver:
    """The solver that ``restore`` uses. An ``automatic`` method gives way to "ml" where the network does not serve."""
    y, model = observation.y, observation.model
    if automatic and (observation.maps is not None or observation.inpainting or model.beyond_training(observation)):
        settings = replace(settings, method="ml")
    preset, log_betas, network = settings.preset, settings.initial_log_betas(), None
    if preset.has_network:
        log_betas = pretrained_state()["log_betas"].float()
        network = pretrained_network(y.dtype, y.device, settings.detach_maps)
    betas = log_betas.to(y.dtype).to(y.device).exp()
    if preset.converge and len(betas):
        return Solver(
            settings,
            betas,
            network,
            Stop(TOLERANCE, MAX_ITERATIONS, settings.penalty_growth, record=False),
            may_wait=True,
        )
    inference, schedule, extra_layers = model.shortcuts(observation, settings)
    if network is not None and inference and settings.compile is not False and _suits_bfloat16(y):
        network = torch.autocast("cpu")(network)
    return Solver(settings, y.new_tensor(schedule) if schedule else betas, network, None, inference, True, extra_layers)
