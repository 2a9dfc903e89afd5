"""The proximal operator of the regulariser, with its implicit derivative.

With ``v = inverse(I + z Sigma) q`` the minimiser is ``t = z Sigma v``, z being the root that
``root.py`` finds. Sigma is written through (a, b), so nothing is singular at isotropy.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.checks import apply_in_reverse_mode
from .._common.execution import needs_opaque_operators
from .root import Curve, convex_root, global_root

# Numbers of Newton steps.
GLOBAL_SEARCH = 0  # as many as it takes, with no assumption on p
ISOTROPIC_TV = 1  # exact
CONVEX_STEPS = 3

Solution = tuple[Tensor, Tensor, Tensor]  # the minimiser's two components, and z


def needs_global_search(steps: int, like: Tensor) -> bool:
    return steps == GLOBAL_SEARCH or like.dtype == torch.float64


class _Pair(NamedTuple):
    """The x and y components of a field, each (B, C, H, W)."""

    x: Tensor
    y: Tensor

    def dot(self, other: "_Pair") -> Tensor:
        return _sum_channels(torch.addcmul(self.x * other.x, self.y, other.y))


def _sum_channels(values: Tensor) -> Tensor:
    # Spelt out for grey and colour, so that the compiler keeps one loop over the pixels.
    if values.shape[1] == 3:
        return values[:, :1] + values[:, 1:2] + values[:, 2:]
    return values if values.shape[1] == 1 else values.sum(1, keepdim=True)


def _apply_sigma(v: _Pair, a: Tensor, b: Tensor) -> _Pair:
    return _Pair(v.x.addcmul(a, v.x).addcmul(b, v.y), v.y.addcmul(a, v.y, value=-1).addcmul(b, v.x))


def _resolve(q: _Pair, a: Tensor, b: Tensor, z: Tensor) -> _Pair:
    """``inverse(I + z Sigma) q``."""
    scale = 1 + z
    ratio = -z / scale
    a, b = ratio * a, ratio * b
    factor = (scale * (1 - (a * a).addcmul(b, b))).reciprocal()
    adjugate = _apply_sigma(q, a, b)
    return _Pair(adjugate.x * factor, adjugate.y * factor)


def _curve(q: _Pair, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor) -> Curve:
    x, y = q
    squared = (a * a).addcmul(b, b)
    inverse = (squared + torch.finfo(x.dtype).tiny).rsqrt()
    xx, yy, xy = _sum_channels(x * x), _sum_channels(y * y), _sum_channels(x * y)
    energy, excess, rho = xx + yy, (a * (xx - yy)).addcmul(b, xy, value=2) * inverse, squared * inverse
    return Curve((energy + excess).abs() / 2, (energy - excess).abs() / 2, rho, p, log_k)


def _point(q: _Pair, a: Tensor, b: Tensor, z: Tensor) -> Solution:
    t = _apply_sigma(_resolve(q, a, b, z), a, b)
    return z * t.x, z * t.y, z


def _minimise(
    x: Tensor,
    y: Tensor,
    p: Tensor,
    a: Tensor,
    b: Tensor,
    log_k: Tensor,
    guess: Tensor | None,
    steps: int,
) -> Solution:
    q = _Pair(x, y)
    curve = _curve(q, p, a, b, log_k)
    x, y, z = _point(q, a, b, global_root(curve) if needs_global_search(steps, x) else convex_root(curve, guess, steps))
    return x.contiguous(), y.contiguous(), z.contiguous()


# An operator, so that a user's torch.compile does not unroll the search in every layer. Calling it imports dynamo.
_opaque_minimise = torch.library.custom_op("torch_dtvp::prox", _minimise, mutates_args=())


@_opaque_minimise.register_fake
def _(x: Tensor, y: Tensor, p: Tensor, *_: Any) -> Solution:
    return x.new_empty(x.shape), y.new_empty(y.shape), p.new_empty(p.shape)


def _pull_back(g: _Pair, grad_z: Tensor, q: _Pair, p: Tensor, a: Tensor, b: Tensor, z: Tensor) -> tuple[Tensor, ...]:
    """Differentiate ``(p - 1) log z - (1 - p/2) log(v' Sigma v) + log k = 0``, then ``t(z)``."""
    tiny = torch.finfo(z.dtype).tiny
    v, h = _resolve(q, a, b, z), _resolve(g, a, b, z)
    sigma_v = _apply_sigma(v, a, b)
    tangent = _resolve(sigma_v, a, b, z)  # dt/dz
    form = v.dot(sigma_v) + tiny
    slope = p - 1 + (2 - p) * z * tangent.dot(sigma_v) / form
    grad_log_k = -z * (g.dot(tangent) + grad_z) / slope.clamp_min(1e-12)
    grad_form = (p / 2 - 1) * grad_log_k / form
    direct = _apply_sigma(h, a, b)
    # The gradient for Sigma is the outer product of this with v.
    left_x = z * h.x + grad_form * (v.x - 2 * z * tangent.x)
    left_y = z * h.y + grad_form * (v.y - 2 * z * tangent.y)
    return (
        z * direct.x + 2 * grad_form * tangent.x,
        z * direct.y + 2 * grad_form * tangent.y,
        grad_log_k * (z * z * form + tiny).log() / 2,
        _sum_channels(left_x * v.x - left_y * v.y),
        _sum_channels(left_x * v.y + left_y * v.x),
        grad_log_k,
    )


class _Prox(torch.autograd.Function):
    """The root is an output with a gradient, so that the backward pass, which reads it, has a gradient too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        x: Tensor, y: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, guess: Tensor | None, steps: int
    ) -> Solution:
        return (_opaque_minimise if needs_opaque_operators() else _minimise)(x, y, p, a, b, log_k, guess, steps)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Solution) -> None:
        ctx.save_for_backward(*inputs[:5], output[2])

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_y: Tensor, grad_z: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, y, *rest = ctx.saved_tensors
        return *_pull_back(_Pair(grad_x, grad_y), grad_z, _Pair(x, y), *rest), None, None


def prox(
    x: Tensor,
    y: Tensor,
    p: Tensor,
    a: Tensor,
    b: Tensor,
    log_k: Tensor,
    guess: Tensor | None,
    steps: int,
) -> Solution:
    """Shrink a field with (B, C, H, W) components, given maps and ``log(w p / beta)`` with one or C channels.

    A positive ``steps`` promises p in [1, 2] and is the number of Newton steps taken in float32.
    There a ``guess``, the root of a nearby problem, cuts them to one.
    """
    guess = None if guess is None else guess.detach()
    if p.shape[1] == 1:
        return apply_in_reverse_mode(_Prox, x, y, p, a, b, log_k, guess, steps)
    as_items = (None if part is None else part.flatten(0, 1)[:, None] for part in (x, y, p, a, b, log_k, guess))
    t_x, t_y, root = (part.view(x.shape) for part in apply_in_reverse_mode(_Prox, *as_items, steps))
    return t_x, t_y, root
