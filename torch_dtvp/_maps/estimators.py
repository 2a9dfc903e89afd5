"""Where the maps of each round come from. All estimators work in units of the noise level."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch.nn.functional as F
from torch import Tensor

from .._admm.penalties import log_curvature
from .._admm.problem import Problem
from .._admm.regulariser import Form, Regulariser, total_variation
from .._admm.step import State
from .._common import ops
from .._common.execution import compiling
from .._prox.fields import Fields
from .likelihood import Search, fit_windows
from .local_fit import fit_locally, gradient_moments
from .maps import RHO_MAX

LOG_ZERO = -85.0  # a weight of zero is held as the smallest number


class MapEstimator(Protocol):
    def __call__(self, problem: Problem, guide: State, last: Regulariser | None, /) -> Regulariser:
        """The next round's maps, given the present image and the last round's maps."""


class Given(NamedTuple):
    """The caller's own maps."""

    fields: Any  # ``Fields`` or ``VolumeFields``, in the user's units

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        fields = self.fields.each(lambda field: problem.system.extend(problem.spread(field)))
        has_weight, fields = fields.log_weight > LOG_ZERO, fields.in_unit(problem.unit)
        counted = has_weight + 1e-12  # zero weights count only where there are no others
        return Regulariser(fields, Form.ANY, log_curvature(fields, problem, guide.u, counted))


class TotalVariation(NamedTuple):
    """Isotropic TV with a weight of one in the user's units."""

    separate: bool = False  # the channels do not share the square root

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        fields = total_variation(problem.unit.log().repeat_interleave(guide.u.shape[1] if self.separate else 1, 1))
        return Regulariser(fields, Form.TV, log_curvature(fields, problem, guide.u))


class Predicted(NamedTuple):
    """The maps of a network, made to smooth more or less than they would."""

    network: MapEstimator
    strength: Tensor  # of each item

    def __call__(self, problem: Problem, guide: State, last: Regulariser | None) -> Regulariser:
        found, strength = self.network(problem, guide, last), problem.spread(self.strength)
        assert found.beta_factors is not None
        # Its own weights hold much of the result in place, so it takes the square to match the other methods.
        fields = found.fields._replace(log_weight=found.fields.log_weight + 2 * strength.log())
        # Unless beta_t follows, ten layers end far from the minimiser, and edges ring.
        factors = found.beta_factors * F.pad(strength.flatten(1).square(), (0, 1), value=1)
        return found._replace(fields=fields, beta_factors=factors)


@dataclass(frozen=True)
class Likelihood:
    """How the maps are fitted.

    Attributes:
        window: its side, or None for one fit to the whole image.
        directional: False fits the half generalised Gaussian to the gradient's magnitude.
        weighted: False drops the fitted scale and measures gradients against the image's range.
        cells: sample differences across 2 x 2 cells, not central ones.
        floor: added to every squared gradient, in units of the noise variance.
        stride: fit around every so many pixels, and interpolate.
        follows_noise: scale the weight with the local variance of the noise.
        separate: fit each channel on its own.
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
    separate: bool = False
    detach: bool = False

    @property
    def form(self) -> Form:
        return Form.CONVEX if self.p_range[0] >= 1 and self.p_range[1] <= 2 else Form.ANY

    def as_items(self, values: Tensor) -> Tensor:
        """The values with each channel as an item, if channels are fitted separately."""
        return values.flatten(0, 1)[:, None] if self.separate else values

    def fit(self, gradients: Tensor, floor: Tensor | float, problem: Problem) -> Fields:
        """The maps of (B, C, 2, H, W) gradients. Several fields of them can be joined along the channels."""
        planes, shares = gradient_moments(gradients, floor, self.directional), problem.data.shares
        search = Search(*self.p_range, RHO_MAX, p_start=2.0, rounds=self.rounds, dimension=1 + self.directional)
        if self.window is not None:
            return fit_locally(planes, self.window, self.stride, search, periodic=problem.system.interior is None)
        planes = planes if shares is None else ops.mosaic(planes, shares)
        with compiling(False):  # the native loops take many windows at a time
            fields = fit_windows(planes, (planes.shape[2], planes.shape[3]), 1, search._replace(rounds=20))
        return fields.each(lambda field: field.repeat(len(gradients) // len(field), 1, 1, 1))


def as_channels(fields: Fields, batch: int) -> Fields:
    """Maps that were fitted to each channel as an item, with those channels on their own axis again."""
    return fields.each(lambda field: field.reshape(batch, -1, *field.shape[2:]))


class Fitted(NamedTuple):
    """Maximum-likelihood maps of the current image."""

    likelihood: Likelihood

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        how, periodic = self.likelihood, problem.system.interior is None
        image = how.as_items(guide.u.detach() if how.detach else guide.u)
        samples = ops.cell_gradient(image) if how.cells else ops.central_gradient(image, periodic)
        local = problem.local if how.follows_noise else None
        fields = as_channels(how.fit(samples, how.floor * (1 if local is None else local), problem), guide.u.shape[0])
        if not how.weighted:
            fields = fields._replace(log_weight=-fields.p * problem.span.log())
        if local is not None:  # to trust a pixel less is to regularise it more
            fields = fields._replace(log_weight=fields.log_weight + local.log())
        return Regulariser(fields, how.form, log_curvature(fields, problem, guide.u))
