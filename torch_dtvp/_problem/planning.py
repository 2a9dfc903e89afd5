"""Make the plan of a call."""

from dataclasses import replace

import torch

from .._maps.estimators import Given, Likelihood, MapEstimator, Predicted, TotalVariation
from .observation import Observation
from .plan import PILOT_STEPS, SAMPLE_STEPS, Effort, Plan
from .settings import Settings

EXTRA_STEPS = 4


def make_plan(
    observation: Observation,
    settings: Settings,
    network: MapEstimator | None,
    layers: int,
    inference: bool,
    may_wait: bool,
    converges: bool,
) -> Plan:
    """In ``inference`` the searches end as early as the result allows, which spoils their gradients."""
    y, model, maps, preset = observation.y, observation.model, observation.maps, settings.preset
    layout, strength = model.layout(observation, settings), observation.strength
    factor = strength.factor * y.new_ones(y.shape[0], *[1] * (y.dim() - 1))
    effort = Effort(1, 2, 1, None, 4, overwrite=True) if inference else Effort()
    effort = effort._replace(extra_steps=EXTRA_STEPS * may_wait)
    if layers and not (converges or preset.has_network):
        # Few layers are meant to be cheap, so the products outside them follow. The sample matters least.
        pilot, sample = min(max(layers, 2), PILOT_STEPS), min(max(layers - 4, 1), SAMPLE_STEPS)
        effort = effort._replace(pilot_steps=pilot, sample_steps=sample)
    has_network, separate = network is not None and maps is None, settings.channels == "separate"

    def adjust(likelihood: Likelihood) -> Likelihood:
        window, rounds = settings.window or likelihood.window, effort.fit_rounds or likelihood.rounds
        return replace(likelihood, window=window, rounds=rounds, separate=separate, detach=settings.detach_maps)

    estimator: MapEstimator
    if maps is not None or settings.method == "tv":
        estimator, rounds = TotalVariation(separate) if maps is None else Given(maps), 1
    else:
        estimator, rounds = (
            model.estimator(observation, settings, effort, adjust)
            if network is None
            else (Predicted(network, factor), preset.rounds)
        )
        rounds = settings.rounds or min(rounds, max(layers, 1))
    photons = observation.photons
    # With mu, tau or the maps of plain channels, whitening each channel would change the stated objective.
    is_one_objective = strength.states_objective or (maps is not None and not layout.colour)
    return Plan(
        settings=settings,
        layout=layout,
        effort=effort,
        law=settings.noise if photons is None else "gaussian" if preset.has_network else "poisson",
        one_level=is_one_objective or photons is not None or observation.is_complex,
        noise_multiplier=torch.ones_like(factor) if has_network else factor.sqrt(),  # it needs the true level
        estimator=estimator,
        has_network=has_network,
        sets_strength=has_network or getattr(estimator, "sets_strength", False),
        rounds=rounds,
        tv_pilot=preset.tv_pilot if model.is_convolution and maps is None else 0,
        plug_and_play=has_network and not model.is_convolution,
    )
