"""The one-dimensional search behind the prox.

Every stationary point of ``w (t' A t)^(p/2) + beta/2 |t - q|^2`` other than zero lies on the curve
``t(z) = z Sigma inverse(I + z Sigma) q``, where ``Sigma = inverse(A)``, at a fixed point of

    target(z) = Q(z)^(1 - p/2) / k,      Q = t' A t,      k = w p / beta.

``z = 0`` is ``t = 0`` and ``z = inf`` is ``t = q``. The step ``z += (target - z) / slope`` is Newton's
on ``z / target = 1``. That function is concave for p in [1, 2], and linear for p = 2 and for isotropic TV.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.checks import is_eager_cpu

LOG2_E = 1 / math.log(2)  # exp2 is up to four times as fast as exp


class Curve(NamedTuple):
    """Each pixel's problem in the eigenbasis of Sigma."""

    along: Tensor  # energy of q along the dominant gradient, summed over channels
    across: Tensor
    rho: Tensor
    p: Tensor
    log_k: Tensor


def _log_limit(like: Tensor) -> float:
    """Beyond ``exp(+-limit)``, z changes t by less than rounding does."""
    return 45.0 if like.dtype == torch.float64 else 20.0


def _bounded_exp(exponent: Tensor) -> Tensor:
    limit = _log_limit(exponent)
    return (LOG2_E * exponent.clamp(-limit - 1, limit)).exp2()


def _floor(like: Tensor) -> float:
    return math.exp(-_log_limit(like))


def _safe_log(value: Tensor) -> Tensor:
    return (value + torch.finfo(value.dtype).tiny).log()


def _log_target(form: Tensor, curve: Curve) -> Tensor:
    return (1 - curve.p / 2) * _safe_log(form) - curve.log_k


def _start(curve: Curve, any_p: bool = True) -> Tensor:
    """The nearer of the roots of the two asymptotes; for p < 1, that of ``t = q``."""
    along, across, rho, p, _ = curve
    near_q = _log_target(along / (1 + rho) + across / (1 - rho), curve)
    near_zero = _log_target(along * (1 + rho) + across * (1 - rho), curve) / (p - 1).clamp_min(1e-20)
    if not any_p:
        return _bounded_exp(torch.minimum(near_q, near_zero))
    nearer = torch.where(p > 2, torch.maximum(near_q, near_zero), torch.minimum(near_q, near_zero))
    return _bounded_exp(torch.where(p < 1, near_q, nearer))


def _newton(z: Tensor, curve: Curve, steps: int, any_p: bool = False) -> Tensor:
    along, across, rho, p, _ = curve
    tiny, e1, e2 = torch.finfo(z.dtype).tiny, 1 + rho, 1 - rho
    along, across, convexity, concavity, power = along * e1, across * e2, p - 1, 2 - p, 1 - p / 2
    for _ in range(steps):
        z1, z2 = z * e1, z * e2
        cut1, cut2 = (1 + z1).reciprocal(), (1 + z2).reciprocal()
        form1, form2 = along * cut1.square(), across * cut2.square()
        form = form1 + form2 + tiny  # Q / z^2
        slope = torch.addcmul(convexity, concavity, torch.addcmul(form1 * z1 * cut1, form2 * z2, cut2) / form)
        log_target = power * _safe_log(z * z * form) - curve.log_k
        step = (_bounded_exp(log_target) - z) / slope.clamp_min(1e-12)
        if any_p:  # above p = 2 the condition is nearer to linear in log z
            step = torch.where(p > 2, z * _bounded_exp((log_target - z.log()) / slope) - z, step)
            step = step.clamp(-0.9 * z, 30 * z)
        # Only anisotropy can carry a step past zero.
        z = torch.maximum(z + step, z * rho / 8).clamp(_floor(z), 1 / _floor(z))
    return z


def _snap_to_zero(z: Tensor) -> Tensor:
    return torch.threshold(z, 2 * _floor(z), 0)


def convex_root(curve: Curve, guess: Tensor | None, steps: int) -> Tensor:
    """The root for p in [1, 2], where it is unique: ``steps`` from the asymptotes, or one from a guess."""
    if guess is None:
        return _snap_to_zero(_newton(_start(curve, any_p=False), curve, steps))
    return _snap_to_zero(_newton(guess + _floor(guess), curve, 1))


def _objective(z: Tensor, curve: Curve) -> Tensor:
    """The prox's objective over beta, less its value at zero."""
    along, across, rho, p, log_k = curve
    kept1, kept2 = z * (1 + rho) / (1 + z * (1 + rho)), z * (1 - rho) / (1 + z * (1 - rho))
    form = along * kept1.square() / (1 + rho) + across * kept2.square() / (1 - rho)
    saving = along * kept1 * (1 - kept1 / 2) + across * kept2 * (1 - kept2 / 2)
    return (log_k + p / 2 * _safe_log(form)).exp() / p - saving


def global_root(curve: Curve) -> Tensor:
    """The z of the global minimiser for any p > 0.

    Under p = 1 there are up to three local minima: one near q, one with the component across the
    dominant direction almost gone, and zero. The objective decides among them.
    """

    def descend(z: Tensor, curve: Curve, repeats: int) -> Tensor:
        return _newton(z, curve, 4 * repeats, any_p=True)

    repeats = 4 if curve.p.dtype == torch.float64 else 2
    first = descend(_start(curve), curve, repeats)
    if is_eager_cpu(curve.p) and not (curve.p < 1).any():  # on a GPU, asking would stall the queue
        return _snap_to_zero(first)
    flattened = curve._replace(across=torch.zeros_like(curve.across))
    second = descend(descend(_start(flattened), flattened, 1), curve, repeats)
    first_cost, second_cost = _objective(first, curve), _objective(second, curve)
    best = torch.where(second_cost < first_cost, second, first)
    best = torch.where(torch.minimum(first_cost, second_cost) < 0, best, 0)
    return _snap_to_zero(torch.where(curve.p < 1, best, first))
