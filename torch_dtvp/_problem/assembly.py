"""Turn the settings into the solver for one observation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._admm.loops import Stop
from .._maps.estimators import Estimator, Fitted, Given, Predicted, TotalVariation, UserEstimator
from .._maps.posterior import SAMPLE_STEPS, PosteriorFitted
from .._maps.trivariate import TrivariateFitted
from .convolution import Convolution
from .observation import Observation
from .settings import Settings
from .solver import Solver

Network = Callable[..., Any]
POSTERIOR_ROUNDS = 5


def _estimator(observation: Observation, settings: Settings, network: Network | None, unrolled: int) -> Estimator:
    preset, is_blur = settings.preset, isinstance(observation.operator, Convolution)
    separate, detach = settings.channels == "separate", settings.detach_maps

    def adjusted(likelihood: Any) -> Any:
        return replace(likelihood, window=settings.window or likelihood.window, separate=separate, detach=detach)

    if observation.maps is not None:
        return Given()
    if settings.estimator is not None:
        return UserEstimator(settings.estimator, detach, rounds=preset.rounds)
    if settings.method == "tv":
        return TotalVariation(separate)
    if network is not None:
        return Predicted(network, rounds=preset.rounds)
    if settings.dims == 3:  # under a PSF, separate channels are items of their own already
        return TrivariateFitted(separate and not is_blur, detach, rounds=preset.rounds)
    if is_blur or preset.posterior is None:
        return Fitted(adjusted(preset.likelihood), rounds=preset.rounds, tv_pilot=preset.tv_pilot * is_blur)
    # Few layers are meant to be cheap, and the sample matters least.
    steps = min(max(unrolled - 4, 1), SAMPLE_STEPS) if unrolled else SAMPLE_STEPS
    return PosteriorFitted(adjusted(preset.posterior), steps, rounds=POSTERIOR_ROUNDS)


def solver_for(
    observation: Observation, settings: Settings, betas: Tensor, network: Network | None, stop: Stop | None = None
) -> Solver:
    estimator = _estimator(observation, settings, network, 0 if stop else len(betas))
    if not isinstance(estimator, Given | TotalVariation):
        estimator = replace(estimator, rounds=settings.rounds or min(estimator.rounds, max(len(betas), 1)))
    return Solver(settings, estimator, betas, stop, allow_host_sync=stop is not None)
