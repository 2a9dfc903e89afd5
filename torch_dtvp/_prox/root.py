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

    energies: Tensor  # of q along the dominant gradient and across it, summed over channels
    eigenvalues: Tensor  # 1 + rho and 1 - rho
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


def _start(curve: Curve, any_p: bool = True) -> Tensor:
    """The nearer of the roots of the two asymptotes; for p < 1, that of ``t = q``."""
    energies, eigenvalues, _, p, log_k = curve
    forms = torch.stack([energies / eigenvalues, energies * eigenvalues]).sum(1)
    near_q, near_zero = (1 - p / 2) * _safe_log(forms) - log_k
    near_zero = near_zero / (p - 1).clamp_min(1e-20)
    nearer = torch.minimum(near_q, near_zero)
    if any_p:
        nearer = torch.where(p < 1, near_q, torch.where(p > 2, torch.maximum(near_q, near_zero), nearer))
    return _bounded_exp(nearer)


def _newton(z: Tensor, curve: Curve, steps: int, any_p: bool = False) -> Tensor:
    energies, eigenvalues, rho, p, log_k = curve
    weighted, convexity, concavity, minus_log_k = energies * eigenvalues, p - 1, 2 - p, -log_k
    least_share = rho / 8  # of the last z. Only anisotropy can carry a step past zero
    for _ in range(steps):
        stretched = z * eigenvalues
        scales = stretched + 1
        forms = weighted / (scales * scales)
        form = forms.sum(0) + torch.finfo(z.dtype).tiny  # Q / z^2
        slope = torch.addcmul(convexity, concavity, (forms * stretched / scales).sum(0) / form).clamp_min(1e-12)
        log_target = torch.addcmul(minus_log_k, concavity, _safe_log(z * z * form), value=0.5)
        moved = torch.addcdiv(z, _bounded_exp(log_target) - z, slope)
        if any_p:  # above p = 2 the condition is nearer to linear in log z
            moved = torch.where(p > 2, z * _bounded_exp((log_target - z.log()) / slope), moved).clamp(z / 10, 31 * z)
        z = torch.maximum(moved, z * least_share).clamp(_floor(z), 1 / _floor(z))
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
    energies, eigenvalues, _, p, log_k = curve
    kept = z * eigenvalues / (1 + z * eigenvalues)
    form, saving = (energies * kept.square() / eigenvalues).sum(0), (energies * kept * (1 - kept / 2)).sum(0)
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
    flattened = curve._replace(energies=torch.stack([curve.energies[0], torch.zeros_like(curve.rho)]))
    second = descend(descend(_start(flattened), flattened, 1), curve, repeats)
    first_cost, second_cost = _objective(first, curve), _objective(second, curve)
    best = torch.where(second_cost < first_cost, second, first)
    best = torch.where(torch.minimum(first_cost, second_cost) < 0, best, 0)
    return _snap_to_zero(torch.where(curve.p < 1, best, first))
