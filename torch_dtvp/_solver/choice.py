"""Which source of maps serves a call."""

from dataclasses import replace

from torch import Tensor

from .._ground.operators import grow_from_borders
from .._ground.prox import GLOBAL_SEARCH
from .observation import Observation
from .problem import Problem
from .settings import Settings
from .sources import Fitted, Given, Regulariser, Source, Stronger, total_variation


def choose_source(
    problem: Problem, observation: Observation, settings: Settings, network: Source | None, brisk: bool
) -> tuple[Source, int]:
    """The source, and the number of rounds for which it has something new to say."""

    def on_grid(field: Tensor) -> Tensor:
        field = problem.layout.spread(field, len(observation.image))
        return grow_from_borders(field.expand(-1, -1, *problem.extent), problem.grid.shape)

    if observation.maps is not None:
        return Given(Regulariser(observation.maps.each(on_grid).in_unit(problem.unit), GLOBAL_SEARCH)), 1
    if network is not None:
        return Stronger(network, settings.strength), settings.rounds
    likelihood = settings.preset.likelihood
    if likelihood is None:
        return Given(total_variation(problem.unit.log())), 1
    if problem.inpainting and settings.method == "ml":
        # The pilot has a spike at every seen pixel, which the fit would take for heavy tails.
        likelihood = replace(likelihood, p_range=(2.0, 2.0))
    likelihood = replace(likelihood, window=settings.window or likelihood.window, detach=settings.detach_maps)
    return Fitted(replace(likelihood, rounds=1) if brisk else likelihood), settings.rounds
