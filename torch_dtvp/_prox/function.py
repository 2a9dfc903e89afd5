"""The proximal operator of the regulariser, with its implicit derivative.

With ``v = inverse(I + z Sigma) q`` the minimiser is ``t = q - v = z Sigma v``, z being the root that ``root.py`` finds.
Sigma is written through (a, b), so nothing is singular at isotropy. A field is (2, B, C, H, W), with x first.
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


class _Sigma(NamedTuple):
    """``I + [[a, b], [b, -a]]``, whose eigenvalues are ``1 + signs rho``."""

    signs: Tensor  # one and minus one, on the axis of the components
    diagonal: Tensor
    b: Tensor
    rho_squared: Tensor

    @staticmethod
    def of(a: Tensor, b: Tensor) -> "_Sigma":
        signs = torch.arange(1, -2, -2, dtype=a.dtype, device=a.device).view(2, 1, 1, 1, 1)
        return _Sigma(signs, signs * a, b, (a * a).addcmul(b, b))

    def skew(self, field: Tensor) -> Tensor:
        """``(Sigma - I) field``."""
        return torch.addcmul(self.diagonal * field, self.b, field.flip(0))

    def total(self, field: Tensor) -> Tensor:
        """The sum over the components, and over the channels that share their maps."""
        return field.sum(0) if field.shape[2] == self.b.shape[1] else field.sum((0, 2))[:, None]

    def resolvent(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of a field and of its ``skew``, whose sum is ``inverse(I + z Sigma) field``."""
        scale = z + 1
        ratio = z / scale
        factor = torch.addcmul(scale, z * ratio, self.rho_squared, value=-1).reciprocal()
        return factor, -ratio * factor


def find_remainder(
    q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, guess: Tensor | None, steps: int
) -> tuple[Tensor, Tensor]:
    """``v`` and z, as ``remainder`` gives them, but with no usable gradient."""
    sigma = _Sigma.of(a, b)
    skewed, rho = sigma.skew(q), (sigma.rho_squared + torch.finfo(q.dtype).tiny).sqrt()
    energies = torch.addcmul(sigma.total(q * q), sigma.signs, sigma.total(q * skewed) / rho).abs() / 2
    curve = Curve(energies, sigma.signs * rho + 1, rho, p, log_k)
    is_global = steps == GLOBAL_SEARCH or q.dtype == torch.float64
    z = global_root(curve) if is_global else convex_root(curve, guess, steps)
    plain, of_skew = sigma.resolvent(z)
    return torch.addcmul(plain * q, of_skew, skewed).contiguous(), z.contiguous()


def pull_back(g: Tensor, grad_z: Tensor, v: Tensor, z: Tensor, p: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, ...]:
    """The gradients for q, p, a, b and log k, given those for v and z.

    It differentiates ``(p - 1) log z - (1 - p/2) log(v' Sigma v) + log k = 0``, and then ``v(z)``.
    """
    sigma, tiny = _Sigma.of(a, b), torch.finfo(z.dtype).tiny
    (plain, of_skew), sigma_v, concavity = sigma.resolvent(z), v + sigma.skew(v), 2 - p
    h, tangent = (torch.addcmul(plain * each, of_skew, sigma.skew(each)) for each in (g, sigma_v))  # the second: dt/dz
    form = sigma.total(v * sigma_v) + tiny
    slope = torch.addcmul(p - 1, concavity * z, sigma.total(tangent * sigma_v) / form).clamp_min(1e-12)
    grad_log_k = z * (sigma.total(g * tangent) - grad_z) / slope
    falling = concavity * grad_log_k / form  # minus twice the gradient for the form
    grad_q = torch.addcmul(h, falling, tangent, value=-1)
    # The gradient for Sigma is the outer product of this with v.
    left = torch.addcmul(-z * grad_q, falling, v, value=-0.5)
    grad_p = grad_log_k * (z * z * form + tiny).log() / 2
    return grad_q, grad_p, sigma.total(sigma.signs * left * v), sigma.total(left * v.flip(0)), grad_log_k


# An operator, so that a user's torch.compile does not unroll the search. Calling it imports dynamo.
_opaque_remainder = torch.library.custom_op("torch_dtvp::prox", find_remainder, mutates_args=())
_opaque_remainder.register_fake(lambda q, p, *_: (q.new_empty(q.shape), p.new_empty(p.shape)))


class _Remainder(torch.autograd.Function):
    """The root is an output with a gradient, so that the backward pass, which reads it, has a gradient too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, guess: Tensor | None, steps: int
    ) -> tuple[Tensor, Tensor]:
        return (_opaque_remainder if needs_opaque_operators() else find_remainder)(q, p, a, b, log_k, guess, steps)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output, *inputs[1:4])

    @staticmethod
    def backward(ctx: Any, grad_v: Tensor, grad_z: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return *pull_back(grad_v, grad_z, *ctx.saved_tensors), None, None


def remainder(
    q: Tensor, p: Tensor, a: Tensor, b: Tensor, log_k: Tensor, guess: Tensor | None, steps: int
) -> tuple[Tensor, Tensor]:
    """``q - prox(q)`` and the root, given maps and ``log(w p / beta)`` with one or C channels.

    A positive ``steps`` promises p in [1, 2] and is the number of Newton steps taken in float32.
    There a ``guess``, the root of a nearby problem, cuts them to one.
    """
    return apply_in_reverse_mode(_Remainder, q, p, a, b, log_k, None if guess is None else guess.detach(), steps)
