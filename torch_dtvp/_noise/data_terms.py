"""The noise laws, as functions of the residual ``r = K u - g`` in units of the noise level.

Residuals are (B, N) matrices. Every law is ``r^2 / 2`` for a small residual of a typical pixel, so that
mu means the same for all of them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensor_ops import safe_sqrt

HUBER_THRESHOLD = 3.0


@dataclass(frozen=True)
class Gaussian:
    """``r^2 / 2`` on the observed pixels."""

    mask: Tensor | None

    def prox(self, w: Tensor, strength: Tensor) -> Tensor:
        """The minimiser of ``strength * cost(r) + |r - w|^2 / 2``; a missing pixel is left free."""
        shrunk = self._shrink(w, strength)
        return shrunk if self.mask is None else torch.lerp(w, shrunk, self.mask)

    def cost(self, r: Tensor) -> Tensor:
        return self.masked(self._pointwise_cost(r)).sum(1, keepdim=True)

    def discrepant_strength(self, w: Tensor, radius: Tensor, previous: Tensor) -> Tensor:
        """The strength for which the prox of w has norm ``radius``."""
        return (self.norm(w) / radius - 1).clamp_min(0)

    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        return w * (1 + strength).reciprocal()

    def _pointwise_cost(self, r: Tensor) -> Tensor:
        return r.square() / 2

    def masked(self, r: Tensor) -> Tensor:
        return r if self.mask is None else r * self.mask

    def norm(self, r: Tensor) -> Tensor:
        return safe_sqrt(self.masked(r).square().sum(1, keepdim=True))


@dataclass(frozen=True)
class _NearlyGaussian(Gaussian):
    def discrepant_strength(self, w: Tensor, radius: Tensor, previous: Tensor) -> Tensor:
        """One step towards it from ``previous``, exact where the prox is linear."""
        return super().discrepant_strength((1 + previous) * self._inlying(self._shrink(w, previous)), radius, previous)

    def _inlying(self, r: Tensor) -> Tensor:
        return r


@dataclass(frozen=True)
class Weighted(_NearlyGaussian):
    """``mask r^2 / 2``, the mask holding any weights that are not negative."""

    mask: Tensor

    def prox(self, w: Tensor, strength: Tensor) -> Tensor:
        return self._shrink(w, strength)

    def norm(self, r: Tensor) -> Tensor:
        return safe_sqrt(2 * self.cost(r))

    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        return w / (1 + strength * self.mask)


@dataclass(frozen=True)
class Huber(_NearlyGaussian):
    """Quadratic up to the threshold and linear beyond, so that an impulse pulls with bounded force."""

    threshold: Tensor

    def _shrink(self, w: Tensor, strength: Tensor) -> Tensor:
        return w - strength * self._inlying(w / (1 + strength))

    def _pointwise_cost(self, r: Tensor) -> Tensor:
        return self._inlying(r) * (r - self._inlying(r) / 2)

    def _inlying(self, r: Tensor) -> Tensor:
        return r.clamp(-self.threshold, self.threshold)


@dataclass(frozen=True)
class Poisson(_NearlyGaussian):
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
