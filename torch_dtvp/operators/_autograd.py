"""Autograd for linear maps: a missing adjoint from the gradient, and a missing gradient from the adjoint."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common import ops
from .._common.checks import is_eager_cpu

Map = Callable[[Tensor], Tensor]


def transposed(function: Map, like: Tensor) -> Map:
    """The adjoint of a linear function, by autograd. One graph serves every product."""
    try:
        back = torch.func.vjp(function, like)[1]
    except RuntimeError:  # torch.func refuses an autograd.Function that has no setup_context
        return lambda y: _transposed_by_backward(function, like, y)
    return lambda y: back(y)[0]


def _transposed_by_backward(function: Map, like: Tensor, y: Tensor) -> Tensor:
    create_graph = torch.is_grad_enabled()
    try:
        with torch.inference_mode(False), torch.enable_grad():
            x = like.clone().requires_grad_()
            return torch.autograd.grad(function(x), x, y.clone(), create_graph=create_graph)[0]
    except RuntimeError as error:
        raise ValueError(f"autograd cannot supply the operator's adjoint ({error}): pass adjoint=") from error


def _autograd_follows(function: Map, like: Tensor) -> bool:
    """Whether autograd gives the gradient of a linear function of tensors like this one."""
    if torch._C._are_functorch_transforms_active() or torch.compiler.is_exporting():  # they fail loudly if not
        return True
    if torch.compiler.is_compiling():  # it cannot be tried
        return False
    x = ops.pseudo_random_signs(like.shape, 30, like.real).to(like.dtype).requires_grad_()
    try:
        y = function(x)
        (back,) = torch.autograd.grad(y, x, y.detach())
    except RuntimeError:
        return False
    # Part of the function may have left the graph.
    return not is_eager_cpu(x) or bool((x * back).real.sum().isclose(y.abs().square().sum(), rtol=1e-3, atol=0))


class _Transpose(torch.autograd.Function):
    """Zeros to add to a product that has left the graph. They pass its gradient back through the transpose."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, product: Tensor, transpose: Map) -> Tensor:
        ctx.transpose = transpose
        return torch.zeros_like(product)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return ctx.transpose(grad), None, None


def differentiable(forward: Map, adjoint: Map, x: Tensor, y: Tensor) -> tuple[Map, Map]:
    """A map from tensors like x to tensors like y, and its adjoint, with true gradients even if they run in NumPy."""
    if not torch.is_grad_enabled():
        return forward, adjoint

    def tracked(function: Map, like: Tensor, transpose: Map) -> Map:
        def product(values: Tensor) -> Tensor:
            result = function(values.detach())  # its parameters still get their gradients
            return result + _Transpose.apply(values, result.detach(), transpose) if values.requires_grad else result

        return function if _autograd_follows(function, like) else product

    pair: list[Map] = []  # each is the other's transpose
    pair += tracked(forward, x, lambda grad: pair[1](grad)), tracked(adjoint, y, lambda grad: pair[0](grad))
    return pair[0], pair[1]
