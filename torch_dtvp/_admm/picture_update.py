"""``update_t`` for a picture, with a backward pass that stores only the dual variable and the prox's root."""

from typing import Any

import torch
from torch import Tensor

from .._common import ops
from .._common.checks import apply_in_reverse_mode
from .._common.execution import compiled_if_asked, current_mode, native_loops, needs_opaque_operators
from .._prox.function import GLOBAL_SEARCH, pull_back
from .regulariser import Form, Shrinkage
from .splits import Split, update_t


def _forward(
    inputs: list[Tensor], interior: Tensor | None, guess: Tensor | None, steps: int, relaxation: float
) -> list[Tensor]:
    """``inputs`` are u, the three tensors of the split, beta and the four maps."""
    u, t, dual, factor, beta, p, a, b, log_slope = inputs
    if interior is None and steps != GLOBAL_SEARCH and (native := native_loops(*inputs)):
        return native.update_t(u, t, dual, factor / beta, beta, inputs[5:], guess, steps, relaxation)
    old, shrinkage = Split(t, dual, factor), Shrinkage(p, (a, b), log_slope, Form.ANY, steps)
    from_t, root, new = compiled_if_asked(update_t, u)(u, old, interior, guess, shrinkage, beta, relaxation)
    return [each.contiguous() for each in (from_t, root, new.auxiliary, new.dual)]


def _to_argument(gradients: list[Tensor], saved: list[Tensor], interior: Tensor | None) -> tuple[Tensor, ...]:
    """The gradients for the prox's argument and for the maps."""
    of_from_t, of_root, of_t, of_dual = gradients
    slopes = ops.within(ops.differences(of_from_t), interior)
    of_t = of_t + slopes
    of_q, *of_maps = pull_back(of_dual - slopes - of_t, of_root, *saved)
    return of_q + of_t, *of_maps


def _backward(gradients: list[Tensor], saved: list[Tensor], interior: Tensor | None, relaxation: float) -> list[Tensor]:
    """``saved`` holds the old dual, its factor and beta; and then the new dual, the root, p, a and b."""
    (old_dual, factor, beta), rest = saved[:3], saved[3:]
    ratio = factor / beta
    if interior is None and (native := native_loops(*gradients, *saved)):
        of_u, of_t, of_dual, of_ratio, *of_maps = native.update_t_backward(gradients, old_dual, ratio, rest, relaxation)
    else:
        of_q, *of_maps = compiled_if_asked(_to_argument, beta)(gradients, rest, interior)
        of_u = relaxation * ops.differences_adjoint(ops.within(of_q, interior))
        of_t, of_dual, of_ratio = (1 - relaxation) * of_q, ratio * of_q, (of_q * old_dual).sum((0, 2, 3, 4))
    of_ratio, of_log_k = of_ratio.view_as(beta), of_maps[3].sum((1, 2, 3), keepdim=True)
    of_beta = -torch.addcmul(of_log_k, of_ratio, ratio) / beta
    return [of_u, of_t, of_dual, (of_ratio / beta).sum_to_size(factor.shape), of_beta, *of_maps]


# Operators, so that a user's torch.compile does not take in every layer anew.
_opaque_forward = torch.library.custom_op("torch_dtvp::update_t", _forward, mutates_args=())
_opaque_backward = torch.library.custom_op("torch_dtvp::update_t_backward", _backward, mutates_args=())


def _like(*tensors: Tensor) -> list[Tensor]:
    return [each.new_empty(each.shape) for each in tensors]


_opaque_forward.register_fake(lambda inputs, *_: _like(inputs[0], inputs[5], inputs[1], inputs[1]))
_opaque_backward.register_fake(lambda gradients, saved, *_: _like(gradients[0], saved[0], *saved[:3], *saved[4:]))


class _Update(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple((_opaque_forward if needs_opaque_operators() else _forward)(list(arguments[:9]), *arguments[9:]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(inputs[9], *inputs[2:5], output[3], output[1], *inputs[5:8])
        ctx.relaxation, ctx.mode = inputs[-1], current_mode()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (interior, *saved), backward = ctx.saved_tensors, _opaque_backward if needs_opaque_operators() else _backward
        with ctx.mode():
            return *backward(list(gradients), saved, interior, ctx.relaxation), None, None, None, None


def update_picture_t(
    u: Tensor,
    t: Split,
    interior: Tensor | None,
    guess: Tensor | None,
    shrinkage: Shrinkage,
    beta: Tensor,
    relaxation: float,
) -> tuple[Tensor, Tensor, Split]:
    p, (a, b), log_slope, _, steps = shrinkage
    options = interior, None if guess is None else guess.detach(), steps, relaxation
    from_t, root, shrunk, dual = apply_in_reverse_mode(_Update, u, *t, beta, p, a, b, log_slope, *options)
    return from_t, root, Split(shrunk, dual, beta)
