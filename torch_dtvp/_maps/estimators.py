"""Where the maps of each round come from. All estimators work in units of the noise level."""

from typing import Any, NamedTuple, Protocol

import torch.nn.functional as F
from torch import Tensor

from .._admm.problem import Problem
from .._admm.regulariser import Regulariser
from .._admm.statistics import GlobalStatistics
from .._admm.step import State
from .._execution import compiling
from .._presets import Likelihood
from .._prox.fields import Fields
from .._prox.function import CONVEX_STEPS, GLOBAL_SEARCH
from .._tensor_ops import cell_gradient, central_gradient
from .likelihood import Search, fit_windows
from .local_fit import fit_locally, gradient_moments
from .maps import RHO_MAX


class MapEstimator(Protocol):
    def __call__(
        self, problem: Problem, guide: State, last: Regulariser | None, record: GlobalStatistics, /
    ) -> Regulariser:
        """The next round's maps, given the present image and the last round's. What is not local goes on record."""


class Given(NamedTuple):
    """Maps that do not depend on the image."""

    regulariser: Regulariser

    def __call__(self, *_: Any) -> Regulariser:
        return self.regulariser


class Stronger(NamedTuple):
    """A network, made to smooth more or less than it would."""

    network: MapEstimator
    strength: Tensor  # (B, 1, 1, 1)

    def __call__(self, *args: Any) -> Regulariser:
        found = self.network(*args)
        assert found.beta_factors is not None
        # Its own weights hold much of the result in place, so it takes the square to match the other methods.
        fields = found.fields._replace(log_weight=found.fields.log_weight + 2 * self.strength.log())
        # Unless beta_t follows, ten layers end far from the minimiser, and edges ring.
        factors = found.beta_factors * F.pad(self.strength.flatten(1), (0, 1), value=1)
        return found._replace(fields=fields, beta_factors=factors)


def fit_gradients(samples: Tensor, floor: Tensor | float, how: Likelihood, periodic: bool) -> Regulariser:
    """To (B, C, 2, H, W) gradients. Several fields of them can be joined along the channels."""
    planes = gradient_moments(samples, floor, how.directional)
    search = Search(*how.p_range, RHO_MAX, p_start=2.0, rounds=how.rounds, dimension=2 if how.directional else 1)
    if how.window is None:
        with compiling(False):  # the native loops take many windows at a time
            fields = fit_windows(planes, (planes.shape[2], planes.shape[3]), 1, search._replace(rounds=20))
    else:
        fields = fit_locally(planes, how.window, how.stride, search, periodic)
    is_convex = how.p_range[0] >= 1 and how.p_range[1] <= 2
    return Regulariser(fields, CONVEX_STEPS if is_convex else GLOBAL_SEARCH)


def as_items(values: Tensor, how: Likelihood) -> Tensor:
    """With each channel as an item, if they are fitted separately."""
    return values.flatten(0, 1)[:, None] if how.separate else values


def as_channels(fields: Fields, batch: int) -> Fields:
    """The inverse."""
    return fields.each(lambda field: field.reshape(batch, -1, *field.shape[2:]))


class Fitted(NamedTuple):
    """Maximum-likelihood maps of the current image."""

    likelihood: Likelihood

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None, record: GlobalStatistics) -> Regulariser:
        if self.likelihood.window is None:
            return record.once("maps", lambda: self._fit(problem, guide.u))
        return self._fit(problem, guide.u)

    def _fit(self, problem: Problem, u: Tensor) -> Regulariser:
        how, periodic = self.likelihood, problem.system.interior is None
        image = as_items(u.detach() if how.detach else u, how)
        samples = cell_gradient(image) if how.cells else central_gradient(image, periodic)
        local = problem.local if how.follows_noise else None
        found = fit_gradients(samples, how.floor * (1 if local is None else local), how, periodic)
        fields = as_channels(found.fields, u.shape[0])
        if not how.weighted:
            fields = fields._replace(log_weight=-fields.p * problem.span.log())
        if local is not None:  # to trust a pixel less is to regularise it more
            fields = fields._replace(log_weight=fields.log_weight + local.log())
        return found._replace(fields=fields)
