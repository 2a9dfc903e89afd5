"""Where the maps of each round come from. All sources work in units of the noise level."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._ground.fusion import fusing
from .._ground.likelihood import Search, fit_windows
from .._ground.maps import Fields
from .._ground.operators import cell_gradient, central_gradient
from .._ground.prox import CONVEX_STEPS, GLOBAL_SEARCH, ISOTROPIC_TV
from .admm import Shrinkage, State
from .calibration import Calibration
from .local_fit import RHO_MAX, Likelihood, fit_locally, gradient_moments
from .problem import Problem


class Regulariser(NamedTuple):
    """One round's maps, on the solver's grid."""

    fields: Fields
    newton_steps: int  # that its prox needs
    penalties: Tensor | None = None  # (B, 2) factors on the betas, from a source that also sets the strength
    memory: Any = None  # what the source hands to its next round
    log_unit: Tensor = torch.zeros(())  # ADMM works with the regulariser divided by this

    def shrinkage(self, u: Tensor) -> Shrinkage:
        p, a, b, log_weight = self.fields
        parts = p, a, b, log_weight - self.log_unit + p.log()
        p, a, b, log_slope = (part.expand_as(u[:, :1]).contiguous() for part in parts)
        return Shrinkage(p, a, b, log_slope, self.newton_steps)


class Source(Protocol):
    def __call__(self, problem: Problem, guide: State, last: Regulariser | None, record: Calibration, /) -> Regulariser:
        """The next round's maps, given the present image and the last round's. What is not local goes on record."""


def steps_for(p_min: float, p_max: float) -> int:
    return CONVEX_STEPS if p_min >= 1 and p_max <= 2 else GLOBAL_SEARCH


class Given(NamedTuple):
    """Maps that do not depend on the image."""

    regulariser: Regulariser

    def __call__(self, *_: Any) -> Regulariser:
        return self.regulariser


class Stronger(NamedTuple):
    """A network, made to smooth more or less than it would."""

    source: Source
    strength: float

    def __call__(self, *args: Any) -> Regulariser:
        found = self.source(*args)
        assert found.penalties is not None
        # Its own weights hold much of the result in place, so it takes the square to match the other methods.
        fields = found.fields._replace(log_weight=found.fields.log_weight + 2 * math.log(self.strength))
        # Unless beta_t follows, ten layers end far from the minimiser, and edges ring.
        return found._replace(fields=fields, penalties=found.penalties * found.penalties.new_tensor([self.strength, 1]))


def total_variation(log_weight: Tensor) -> Regulariser:
    zero = torch.zeros_like(log_weight)
    return Regulariser(Fields(zero + 1, zero, zero, log_weight), ISOTROPIC_TV)


class Fitted(NamedTuple):
    """Maximum-likelihood maps of the current image."""

    likelihood: Likelihood

    def __call__(self, problem: Problem, guide: State, last: Regulariser | None, record: Calibration) -> Regulariser:
        if self.likelihood.window is None:
            return record.once("maps", lambda: self._fit(problem, guide.u))
        return self._fit(problem, guide.u)

    def _fit(self, problem: Problem, image: Tensor) -> Regulariser:
        how = self.likelihood
        image = image.detach() if how.detach else image
        samples = cell_gradient(image) if how.cells else central_gradient(image, periodic=True)
        local = problem.local if how.follows_noise else None
        planes = gradient_moments(samples, how.floor * (1 if local is None else local), how.directional)
        search = Search(*how.p_range, RHO_MAX, p_start=2.0, rounds=how.rounds, dimension=2 if how.directional else 1)
        if how.window is None:
            with fusing(False):  # one window repays no compilation
                fields = fit_windows(planes, problem.grid.shape, 1, search._replace(rounds=20))
        else:
            fields = fit_locally(planes, how.window, how.stride, search, periodic=True)
        if not how.weighted:
            fields = fields._replace(log_weight=-fields.p * problem.span.log())
        if local is not None:  # to trust a pixel less is to regularise it more
            fields = fields._replace(log_weight=fields.log_weight + local.log())
        return Regulariser(fields, steps_for(*how.p_range))
