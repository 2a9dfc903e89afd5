"""The regulariser of one round, in units of the noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._prox.fields import Fields
from .._prox.function import ISOTROPIC_TV, prox


class Shrinkage(NamedTuple):
    """The regulariser as its prox takes it: dense maps, and the logarithm of ``weight p``."""

    p: Tensor
    a: Tensor
    b: Tensor
    log_slope: Tensor
    newton_steps: int

    def prox(self, q: Sequence[Tensor], beta: Tensor, guess: Tensor | None) -> tuple[Sequence[Tensor], Tensor]:
        """The shrunk components, and the root from which the next search can start."""
        x, y, root = prox(q[0], q[1], self.p, self.a, self.b, self.log_slope - beta.log(), guess, self.newton_steps)
        return (x, y), root


class Regulariser(NamedTuple):
    fields: Fields  # on the solver's grid
    newton_steps: int  # that its prox needs
    sets_strength: bool = False  # its weights are meant for mu = 1, so no discrepancy is needed
    beta_factors: Tensor | None = None  # (B, 2), from a network, whose weights are relative to the pilot's
    memory: Any = None  # what the estimator hands to its next round
    log_unit: Tensor = torch.zeros(())  # ADMM works with the regulariser divided by this

    def shrinkage(self, u: Tensor) -> Shrinkage:
        p, a, b, log_weight = self.fields
        parts = p, a, b, log_weight - self.log_unit + p.log()
        p, a, b, log_slope = (part.expand_as(u[:, : p.shape[1]]).contiguous() for part in parts)
        return Shrinkage(p, a, b, log_slope, self.newton_steps)


def total_variation(log_weight: Tensor) -> Regulariser:
    zero = torch.zeros_like(log_weight)
    return Regulariser(Fields(zero + 1, zero, zero, log_weight), ISOTROPIC_TV)
