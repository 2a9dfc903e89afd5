"""The proximal operator of the regulariser, with its implicit derivative.

With ``v = inverse(I + z Sigma) q`` the minimiser is ``t = z Sigma v``, z being the root that
``prox_root`` finds. Sigma is written through (a, b), so nothing is singular at isotropy.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .fusion import Fusable
from .prox_root import Curve, convex_root, global_root

# Numbers of Newton steps.
GLOBAL_SEARCH = 0  # as many as it takes, with no assumption on p
ISOTROPIC_TV = 1  # exact
CONVEX_STEPS = 3


class _Pair(NamedTuple):
    """The x and y components of a field, each (B, C, pixels)."""

    x: Tensor
    y: Tensor

    def dot(self, other: "_Pair") -> Tensor:
        return _sum_channels(self.x * other.x + self.y * other.y)


def _sum_channels(values: Tensor) -> Tensor:
    # Spelt out for grey and colour, so that the compiler keeps one loop over the pixels.
    if values.shape[1] == 3:
        return values[:, :1] + values[:, 1:2] + values[:, 2:]
    return values if values.shape[1] == 1 else values.sum(1, keepdim=True)


def _apply_sigma(v: _Pair, a: Tensor, b: Tensor) -> _Pair:
    return _Pair((1 + a) * v.x + b * v.y, b * v.x + (1 - a) * v.y)


def _resolve(q: _Pair, a: Tensor, b: Tensor, z: Tensor) -> _Pair:
    """``inverse(I + z Sigma) q``."""
    ratio = z / (1 + z)
    a, b = ratio * a, ratio * b
    factor = ((1 + z) * (1 - a * a - b * b)).reciprocal()
    adjugate = _apply_sigma(q, -a, -b)
    return _Pair(adjugate.x * factor, adjugate.y * factor)


def _curve(q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor) -> Curve:
    x, y = q.unbind(2)
    rho = (a * a + b * b).sqrt()
    energy = _sum_channels(x * x + y * y)
    excess = _sum_channels(a * (x * x - y * y) + 2 * b * x * y) / (rho + torch.finfo(q.dtype).tiny)
    return Curve((energy + excess).abs() / 2, (energy - excess).abs() / 2, rho, p, log_k)


def _point(q: Tensor, a: Tensor, b: Tensor, z: Tensor) -> Tensor:
    t = _apply_sigma(_resolve(_Pair(*q.unbind(2)), a, b, z), a, b)
    return torch.stack([z * t.x, z * t.y], dim=2)


@Fusable
def _convex_prox(q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    z = convex_root(_curve(q, p, a, b, log_k), steps)
    return _point(q, a, b, z), z


@torch.library.custom_op("torch_dtvp::prox", mutates_args=())
def _minimise(
    q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, steps: int, compiled: bool
) -> tuple[Tensor, Tensor]:
    """An operator, so that a user's ``torch.compile`` does not unroll the search in every layer."""
    if steps == GLOBAL_SEARCH or q.dtype == torch.float64:
        z = global_root(_curve(q, p, a, b, log_k), compiled)
        t = _point(q, a, b, z)
    else:
        t, z = _convex_prox(q, p, a, b, log_k, steps, compiled=compiled)
    return t.contiguous(), z.contiguous()


@_minimise.register_fake
def _(q: Tensor, p: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return q.new_empty(q.shape), p.new_empty(p.shape)


@Fusable
def _pull_back(grad: Tensor, q: Tensor, p: Tensor, a: Tensor, b: Tensor, z: Tensor) -> tuple[Tensor, ...]:
    """Differentiate ``(p - 1) log z - (1 - p/2) log(v' Sigma v) + log k = 0``, then ``t(z)``."""
    tiny = torch.finfo(q.dtype).tiny
    g = _Pair(*grad.unbind(2))
    v, h = _resolve(_Pair(*q.unbind(2)), a, b, z), _resolve(g, a, b, z)
    sigma_v = _apply_sigma(v, a, b)
    tangent = _resolve(sigma_v, a, b, z)  # dt/dz
    form = v.dot(sigma_v) + tiny
    slope = p - 1 + (2 - p) * z * tangent.dot(sigma_v) / form
    grad_log_k = -z * g.dot(tangent) / slope.clamp_min(1e-12)
    grad_form = (p / 2 - 1) * grad_log_k / form
    direct = _apply_sigma(h, a, b)
    grad_q = [z * direct.x + 2 * grad_form * tangent.x, z * direct.y + 2 * grad_form * tangent.y]
    # The gradient for Sigma is the outer product of this with v.
    left_x = z * h.x + grad_form * (v.x - 2 * z * tangent.x)
    left_y = z * h.y + grad_form * (v.y - 2 * z * tangent.y)
    return (
        torch.stack(grad_q, dim=2),
        grad_log_k * (z * z * form + tiny).log() / 2,
        _sum_channels(left_x * v.x - left_y * v.y),
        _sum_channels(left_x * v.y + left_y * v.x),
        grad_log_k,
    )


def refuse_double_backward(name: str) -> None:
    # once_differentiable stays silent when the incoming gradient is a constant.
    if torch.is_grad_enabled() and not torch.compiler.is_compiling():
        raise RuntimeError(f"{name} has no double backward: differentiate it with create_graph=False")


class _Prox(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, steps: int, compiled: bool
    ) -> Tensor:
        t, z = _minimise(q, p, a, b, log_k, steps, compiled)
        ctx.save_for_backward(q, p, a, b, z)
        ctx.compiled = compiled
        return t

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        refuse_double_backward("prox_dtvp")
        return *_pull_back(grad, *ctx.saved_tensors, compiled=ctx.compiled), None, None


def prox(q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, steps: int, compiled: bool) -> Tensor:
    """Shrink q, of shape (B, C, 2, H, W), given maps and ``log(w p / beta)`` of shape (B, 1, H, W).

    A positive ``steps`` promises p in [1, 2] and is the number of Newton steps taken in float32.
    """
    fields = (field.flatten(2) for field in (p, a, b, log_k))
    return _Prox.apply(q.flatten(3), *fields, steps, compiled).view(q.shape)
