"""Where the maps of each round come from. All sources work in units of the noise level."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._ground.likelihood import Search, fit_windows
from .._ground.maps import Fields
from .._ground.operators import cell_gradient, central_gradient
from .._ground.prox import CONVEX_STEPS, GLOBAL_SEARCH, ISOTROPIC_TV
from .admm import State
from .local_fit import RHO_MAX, fit_locally, gradient_moments
from .problem import Problem

NOISE_FLOOR = 0.002  # on squared gradients, in units of the noise variance


class Scene(NamedTuple):
    """What a source may look at."""

    problem: Problem
    state: State
    round: int
    memory: Any  # what the last round left
    span: Tensor  # the range of the image
    opponent_items: bool  # each three batch items are the luminance and chrominances of one image
    compiled: bool


class Proposal(NamedTuple):
    fields: Fields
    newton_steps: int
    memory: Any = None  # handed to the next round
    penalties: Tensor | None = None  # (B, 2) factors on the betas, from a source that also sets the strength
    from_whole_image: bool = False


class Source(Protocol):
    def __call__(self, scene: Scene, /) -> Proposal: ...


def steps_for(p_min: float, p_max: float) -> int:
    return CONVEX_STEPS if p_min >= 1 and p_max <= 2 else GLOBAL_SEARCH


class Given(NamedTuple):
    """Maps that do not depend on the image."""

    fields: Fields
    newton_steps: int

    def __call__(self, scene: Scene) -> Proposal:
        return Proposal(self.fields, self.newton_steps)


def total_variation(log_weight: Tensor) -> Given:
    zero = torch.zeros_like(log_weight)
    return Given(Fields(zero + 1, zero, zero, log_weight), ISOTROPIC_TV)


@dataclass(frozen=True)
class Likelihood:
    """Maximum-likelihood maps of the current image.

    Attributes:
        window: its side, or None for one fit to the whole image.
        directional: False fits the half generalised Gaussian to the gradient's magnitude.
        weighted: False drops the fitted scale and measures gradients against the image's range.
        cells: sample differences across 2 x 2 cells, not central ones.
        floor: added to every squared gradient, in units of the noise variance.
        stride: fit around every so many pixels, and interpolate.
        follows_noise: scale the weight with the local variance of the noise.
    """

    window: int | None
    p_range: tuple[float, float]
    directional: bool = True
    weighted: bool = True
    cells: bool = False
    floor: float = 1e-6
    stride: int = 1
    rounds: int = 8
    follows_noise: bool = False
    detach: bool = False

    def __call__(self, scene: Scene) -> Proposal:
        image = scene.state.u.detach() if self.detach else scene.state.u
        samples = cell_gradient(image) if self.cells else central_gradient(image, periodic=True)
        local = scene.problem.local if self.follows_noise else None
        planes = gradient_moments(samples, self.floor * (1 if local is None else local), self.directional)
        search = Search(*self.p_range, RHO_MAX, p_start=2.0, rounds=self.rounds, dimension=2 if self.directional else 1)
        if self.window is None:
            fields = fit_windows(planes, scene.problem.grid.shape, 1, search._replace(rounds=20), False)
        else:
            fields = fit_locally(planes, self.window, self.stride, search, True, scene.compiled)
        if not self.weighted:
            fields = fields._replace(log_weight=-fields.p * scene.span.log())
        if local is not None:  # to trust a pixel less is to regularise it more
            fields = fields._replace(log_weight=fields.log_weight + local.log())
        return Proposal(fields, steps_for(*self.p_range), from_whole_image=self.window is None)
