"""The regulariser of one round, in units of the noise."""

from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._prox.fields import Fields
from .._prox.function import GLOBAL_SEARCH, ISOTROPIC_TV, remainder
from .._prox.trivariate import VolumeFields, trivariate_remainder


class Form(Enum):
    """What is known of the maps beforehand. It decides how the prox is found."""

    ANY = auto()
    CONVEX = auto()  # p lies in [1, 2]
    QUADRATIC = auto()  # p is 2
    TV = auto()  # p is 1, and there is no direction


class Shrinkage(NamedTuple):
    """The regulariser as its prox takes it: dense maps, and the logarithm of ``weight p``."""

    p: Tensor
    anisotropy: tuple[Tensor, ...]  # two for a picture, and five for a volume
    log_slope: Tensor
    form: Form
    newton_steps: int  # of a prox that starts from scratch

    def remainder(self, q: Tensor, beta: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor]:
        """``q - prox(q)``, and the root from which the next search can start."""
        log_k, is_convex = self.log_slope - beta.log(), self.form is not Form.ANY
        if len(q) == 3:
            return trivariate_remainder(q, self.p, self.anisotropy, log_k, is_convex, self.form is Form.QUADRATIC)
        return remainder(q, self.p, self.anisotropy[0], self.anisotropy[1], log_k, guess, self.newton_steps)


class Regulariser(NamedTuple):
    fields: Any  # ``Fields`` or ``VolumeFields``, on the solver's grid
    form: Form
    log_unit: Tensor  # ADMM works with the regulariser divided by this, so that one pair of betas serves all images
    sets_strength: bool = False  # its weights are meant for mu = 1, so no discrepancy is needed
    beta_factors: Tensor | None = None  # (B, 2), from a network
    memory: Any = None  # what the estimator hands to its next round

    def shrinkage(self, u: Tensor, newton_steps: int) -> Shrinkage:
        p, *anisotropy, log_weight = self.fields
        parts = p, *anisotropy, log_weight - self.log_unit + p.log()
        p, *anisotropy, log_slope = (part.expand_as(u[:, : p.shape[1]]).contiguous() for part in parts)
        steps = {Form.TV: ISOTROPIC_TV, Form.ANY: GLOBAL_SEARCH}.get(self.form, newton_steps)
        return Shrinkage(p, tuple(anisotropy), log_slope, self.form, steps)


def total_variation(log_weight: Tensor) -> Fields | VolumeFields:
    zero = torch.zeros_like(log_weight)
    if log_weight.dim() == 5:
        return VolumeFields(zero + 1, zero, zero, zero, zero, zero, log_weight)
    return Fields(zero + 1, zero, zero, log_weight)
