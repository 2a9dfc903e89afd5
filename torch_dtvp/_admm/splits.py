"""The updates of ADMM's auxiliary variables and their multipliers, in the scaled form."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._noise.data_terms import DataTerm
from .problem import Problem
from .regulariser import Shrinkage


class Split(NamedTuple):
    """The auxiliary variable that a constraint ties to ``D u``, ``A u - y`` or u, and the constraint's multiplier.

    The multiplier is kept as a product, so that backward stores no second image for it.
    """

    auxiliary: Tensor
    dual: Tensor
    factor: Tensor  # one for each item

    @property
    def multiplier(self) -> Tensor:
        return self.factor * self.dual

    def prox_argument(self, value: Tensor, beta: Tensor, relaxation: float) -> Tensor:
        return torch.addcmul(torch.lerp(self.auxiliary, value, relaxation), self.dual, self.factor / beta)


def update_t(
    u: Tensor,
    t: Split,
    interior: Tensor | None,
    guess: Tensor | None,
    shrinkage: Shrinkage,
    beta: Tensor,
    relaxation: float,
) -> tuple[Tensor, Tensor, Split]:
    """Returns ``D'(t - rho / beta)``, the prox's root, and the new split."""
    q = t.prox_argument(ops.within(ops.differences(u), interior), beta, relaxation)
    dual, root = shrinkage.remainder(q, beta, guess)
    shrunk = q - dual
    return ops.differences_adjoint(ops.within(shrunk - dual, interior)), root, Split(shrunk, dual, beta)


def update_r(
    data: DataTerm,
    radius: Tensor,
    residual: Tensor,
    r: Split,
    beta: Tensor,
    mu: Tensor | None,
    last_mu: Tensor,
    relaxation: float,
) -> tuple[Tensor, Tensor, Split]:
    """Returns ``r - rho / beta``, mu, and the new split. With no ``mu`` the discrepancy principle chooses it."""
    w = r.prox_argument(residual, beta, relaxation)
    dual, share, strength = data.remainder(w, None if mu is None else mu / beta, radius, last_mu / beta)
    loss = -share
    shrunk = w.addcmul(loss, dual)
    return shrunk.addcmul(loss, dual), beta * strength if mu is None else mu, Split(shrunk, dual, beta * share)


def update_v(problem: Problem, u: Tensor, v: Split, beta: Tensor, relaxation: float) -> tuple[Tensor, Split]:
    """Returns ``v - rho / beta``, and the new split."""
    argument = v.prox_argument(u, beta, relaxation)
    projected = problem.project(argument)
    dual = argument - projected
    return projected - dual, Split(projected, dual, beta)
