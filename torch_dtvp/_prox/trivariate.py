"""The regulariser of a volume, and its proximal operator.

As in two dimensions, the minimiser is ``t = z Sigma inverse(I + z Sigma) q`` at a root of
``(p - 1) log z - (1 - p/2) log(v' Sigma v) + log k``, where ``v = q - t`` and ``k = w p / beta``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

LOG_LIMIT = 18.0  # beyond it, z changes t by less than rounding does
STEPS, CANDIDATES = 8, 19


class Symmetric(NamedTuple):
    """A 3 x 3 matrix at each voxel."""

    xx: Tensor
    yy: Tensor
    zz: Tensor
    xy: Tensor
    xz: Tensor
    yz: Tensor

    @staticmethod
    def identity_plus(anisotropy: Sequence[Tensor]) -> "Symmetric":
        """From the xx, yy, xy, xz and yz of a matrix with no trace."""
        xx, yy, *rest = anisotropy
        return Symmetric(1 + xx, 1 + yy, 1 - xx - yy, *rest)

    def times(self, v: Sequence[Tensor]) -> list[Tensor]:
        xx, yy, zz, xy, xz, yz = self
        return [(a * v[0]).addcmul(b, v[1]).addcmul(c, v[2]) for a, b, c in ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))]

    def adjugate(self) -> tuple["Symmetric", Tensor]:
        """The adjugate and the determinant."""
        xx, yy, zz, xy, xz, yz = self
        found = Symmetric(
            yy * zz - yz * yz,
            xx * zz - xz * xz,
            xx * yy - xy * xy,
            xz * yz - xy * zz,
            xy * yz - xz * yy,
            xy * xz - xx * yz,
        )
        return found, xx * found.xx + xy * found.xy + xz * found.xz

    def inverse(self) -> "Symmetric":
        adjugate, determinant = self.adjugate()
        return Symmetric(*(entry / determinant for entry in adjugate))

    def resolvent(self, z: Tensor) -> "Symmetric":
        """``(1 + z) inverse(I + z self)``, which is of the order of one for any z."""
        rest = (1 + z).reciprocal()
        share = z * rest
        return Symmetric(
            *(rest + share * entry for entry in self[:3]), *(share * entry for entry in self[3:])
        ).inverse()


def _dot(first: Sequence[Tensor], second: Sequence[Tensor], like: Tensor) -> Tensor:
    """Channels that share the maps ``like`` are summed."""
    total = (first[0] * second[0]).addcmul(first[1], second[1]).addcmul(first[2], second[2])
    return total.sum(1, keepdim=True) if like.shape[1] == 1 else total


class VolumeFields(NamedTuple):
    """``Fields`` for a volume, each (B, 1, D, H, W) or (B, C, D, H, W). The middle five are those of ``Sigma - I``."""

    p: Tensor
    xx: Tensor
    yy: Tensor
    xy: Tensor
    xz: Tensor
    yz: Tensor
    log_weight: Tensor

    def each(self, change: Callable[[Tensor], Tensor]) -> "VolumeFields":
        return VolumeFields(*[change(field) for field in self])

    def in_unit(self, unit: Tensor) -> "VolumeFields":
        return self._replace(log_weight=self.log_weight + self.p * unit.log())

    def penalty(self, field: Tensor) -> Tensor:
        parts = field.unbind(2)
        form = _dot(parts, Symmetric.identity_plus(self[1:6]).inverse().times(parts), self.p)
        alive = form > torch.finfo(form.dtype).tiny
        return alive * (self.log_weight + self.p / 2 * torch.where(alive, form, 1).log()).exp()


class _Curve(NamedTuple):
    q: Sequence[Tensor]
    sigma: Symmetric
    p: Tensor
    log_k: Tensor

    def point(self, z: Tensor) -> list[Tensor]:
        share = z / (1 + z)
        return [share * part for part in self.sigma.times(self.sigma.resolvent(z).times(self.q))]

    def remainder(self, z: Tensor) -> Tensor:
        return torch.stack(self.sigma.resolvent(z).times(self.q)) / (1 + z)

    def _terms(self, log_z: Tensor) -> tuple[Tensor, Tensor]:
        """``log(t' inverse(Sigma) t)``, and how far ``v' Sigma v`` has begun to fall as ``1 / z^2``."""
        resolvent, share = self.sigma.resolvent(log_z.exp()), log_z.sigmoid()
        v = resolvent.times(self.q)
        sigma_v = self.sigma.times(v)
        form = _dot(v, sigma_v, self.p) + torch.finfo(share.dtype).tiny ** 0.5
        return form.log() + 2 * share.log(), share * _dot(resolvent.times(sigma_v), sigma_v, self.p) / form

    def newton(self, log_z: Tensor, steps: int) -> Tensor:
        for _ in range(steps):
            log_form, bend = self._terms(log_z)
            error, slope = log_z - (1 - self.p / 2) * log_form + self.log_k, self.p - 1 + (2 - self.p) * bend
            log_z = (log_z - (error / slope.clamp_min(1e-6)).clamp(-3, 3)).clamp(-LOG_LIMIT, LOG_LIMIT)
        return log_z

    def cost(self, log_z: Tensor) -> Tensor:
        """The prox's objective over beta, less its value at zero."""
        t = self.point(log_z.exp())
        saving = _dot(t, [q - part / 2 for q, part in zip(self.q, t, strict=True)], self.p)
        return (self.log_k + self.p / 2 * self._terms(log_z)[0]).exp() / self.p - saving


def _search(curve: _Curve, convex: bool) -> tuple[Tensor, Tensor]:
    """The minimiser's log z, and whether it is other than zero."""
    far = torch.full_like(curve.log_k, LOG_LIMIT)
    best = curve.newton(
        ((1 - curve.p / 2) * curve._terms(far)[0] - curve.log_k).clamp(-LOG_LIMIT, LOG_LIMIT),
        STEPS * (1 if convex else 2),
    )
    if convex:
        return best, best > -LOG_LIMIT
    # For p < 1 a second minimum can lie nearer to zero, where the weaker directions are gone.
    candidates = [torch.full_like(far, 2 * index / 3 - 6) for index in range(CANDIDATES)]
    costs = torch.stack([curve.cost(candidate) for candidate in candidates])
    other = curve.newton(torch.stack(candidates).gather(0, costs.argmin(0, keepdim=True))[0], STEPS)
    best = torch.where((curve.p < 1) & (curve.cost(other) < curve.cost(best)), other, best)
    return best, (best > -LOG_LIMIT) & ((curve.p > 1) | (curve.cost(best) < 0))


def trivariate_remainder(
    q: Tensor, p: Tensor, anisotropy: Sequence[Tensor], log_k: Tensor, convex: bool, quadratic: bool
) -> tuple[Tensor, Tensor]:
    """``q - prox(q)``, and z. ``convex`` promises p in [1, 2], and ``quadratic`` p = 2."""
    curve = _Curve(q.unbind(), Symmetric.identity_plus(anisotropy), p, log_k)
    if quadratic:
        z = (-log_k).clamp(-LOG_LIMIT, LOG_LIMIT).exp()
        return curve.remainder(z), z
    with torch.no_grad():
        log_z, alive = _search(curve, convex)
    if torch.is_grad_enabled():  # steps from the root do not move it, and give its first and second derivatives
        log_z = curve.newton(log_z, 2)
    z = alive * log_z.exp()
    return curve.remainder(z), z
