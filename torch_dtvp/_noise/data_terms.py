"""The noise laws, as functions of the residual ``r = A u - y`` in units of the noise level.

Residuals are (B, N) matrices. Every law is ``r^2 / 2`` for a small residual of a typical pixel, so that
mu means the same for all of them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._common.ops import pooled, safe_sqrt

HUBER_THRESHOLD = 3.0


@dataclass(frozen=True)
class DataTerm(ABC):
    """A cost of the residual, summed over the observed values."""

    mask: Tensor | None
    patch_weights: Tensor | None = field(default=None, kw_only=True)  # if the items share one discrepancy

    @abstractmethod
    def _pointwise_cost(self, r: Tensor) -> Tensor: ...

    @abstractmethod
    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        """The minimiser of ``strength * _pointwise_cost(r) + (r - w)^2 / 2``."""

    def prox(self, w: Tensor, strength: Tensor) -> Tensor:
        """The minimiser of ``strength * cost(r) + |r - w|^2 / 2``; a missing pixel is left free."""
        shrunk = self._shrink(w, strength)
        return shrunk if self.mask is None else torch.lerp(w, shrunk, self.mask)

    def cost(self, r: Tensor) -> Tensor:
        return self.masked(self._pointwise_cost(r)).sum(1, keepdim=True)

    def discrepancy_mu(self, w: Tensor, radius: Tensor, previous: Tensor) -> Tensor:
        """One step from ``previous`` towards the strength for which the prox of w has the norm ``radius``."""
        return self._strength_for(self._energy(self._linearised(w, previous)), radius)

    def _strength_for(self, squares: Tensor, radius: Tensor) -> Tensor:
        return (safe_sqrt(pooled(squares.sum(1, keepdim=True), self.patch_weights)) / radius - 1).clamp_min(0)

    def remainder(self, w: Tensor, strength: Tensor | None, radius: Tensor, previous: Tensor) -> tuple[Tensor, ...]:
        """``w - prox(w)`` as a residual and its factor; and the strength, which the discrepancy sets if it is None."""
        strength = self.discrepancy_mu(w, radius, previous) if strength is None else strength
        return w - self.prox(w, strength), torch.ones_like(strength), strength

    def masked(self, r: Tensor) -> Tensor:
        return r if self.mask is None else r * self.mask

    def _linearised(self, w: Tensor, strength: Tensor) -> Tensor:
        """The argument at which a Gaussian term's prox gives what this one's gives at w."""
        return (1 + strength) * self._inlying(self._shrink(w, strength))

    def _inlying(self, r: Tensor) -> Tensor:
        return r

    def _energy(self, r: Tensor) -> Tensor:
        return self.masked(r).square()


@dataclass(frozen=True)
class Gaussian(DataTerm):
    """``r^2 / 2`` on the observed values."""

    def _pointwise_cost(self, r: Tensor) -> Tensor:
        return r.square() / 2

    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        return w * (1 + strength).reciprocal()

    def _linearised(self, w: Tensor, strength: Tensor) -> Tensor:
        return w

    def remainder(self, w: Tensor, strength: Tensor | None, radius: Tensor, previous: Tensor) -> tuple[Tensor, ...]:
        shown = self.masked(w)  # all that backward stores
        strength = self._strength_for(shown * shown, radius) if strength is None else strength
        return shown, strength / (1 + strength), strength


@dataclass(frozen=True)
class Weighted(DataTerm):
    """``mask r^2 / 2``, the mask holding any weights that are not negative."""

    mask: Tensor

    def _pointwise_cost(self, r: Tensor) -> Tensor:
        return r.square() / 2

    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        return w / (1 + strength * self.mask)

    def prox(self, w: Tensor, strength: Tensor) -> Tensor:
        return self._shrink(w, strength)

    def _energy(self, r: Tensor) -> Tensor:
        return self.mask * r.square()


@dataclass(frozen=True)
class Huber(DataTerm):
    """Quadratic up to the threshold and linear beyond, so that an impulse pulls with bounded force."""

    threshold: Tensor

    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        return w - strength * self._inlying(w / (1 + strength))

    def _pointwise_cost(self, r: Tensor) -> Tensor:
        return self._inlying(r) * (r - self._inlying(r) / 2)

    def _inlying(self, r: Tensor) -> Tensor:
        return r.clamp(-self.threshold, self.threshold)


@dataclass(frozen=True)
class Poisson(DataTerm):
    """The Kullback-Leibler divergence of ``counts + r`` from ``counts``.

    Both ``counts`` and the mean ``level`` are measured from black, in units of the noise level at the mean.
    """

    counts: Tensor
    level: Tensor

    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        # The larger root of r^2 + (counts + pull - w) r - w counts = 0, without cancellation.
        pull = strength * self.level
        linear = self.counts + pull - w
        root = safe_sqrt((self.counts - pull + w).square() + 4 * pull * self.counts)
        positive = linear > 0
        return torch.where(positive, 2 * w * self.counts / torch.where(positive, root + linear, 1), (root - linear) / 2)

    def _pointwise_cost(self, r: Tensor) -> Tensor:
        ratio = (1 + r / self.counts.clamp_min(1e-12)).clamp_min(1e-12)
        return self.level * (r - self.counts * ratio.log())


@dataclass(frozen=True)
class Scaled(DataTerm):
    """Another term, with a factor on each value's cost."""

    term: DataTerm
    factors: Tensor

    def _pointwise_cost(self, r: Tensor) -> Tensor:
        return self.factors * self.term._pointwise_cost(r)

    def prox(self, w: Tensor, strength: Tensor) -> Tensor:
        return self.term.prox(w, self.factors * strength)

    _shrink = prox

    def _inlying(self, r: Tensor) -> Tensor:
        return self.term._inlying(r)

    def _energy(self, r: Tensor) -> Tensor:
        return self.factors * self.term._energy(r)
