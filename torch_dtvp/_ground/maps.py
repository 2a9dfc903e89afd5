"""The per-pixel parameters of the regulariser."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

from .operators import safe_sqrt
from .storage import atomic_output

FORMAT_VERSION = 1


def ellipse_e1(a: Tensor, b: Tensor) -> Tensor:
    return 1 + safe_sqrt(a * a + b * b)


def ellipse_theta(a: Tensor, b: Tensor) -> Tensor:
    theta = torch.atan2(b, torch.where((a == 0) & (b == 0), 1, a)) / 2 % math.pi
    return torch.where(theta < math.pi, theta, 0)  # a tiny negative angle rounds up to pi


def broadcast_together(*values: Tensor | float) -> tuple[Tensor, ...]:
    """Numbers and tensors as float tensors of one shape, dtype and device."""
    given = [torch.from_numpy(value) if isinstance(value, numpy.ndarray) else value for value in values]
    tensors = [value for value in given if isinstance(value, Tensor)]
    double = not tensors or any(tensor.dtype == torch.float64 for tensor in tensors)
    dtype = torch.float64 if double else torch.float32
    device = max(tensors, key=Tensor.dim).device if tensors else None
    return torch.broadcast_tensors(*(torch.as_tensor(value, dtype=dtype, device=device) for value in given))


@dataclass(frozen=True, eq=False)
class Maps:
    """The parameters of ``sum_i weight_i (g_i' inverse(Sigma_i) g_i)^(p_i / 2)``, g being the gradient.

    Any axis may have length one, and then broadcasts. C is 1 when the channels share the maps.

    Attributes:
        p: the exponent, (B, C, H, W), positive.
        anisotropy: (a, b) of ``Sigma = [[1 + a, b], [b, 1 - a]]``, (B, C, 2, H, W), inside the unit disc.
        weight: (B, C, H, W), not negative, for gradients in the image's own units.
    """

    p: Tensor
    anisotropy: Tensor
    weight: Tensor

    @classmethod
    def from_ellipse(
        cls, p: Tensor | float, e1: Tensor | float, theta: Tensor | float, weight: Tensor | float = 1.0
    ) -> "Maps":
        """Build maps from numbers or tensors that broadcast to (B, 1, H, W), with e1 in [1, 2)."""
        p, e1, theta, weight = (
            field[(None,) * (4 - field.dim())] for field in broadcast_together(p, e1, theta, weight)
        )
        direction = torch.stack([torch.cos(2 * theta), torch.sin(2 * theta)], dim=2)
        return cls(p.clone(), (e1[:, :, None] - 1) * direction, weight.clone())

    @property
    def e1(self) -> Tensor:
        """The larger eigenvalue of Sigma: 1 when isotropic, near 2 along a clean edge."""
        return ellipse_e1(*self.anisotropy.unbind(2))

    @property
    def theta(self) -> Tensor:
        """The direction of the dominant gradient, in [0, pi), from +x towards +y (down the rows)."""
        return ellipse_theta(*self.anisotropy.unbind(2))

    @property
    def m(self) -> Tensor:
        """The scale for which ``weight = m^(-p/2)``, in squared image units."""
        return self.weight ** (-2 / self.p)

    def to(self, *args: Any, **kwargs: Any) -> "Maps":
        """Like ``Tensor.to``."""
        return Maps(*(field.to(*args, **kwargs) for field in (self.p, self.anisotropy, self.weight)))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a NumPy ``.npz`` archive of ``version``, ``p``, ``anisotropy`` and ``weight``."""
        arrays: dict[str, Any] = {name: field.numpy(force=True) for name, field in vars(self).items()}
        with atomic_output(path, overwrite) as file:
            numpy.savez(file, version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Maps":
        """Read what ``save`` wrote. Nothing is unpickled."""
        with open(path, "rb") as file:
            try:
                archive = numpy.load(file, allow_pickle=False)
                version = int(archive["version"])
                if version == FORMAT_VERSION:
                    return cls(*(torch.from_numpy(archive[name]) for name in ("p", "anisotropy", "weight")))
            except Exception as error:  # zipfile, zlib and numpy each raise their own
                raise ValueError(f"{path} does not hold maps ({error}): write it with Maps.save") from error
        raise ValueError(f"{path} has format version {version}, not {FORMAT_VERSION}: upgrade torch_dtvp")


class Fields(NamedTuple):
    """Maps as the solver holds them: each (B, 1, H, W), the weight as a logarithm."""

    p: Tensor
    a: Tensor
    b: Tensor
    log_weight: Tensor

    @classmethod
    def of(cls, maps: Maps) -> "Fields":
        a, b = maps.anisotropy.unbind(2)
        return cls(maps.p, a, b, maps.weight.clamp_min(torch.finfo(maps.weight.dtype).tiny).log())

    def as_maps(self) -> Maps:
        return Maps(self.p, torch.stack([self.a, self.b], dim=2), self.log_weight.exp())

    def each(self, change: Callable[[Tensor], Tensor]) -> "Fields":
        return Fields(change(self.p), change(self.a), change(self.b), change(self.log_weight))

    def in_unit(self, unit: Tensor) -> "Fields":
        """The same regulariser for ``image / unit``."""
        return self._replace(log_weight=self.log_weight + self.p * unit.log())

    def penalty(self, field: Tensor) -> Tensor:
        """The regulariser at each pixel of a (B, C, 2, H, W) field; its gradient at zero is zero."""
        x, y = field.unbind(2)
        form = ((1 - self.a) * x * x - 2 * self.b * x * y + (1 + self.a) * y * y).sum(1, keepdim=True)
        form = form / (1 - self.a.square() - self.b.square())
        alive = form > torch.finfo(form.dtype).tiny
        return alive * (self.log_weight + self.p / 2 * torch.where(alive, form, 1).log()).exp()
