"""Where the maps of each round come from. All estimators work in units of the noise level."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .._admm.penalties import log_curvature
from .._admm.problem import Problem
from .._admm.regulariser import Form, Regulariser, total_variation
from .._admm.step import State
from .._common import ops
from .._common.checks import is_eager_cpu
from .._common.execution import compiling
from .._prox.fields import Fields
from .likelihood import Search, fit_windows
from .local_fit import fit_locally, gradient_moments
from .maps import RHO_MAX, Maps, check_maps

LOG_ZERO = -85.0  # a weight of zero is held as the smallest number


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    rounds: int = 1
    tv_pilot: int = 0  # layers of TV, to whose result the first maps are fitted
    sets_strength: ClassVar = False  # unless tau is given, its weights are meant for mu = 1
    in_user_units: ClassVar = False  # so its weights refer to the channels as they are, and not whitened
    knows_noise: ClassVar = False  # it allows for uneven and correlated noise, and so needs the true level

    @abstractmethod
    def __call__(self, problem: Problem, guide: State, last: Regulariser | None, /) -> Regulariser:
        """The next round's maps, given the present image and the last round's maps."""

    def for_inference(self) -> "Estimator":
        """The estimator with a shorter search, whose gradient is not the true one."""
        return self

    def fill_steps(self, smoothing: Tensor) -> Tensor:
        """Of conjugate gradients, to fill in missing pixels for it. The less noise, the more a seam matters."""
        return (4 * smoothing**-0.3).clamp(8, 32)


def _from_user_units(fields: Any, problem: Problem, guide: State) -> Regulariser:
    fields = fields.each(lambda field: problem.system.extend(problem.spread(field)))
    has_weight, fields = fields.log_weight > LOG_ZERO, fields.in_unit(problem.unit)
    counted = has_weight + 1e-12  # zero weights count only where there are no others
    return Regulariser(fields, Form.ANY, log_curvature(fields, problem, guide.u, counted))


@dataclass(frozen=True)
class Given(Estimator):
    """The caller's own maps."""

    in_user_units = True

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        return _from_user_units(problem.maps, problem, guide)


@dataclass(frozen=True)
class UserEstimator(Estimator):
    """The caller's own module."""

    module: Callable[[Tensor, Tensor], Maps]
    detach: bool
    in_user_units = True

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        image, sigma = problem.result(guide.u) * problem.scale, problem.noise.sigma * problem.scale
        maps = self.module(*((image.detach(), sigma.detach()) if self.detach else (image, sigma)))
        try:
            fields = check_maps(maps, image, is_eager_cpu(image))
        except (TypeError, ValueError) as error:
            name = getattr(self.module, "__name__", type(self.module).__name__)
            raise type(error)(
                f"method={name} must return the Maps of the image that it is given, but {error}"
            ) from None
        return _from_user_units(fields, problem, guide)


@dataclass(frozen=True)
class TotalVariation(Estimator):
    """Isotropic TV with a weight of one in the user's units."""

    separate: bool = False  # the channels do not share the square root

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        fields = total_variation(problem.unit.log().repeat_interleave(guide.u.shape[1] if self.separate else 1, 1))
        return Regulariser(fields, Form.TV, log_curvature(fields, problem, guide.u))


@dataclass(frozen=True)
class Predicted(Estimator):
    """The maps of the network, made to smooth more or less than they would."""

    network: Callable[[Problem, State, Regulariser | None], Regulariser]
    sets_strength = knows_noise = True

    def __call__(self, problem: Problem, guide: State, last: Regulariser | None) -> Regulariser:
        found = self.network(problem, guide, last)
        strength = problem.spread(problem.strength.factor * torch.ones_like(problem.noise.mean[:, :1]))
        assert found.beta_factors is not None
        # Its own weights hold much of the result in place, so it takes the square to match the other methods.
        fields = found.fields._replace(log_weight=found.fields.log_weight + 2 * strength.log())
        # Unless beta_t follows, ten layers end far from the minimiser, and edges ring.
        factors = found.beta_factors * F.pad(strength.flatten(1).square(), (0, 1), value=1)
        return found._replace(fields=fields, beta_factors=factors)

    def fill_steps(self, smoothing: Tensor) -> Tensor:
        """Its rounds mend a rough margin, unless the noise is faint."""
        return (1.1 * smoothing**-0.45).clamp(3, 32)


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
        planes, patch_weights = gradient_moments(gradients, floor, self.directional), problem.data.patch_weights
        search = Search(*self.p_range, RHO_MAX, p_start=2.0, rounds=self.rounds, dimension=1 + self.directional)
        if self.window is not None:
            return fit_locally(planes, self.window, self.stride, search, periodic=problem.system.interior is None)
        planes = planes if patch_weights is None else ops.mosaic(planes, patch_weights)
        with compiling(False):  # the native loops take many windows at a time
            fields = fit_windows(planes, (planes.shape[2], planes.shape[3]), 1, search._replace(rounds=20))
        return fields.each(lambda field: field.repeat(len(gradients) // len(field), 1, 1, 1))


def as_channels(fields: Fields, batch: int) -> Fields:
    """Maps that were fitted to each channel as an item, with those channels on their own axis again."""
    return fields.each(lambda field: field.reshape(batch, -1, *field.shape[2:]))


@dataclass(frozen=True)
class Fitted(Estimator):
    """Maximum-likelihood maps of the current image."""

    likelihood: Likelihood

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        how, periodic = self.likelihood, problem.system.interior is None
        if problem.inpainting and how.follows_noise:
            # The pilot has a spike at every observed pixel, which the fit would take for heavy tails.
            how = replace(how, p_range=(2.0, 2.0))
        image = how.as_items(guide.u.detach() if how.detach else guide.u)
        samples = ops.cell_gradient(image) if how.cells else ops.central_gradient(image, periodic)
        local = problem.local if how.follows_noise else None
        fields = as_channels(how.fit(samples, how.floor * (1 if local is None else local), problem), guide.u.shape[0])
        if not how.weighted:
            fields = fields._replace(log_weight=-fields.p * problem.span.log())
        if local is not None:  # to trust a pixel less is to regularise it more
            fields = fields._replace(log_weight=fields.log_weight + local.log())
        return Regulariser(fields, how.form, log_curvature(fields, problem, guide.u))

    def for_inference(self) -> Estimator:
        return replace(self, likelihood=replace(self.likelihood, rounds=1))
