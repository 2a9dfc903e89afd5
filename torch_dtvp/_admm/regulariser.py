"""The regulariser of one round, in units of the noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._prox.fields import Fields
from .._prox.function import ISOTROPIC_TV, prox
from .._prox.trivariate import VolumeFields, trivariate_prox


class Shrinkage(NamedTuple):
    """The regulariser as its prox takes it: dense maps, and the logarithm of ``weight p``."""

    p: Tensor
    anisotropy: tuple[Tensor, ...]  # two for an image, and five for a volume
    log_slope: Tensor
    newton_steps: int

    def prox(self, q: Sequence[Tensor], beta: Tensor, guess: Tensor | None) -> tuple[Sequence[Tensor], Tensor]:
        """The shrunk components, and the root from which the next search can start."""
        log_k = self.log_slope - beta.log()
        if len(q) == 3:
            return trivariate_prox(q, self.p, self.anisotropy, log_k, self.newton_steps)
        x, y, root = prox(q[0], q[1], self.p, self.anisotropy[0], self.anisotropy[1], log_k, guess, self.newton_steps)
        return (x, y), root


class Regulariser(NamedTuple):
    fields: Any  # ``Fields`` or ``VolumeFields``, on the solver's grid
    newton_steps: int  # that its prox needs
    sets_strength: bool = False  # its weights are meant for mu = 1, so no discrepancy is needed
    beta_factors: Tensor | None = None  # (B, 2), from a network, whose weights are relative to the pilot's
    memory: Any = None  # what the estimator hands to its next round
    log_unit: Tensor = torch.zeros(())  # ADMM works with the regulariser divided by this

    def shrinkage(self, u: Tensor) -> Shrinkage:
        p, *anisotropy, log_weight = self.fields
        parts = p, *anisotropy, log_weight - self.log_unit + p.log()
        p, *anisotropy, log_slope = (part.expand_as(u[:, : p.shape[1]]).contiguous() for part in parts)
        return Shrinkage(p, tuple(anisotropy), log_slope, self.newton_steps)


def total_variation(log_weight: Tensor) -> Regulariser:
    zero = torch.zeros_like(log_weight)
    if log_weight.dim() == 5:
        return Regulariser(VolumeFields(zero + 1, zero, zero, zero, zero, zero, log_weight), ISOTROPIC_TV)
    return Regulariser(Fields(zero + 1, zero, zero, log_weight), ISOTROPIC_TV)
