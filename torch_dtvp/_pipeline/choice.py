"""What ``restore`` decides for its caller: the method behind "auto", and how long it runs."""

from dataclasses import replace
from typing import Any

from .. import _checks as checks
from .._admm.loops import MAX_ITERATIONS, TOLERANCE, Stop
from .._maps.weights import beyond_training, pretrained_network, pretrained_state
from .._observation import Measurements, Observation
from .._presets import PRESETS
from .._settings import Settings
from .._solver import Solver

_PACE = "iterations", "rounds", "beta_t", "beta_r"
_NOT_FOR_THE_NETWORK = *_PACE, "mu", "tau", "window", "penalty_growth"
INPAINTING_LAYERS = 18  # more in the network's last round: with no blur, missing pixels move slowly
SMALLEST_HURRIED = 10_000  # pixels: under it, the full effort takes no time to speak of


def settings_for(method: str, options: dict[str, Any]) -> Settings:
    """From the arguments of ``DTVpRestorer``. "auto" is "learned" unless one of them rules that out."""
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
    return Settings(method, **options)


def choose_solver(data: Observation | Measurements, settings: Settings, automatic: bool) -> Solver:
    inpainting, like = isinstance(data, Observation) and data.inpainting, data[0]
    if automatic and settings.dims == 2 and (data.maps is not None or inpainting or beyond_training(data)):
        settings = replace(settings, method="ml")
    preset, log_betas, network = settings.preset, settings.initial_log_betas(), None
    if preset.has_network:
        log_betas = pretrained_state()["log_betas"].float()
        network = pretrained_network(like.dtype, like.device, settings.detach_maps)
    solver = Solver(settings, log_betas.to(like.dtype).to(like.device).exp(), network)

    if preset.converge and len(log_betas):
        return solver._replace(stop=Stop(TOLERANCE, MAX_ITERATIONS, record=False))
    if settings.dims == 3:
        return solver._replace(inference=True)
    if isinstance(data, Measurements) or data.maps is not None:
        return solver
    if inpainting and network is not None:
        return solver._replace(extra_layers=INPAINTING_LAYERS)
    if like[0, 0].numel() < SMALLEST_HURRIED or any(getattr(settings, name) is not None for name in _PACE):
        return solver
    if not preset.schedule:
        return solver._replace(inference=True)
    was_learned_for = settings.noise == "gaussian" and not (settings.states_objective or inpainting)
    return solver._replace(betas=like.new_tensor(preset.schedule), inference=True) if was_learned_for else solver
