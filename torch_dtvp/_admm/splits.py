"""The updates of ADMM's auxiliary variables and their multipliers: in tensor code, or by its twin in native loops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._common.execution import compiling, native_loops
from .._noise.data_terms import DataTerm, Gaussian, Poisson
from .problem import Problem
from .regulariser import Form, Shrinkage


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
    overwrite: bool = False,
) -> tuple[Tensor, ...]:
    """Update t and its multiplier. Returns ``D'(beta t - rho)``, the prox's root, and each new split's two tensors."""
    p, anisotropy, log_slope, form, steps = shrinkage
    splits, maps = [tensor for split in t for tensor in split], (p, *anisotropy, log_slope)
    if interior is None and len(t) == 2 and form is not Form.ANY:
        if native_loops(u, beta, *splits, *maps, has_backward=True):
            return _NativeUpdate.apply(guess, relaxation, steps, u, beta, *splits, *maps)
    elif (
        interior is None
        and form is Form.QUADRATIC
        and u.shape[1] == 1
        and (native := native_loops(u, beta, *splits, *maps))
    ):
        return native.update_volume_t(u, beta, splits, maps, relaxation, overwrite)
    gradient = ops.within(ops.differences(u), interior)
    q = [split.prox_argument(part, beta, relaxation) for split, part in zip(t, gradient, strict=True)]
    shrunk, root = shrinkage.prox(q, beta, guess)
    t = tuple(Split.after_prox(*pair, beta) for pair in zip(q, shrunk, strict=True))
    from_t = ops.differences_adjoint(*ops.within([split.right_hand_side(beta) for split in t], interior))
    return from_t, root, *(tensor for split in t for tensor in split)


class _NativeUpdate(torch.autograd.Function):
    """``update_t`` for a convex regulariser of pictures, in the native loops."""

    @staticmethod
    def forward(ctx: Any, guess: Tensor | None, relaxation: float, steps: int, *inputs: Tensor) -> tuple[Tensor, ...]:
        native = native_loops(inputs[0])
        assert native is not None
        from_t, root, *new = native.update_t(inputs, guess, relaxation, steps)
        ctx.relaxation, ctx.steps = relaxation, steps
        ctx.save_for_backward(guess, root, *new, *inputs)
        ctx.mark_non_differentiable(root)
        return from_t, root, *new

    @staticmethod
    def backward(ctx: Any, of_result: Tensor, _: Tensor, *of_new: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        guess, root, *saved = ctx.saved_tensors
        new, inputs, gradients = saved[:4], saved[4:], [of_result, *of_new]
        if native := native_loops(*gradients, *inputs):
            return None, None, None, *native.update_t_backward(inputs, root, new, gradients, ctx.relaxation)
        # This backward pass is itself differentiated or batched, which only the tensor code allows.
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad(), compiling(False):
            # Views keep one input's gradient apart from that of another which depends on it.
            inputs = [each.view_as(each) if each.requires_grad else each.detach().requires_grad_() for each in inputs]
            u, beta, *splits, p, a, b, log_slope = inputs
            shrinkage = Shrinkage(p, (a, b), log_slope, Form.CONVEX, ctx.steps)
            from_t, _, *new = update_t(u, as_splits(splits), None, guess, shrinkage, beta, ctx.relaxation)
            found = torch.autograd.grad([from_t, *new], inputs, gradients, create_graph=create_graph, allow_unused=True)
        return None, None, None, *found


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
    photons = (data.counts, data.level) if isinstance(data, Poisson) else (None, None)
    native = native_loops(residual, *r, y, data.mask, *photons, radius, beta, mu) if data.shares is None else None
    if native and (isinstance(data, Gaussian) or (isinstance(data, Poisson) and (mu > 0).all())):
        return native.update_r([residual, *r], y, radius, beta, mu, relaxation, data.mask, *photons)
    w = r.prox_argument(residual, beta, relaxation)
    mu = torch.where(mu > 0, mu, beta * data.discrepant_strength(w, radius, last_mu / beta))
    r = Split.after_prox(w, data.prox(w, mu / beta), beta)
    return torch.addcmul(r.right_hand_side(beta), beta, y), mu, *r


def update_v(
    problem: Problem, u: Tensor, v: Split, from_t: Tensor, beta: Tensor, relaxation: float
) -> tuple[Tensor, Split]:
    """Update v and its multiplier. Returns ``from_t + beta v - rho`` and the new split."""
    argument = v.prox_argument(u, beta, relaxation)
    v = Split.after_prox(argument, problem.project(argument), beta)
    return from_t + v.right_hand_side(beta), v
