"""What the method, the options and inference mode mean for one call. The solver reads this, and tests none of them."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

from torch import Tensor

from . import _tensor_ops as ops
from ._observation import Measurements, Observation
from ._presets import Likelihood
from ._prox.function import CONVEX_STEPS
from ._settings import Settings

COLD_LAYERS = 5  # of each round; after them the root of the prox moves little, and one Newton step follows it
FILL_STEPS = 12
POSTERIOR_ROUNDS = 5


class Layout(NamedTuple):
    """How an image's channels become the solver's items and channels."""

    channels: int
    per_channel: bool  # each channel is an item with maps of its own
    opponent_items: bool  # and each three items are the luminance and the chrominances of one image

    def spread(self, tensor: Tensor, batch: int) -> Tensor:
        """Anything that broadcasts to the image, for the solver's items."""
        return (
            tensor.expand(batch, self.channels, *tensor.shape[2:]).flatten(0, 1)[:, None]
            if self.per_channel
            else tensor
        )

    def gather(self, tensor: Tensor) -> Tensor:
        """The inverse of ``spread``."""
        return tensor.reshape(-1, self.channels, *tensor.shape[2:]) if self.per_channel else tensor

    def to_items(self, image: Tensor) -> Tensor:
        return self.spread(ops.to_opponent(image) if self.opponent_items else image, image.shape[0]).contiguous()

    def from_items(self, items: Tensor) -> Tensor:
        return ops.from_opponent(self.gather(items)) if self.opponent_items else self.gather(items)


class Effort(NamedTuple):
    """How far the inner searches go."""

    cold_layers: int  # of each round, whose prox starts from scratch
    newton_steps: int  # the most, in a convex prox
    fit_rounds: int | None  # of the maps' estimator; None is the method's own
    fill_steps: int | None  # of conjugate gradients for missing pixels; None follows the noise
    grid_multiple: int


class Plan(NamedTuple):
    # The channels
    layout: Layout
    colour: bool  # the three may be rotated to a luminance and two chrominances
    one_level: bool  # all get the noise level of the worst

    # The data term
    law: str  # "gaussian", "poisson" or "impulse"
    photon_variance: bool  # photon noise is taken for Gaussian noise of uneven variance
    strength: Tensor  # (B, 1, 1, 1)
    mu: Tensor | None  # likewise
    noise_multiplier: Tensor  # ``strength`` takes the noise for so many times its level

    # The maps
    estimator: Literal["given", "network", "posterior", "likelihood", "trivariate", "tv"]
    likelihood: Likelihood | None
    rounds: int
    tv_pilot: int  # layers of TV whose result the first maps are fitted to

    effort: Effort


def make_plan(data: Observation | Measurements, settings: Settings, layers: int, inference: bool = False) -> Plan:
    """In ``inference`` the searches end as early as the result allows, which spoils their gradients."""
    preset, is_picture = settings.preset, isinstance(data, Observation)
    layout, colour = _channels(data, settings)
    estimator, likelihood, rounds = _estimator(data, settings)
    photon_variance = settings.noise == "poisson" and preset.has_network
    one = data[0].new_ones(data[0].shape[0], 1, *[1] * settings.dims)
    strength = settings.strength * one if data.strength is None else data.strength * one
    mu = None if settings.mu is None else one * (settings.mu if data.mu is None else data.mu)
    if inference:
        effort = Effort(1, 2, 1, None, grid_multiple=8 if preset.has_network else 4)  # the network pools three times
    else:
        effort = Effort(COLD_LAYERS, CONVEX_STEPS, None, FILL_STEPS, grid_multiple=8)
    if likelihood is not None:
        likelihood = replace(
            likelihood,
            window=settings.window or likelihood.window,
            rounds=effort.fit_rounds or likelihood.rounds,
            separate=settings.channels == "separate",
            detach=settings.detach_maps,
        )
    return Plan(
        layout=layout,
        colour=colour,
        # With mu, tau or the maps of plain channels, whitening each channel would change the stated objective.
        one_level=settings.noise == "poisson" or settings.states_objective or (data.maps is not None and not colour),
        law="gaussian" if photon_variance else settings.noise,
        photon_variance=photon_variance,
        strength=strength,
        mu=mu,
        noise_multiplier=one if estimator == "network" else strength.sqrt(),  # it needs the true level
        estimator=estimator,
        likelihood=likelihood,
        rounds=1 if estimator in ("given", "tv") else settings.rounds or min(rounds, max(layers, 1)),
        tv_pilot=preset.tv_pilot if is_picture and data.maps is None else 0,
        effort=effort,
    )


def _channels(data: Observation | Measurements, settings: Settings) -> tuple[Layout, bool]:
    if isinstance(data, Measurements):  # an operator may mix the channels, so they stay in one problem
        count = data.matrix.shape[1]
        return Layout(count, per_channel=False, opponent_items=False), settings.channels == "auto" and count == 3
    if settings.dims == 3:  # the channels of a microscope show different things
        count = data.image.shape[1]
        return Layout(count, per_channel=count > 1, opponent_items=False), False
    count, has_network = data.image.shape[1], settings.preset.has_network
    # A change of colour basis commutes only with a blur and a mask that the channels share.
    colour = settings.channels == "auto" and count == 3 and (data.kernel is None or data.kernel.shape[1] == 1)
    mixable = (data.mask is None or data.mask.shape[1] == 1) and (settings.noise == "gaussian" or has_network)
    own_maps = has_network if data.maps is None else data.maps.p.shape[1] > 1
    per_channel = count > 1 and (own_maps or settings.channels == "separate")
    return Layout(count, per_channel, opponent_items=per_channel and mixable and colour), colour


def _estimator(data: Observation | Measurements, settings: Settings) -> tuple[Any, Likelihood | None, int]:
    """Its name, its likelihood if it has one, and its usual number of rounds."""
    preset = settings.preset
    if data.maps is not None:
        return "given", None, 1
    if preset.has_network:
        return "network", None, preset.rounds
    if settings.dims == 3 and settings.method == "ml":
        return "trivariate", None, preset.rounds
    if preset.likelihood is None:
        return "tv", None, 1
    if isinstance(data, Measurements) and preset.posterior is not None:
        return "posterior", preset.posterior, POSTERIOR_ROUNDS
    if isinstance(data, Observation) and data.inpainting and settings.method == "ml":
        # The pilot has a spike at every observed pixel, which the fit would take for heavy tails.
        return "likelihood", replace(preset.likelihood, p_range=(2.0, 2.0)), preset.rounds
    return "likelihood", preset.likelihood, preset.rounds
