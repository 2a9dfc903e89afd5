"""The updates of ADMM's auxiliary variables and their multipliers."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._noise.data_terms import DataTerm
from .problem import Problem
from .regulariser import Shrinkage


class Split(NamedTuple):
    """The auxiliary variable that a constraint ties to ``D u``, ``A u - y`` or u, and the constraint's multiplier."""

    auxiliary: Tensor
    multiplier: Tensor

    def prox_argument(self, value: Tensor, beta: Tensor, relaxation: float) -> Tensor:
        return torch.addcmul(torch.lerp(self.auxiliary, value, relaxation), self.multiplier, beta.reciprocal())

    @staticmethod
    def after_prox(argument: Tensor, auxiliary: Tensor, beta: Tensor) -> "Split":
        return Split(auxiliary, beta * (argument - auxiliary))

    def right_hand_side(self, beta: Tensor) -> Tensor:
        return beta * self.auxiliary - self.multiplier


def update_t(
    u: Tensor,
    t: tuple[Split, ...],
    interior: tuple[Tensor, ...] | None,
    guess: Tensor | None,
    shrinkage: Shrinkage,
    beta: Tensor,
    relaxation: float,
) -> tuple[Tensor, ...]:
    """Update t and its multiplier. Returns ``D'(beta t - rho)``, the prox's root, and each new split's two tensors."""
    gradient = ops.within(ops.differences(u), interior)
    q = [split.prox_argument(part, beta, relaxation) for split, part in zip(t, gradient, strict=True)]
    shrunk, root = shrinkage.prox(q, beta, guess)
    t = tuple(Split.after_prox(*pair, beta) for pair in zip(q, shrunk, strict=True))
    from_t = ops.differences_adjoint(*ops.within([split.right_hand_side(beta) for split in t], interior))
    return from_t, root, *(tensor for split in t for tensor in split)


def as_splits(tensors: Sequence[Tensor]) -> tuple[Split, ...]:
    return tuple(Split(*tensors[first : first + 2]) for first in range(0, len(tensors), 2))


def update_r(
    data: DataTerm,
    y: Tensor,
    radius: Tensor,
    residual: Tensor,
    r: Split,
    beta: Tensor,
    mu: Tensor,
    last_mu: Tensor,
    relaxation: float,
) -> tuple[Tensor, ...]:
    """Update r and its multiplier. Returns ``beta (r + y) - rho``, mu, and the new split's two tensors.

    Where ``mu`` is zero, the discrepancy principle chooses it.
    """
    w = r.prox_argument(residual, beta, relaxation)
    mu = torch.where(mu > 0, mu, beta * data.discrepancy_mu(w, radius, last_mu / beta))
    r = Split.after_prox(w, data.prox(w, mu / beta), beta)
    return torch.addcmul(r.right_hand_side(beta), beta, y), mu, *r


def update_v(
    problem: Problem, u: Tensor, v: Split, from_t: Tensor, beta: Tensor, relaxation: float
) -> tuple[Tensor, Split]:
    """Update v and its multiplier. Returns ``from_t + beta v - rho`` and the new split."""
    argument = v.prox_argument(u, beta, relaxation)
    v = Split.after_prox(argument, problem.project(argument), beta)
    return from_t + v.right_hand_side(beta), v
