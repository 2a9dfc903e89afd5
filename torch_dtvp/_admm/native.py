"""The updates of ``splits.py``, by the native loops where those serve and else by that tensor code."""

from typing import Any

import torch
from torch import Tensor

from .._common.execution import compiled_if_asked, native_loops
from .._noise.data_terms import DataTerm, Gaussian, Poisson
from . import splits
from .regulariser import Form, Shrinkage
from .splits import Split, as_splits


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
    p, anisotropy, log_slope, form, steps = shrinkage
    old, maps = [tensor for split in t for tensor in split], (p, *anisotropy, log_slope)
    is_convex_picture = interior is None and len(t) == 2 and form is not Form.ANY
    if is_convex_picture and native_loops(u, beta, *old, *maps, has_backward=True):
        return _NativeUpdate.apply(guess, relaxation, steps, u, beta, *old, *maps)
    is_quadratic_volume = interior is None and form is Form.QUADRATIC and u.shape[1] == 1
    if is_quadratic_volume and (native := native_loops(u, beta, *old, *maps)):
        return native.update_volume_t(u, beta, old, maps, relaxation, overwrite)
    return compiled_if_asked(splits.update_t, u)(u, t, interior, guess, shrinkage, beta, relaxation)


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
    photons = (data.counts, data.level) if isinstance(data, Poisson) else (None, None)
    native = data.patch_weights is None and native_loops(residual, *r, y, data.mask, *photons, radius, beta, mu)
    if native and (isinstance(data, Gaussian) or (isinstance(data, Poisson) and (mu > 0).all())):
        return native.update_r([residual, *r], y, radius, beta, mu, relaxation, data.mask, *photons)
    return compiled_if_asked(splits.update_r, y)(data, y, radius, residual, r, beta, mu, last_mu, relaxation)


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
        with torch.enable_grad():
            # Views keep one input's gradient apart from that of another which depends on it.
            inputs = [each.view_as(each) if each.requires_grad else each.detach().requires_grad_() for each in inputs]
            u, beta, *old, p, a, b, log_slope = inputs
            shrinkage = Shrinkage(p, (a, b), log_slope, Form.CONVEX, ctx.steps)
            from_t, _, *new = splits.update_t(u, as_splits(old), None, guess, shrinkage, beta, ctx.relaxation)
            found = torch.autograd.grad([from_t, *new], inputs, gradients, create_graph=create_graph, allow_unused=True)
        return None, None, None, *found
