"""The per-pixel parameters of the regulariser."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy
import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.data._utils.collate import default_collate_fn_map

from .._common.checks import as_tensor, broadcast_together, broadcasts, require, working_dtype
from .._common.legacy import allow_old_name
from .._common.ops import safe_sqrt
from .._common.storage import atomic_output
from .._prox.fields import Fields
from .._prox.trivariate import Symmetric, VolumeFields

FORMAT_VERSIONS = {4: 1, 5: 2}  # by the number of p's axes: an earlier release must refuse a volume's maps
RHO_MAX = 0.99  # of estimated and predicted maps
LOG_WEIGHTS = 20.0  # predicted ones lie within plus and minus this


def ellipse_e1(a: Tensor, b: Tensor) -> Tensor:
    return 1 + safe_sqrt(a * a + b * b)


def ellipse_theta(a: Tensor, b: Tensor) -> Tensor:
    theta = torch.atan2(b, torch.where((a == 0) & (b == 0), 1, a)) / 2 % math.pi
    return torch.where(theta < math.pi, theta, 0)  # a tiny negative angle rounds up to pi


@dataclass(frozen=True, eq=False)
class Maps:
    """Each pixel's parameters of the regulariser, ``sum_i weight_i (g_i' inverse(Sigma_i) g_i)^(p_i / 2)``.

    Here g is the image's gradient. Any axis may have length one, and then broadcasts. C is 1 when the channels share
    the maps. A volume's maps have (D, H, W) for (H, W), and five components of anisotropy, which are the xx, yy, xy, xz
    and yz of ``Sigma - I``. That has a trace of zero, and Sigma must be positive definite.

    Args:
        p: the exponent, (B, C, H, W), positive.
        anisotropy: (a, b) of ``Sigma = [[1 + a, b], [b, 1 - a]]``, (B, C, 2, H, W), inside the unit disc.
        weight: (B, C, H, W), not negative, for gradients in the image's own units. Unless the solver is given
            ``mu``, it sets the strength itself, and only the ratios of the weights matter.

    Example:
        >>> import torch
        >>> from torch_dtvp import Maps
        >>> ones = torch.ones(1, 1, 8, 8)
        >>> Maps(p=ones, anisotropy=torch.zeros(1, 1, 2, 8, 8), weight=ones).e1.unique()  # plain TV
        tensor([1.])
    """

    p: Tensor
    anisotropy: Tensor
    weight: Tensor

    @classmethod
    def from_ellipse(
        cls, p: Tensor | float, e1: Tensor | float, theta: Tensor | float, weight: Tensor | float = 1.0
    ) -> "Maps":
        """Make maps from the shape and the direction of Sigma's ellipse.

        Each argument is a number, or a tensor of (H, W), (B, H, W) or (B, C, H, W).

        Args:
            p: the exponent, positive.
            e1: the larger eigenvalue of Sigma, in [1, 2). At 1 all directions are alike.
            theta: the direction of the dominant gradient in radians, from +x towards +y (down the rows).
            weight: how strongly each pixel is smoothed.

        Returns:
            Maps of the shape to which the arguments broadcast.

        Example:
            >>> from torch_dtvp import Maps
            >>> Maps.from_ellipse(p=1.0, e1=1.5, theta=0.0).anisotropy.flatten().tolist()
            [0.5, 0.0]
        """
        given: list[Any] = [p, e1, theta, weight]
        batches = (field[:, None] if getattr(field, "ndim", 0) == 3 else field for field in given)
        p, e1, theta, weight = (field[(None,) * (4 - field.dim())] for field in broadcast_together(*batches))
        direction = torch.stack([torch.cos(2 * theta), torch.sin(2 * theta)], dim=2)
        return cls(p.clone(), (e1[:, :, None] - 1) * direction, weight.clone())

    @classmethod
    def from_logits(cls, raw: Tensor) -> "Maps":
        """Make valid maps from any finite values, such as a network's output.

        Args:
            raw: (B, 4, H, W), for p, a, b and the weight's logarithm; or (B, 7, D, H, W) for volumes.

        Returns:
            Maps with p in [1, 2], where the problem is convex. Zeros give p = 1.5, no direction and a weight of one.

        Raises:
            ValueError: if ``raw`` has another shape.

        Example:
            >>> import torch
            >>> from torch_dtvp import Maps
            >>> Maps.from_logits(torch.zeros(2, 4, 8, 8)).p.unique()
            tensor([1.5000])
        """
        raw = as_tensor("raw", raw)
        if raw.dim() < 4 or (raw.dim(), raw.shape[1]) not in ((4, 4), (5, 7)):
            raise ValueError(f"raw has shape {tuple(raw.shape)}: pass (B, 4, H, W), or (B, 7, D, H, W) for volumes")
        exponent, direction, log_weight = raw.to(working_dtype(raw)).clamp(-1e6, 1e6).tensor_split([1, -1], dim=1)
        # A bound on the square of the least eigenvalue of Sigma - I.
        bound = direction.square().sum(1, keepdim=True) * (1 if raw.dim() == 4 else 2)
        anisotropy = RHO_MAX * direction * (1 + bound).rsqrt()
        return cls(1 + exponent.sigmoid(), anisotropy[:, None], (LOG_WEIGHTS * (log_weight / LOG_WEIGHTS).tanh()).exp())

    @property
    def e1(self) -> Tensor:
        """Sigma's largest eigenvalue, shaped like p. It is 1 with no direction, near 2 at an edge, up to 3 in 3-D."""
        if self.p.dim() == 5:
            xx, yy, zz, xy, xz, yz = Symmetric.identity_plus(self.anisotropy.unbind(2))
            matrices = torch.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz], -1).unflatten(-1, (3, 3))
            return torch.linalg.eigvalsh(matrices)[..., 2]
        return ellipse_e1(*self.anisotropy.unbind(2))

    @property
    def theta(self) -> Tensor:
        """The direction of the dominant gradient, shaped like p, in [0, pi) from +x towards +y (down the rows)."""
        if self.p.dim() == 5:  # within the plane of x and y
            xx, yy, xy, *_ = self.anisotropy.unbind(2)
            return ellipse_theta((xx - yy) / 2, xy)
        return ellipse_theta(*self.anisotropy.unbind(2))

    @property
    def m(self) -> Tensor:
        """The scale for which ``weight = m^(-p/2)``, shaped like p, in squared image units."""
        return self.weight ** (-2 / self.p)

    def to(self, *args: Any, **kwargs: Any) -> "Maps":
        """Move the maps to another device or dtype.

        Args:
            *args: a device or a dtype, as ``Tensor.to`` takes them.
            **kwargs: any keyword argument of ``Tensor.to``.

        Returns:
            New maps of the same shape.

        Example:
            >>> import torch
            >>> from torch_dtvp import Maps
            >>> Maps.from_ellipse(p=1.0, e1=1.0, theta=0.0).to(torch.float64).p.dtype
            torch.float64
        """
        return Maps(*(field.to(*args, **kwargs) for field in (self.p, self.anisotropy, self.weight)))

    def pin_memory(self) -> "Maps":
        """Copy the maps into page-locked memory. ``DataLoader(pin_memory=True)`` calls this.

        Returns:
            New maps of the same shape.

        Example:
            >>> import torch
            >>> from torch_dtvp import Maps
            >>> maps = Maps.from_ellipse(p=1.0, e1=1.0, theta=0.0)
            >>> maps = maps.pin_memory() if torch.cuda.is_available() else maps
        """
        return tree_map(Tensor.pin_memory, self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the maps as a NumPy ``.npz`` archive of ``version``, ``p``, ``anisotropy`` and ``weight``.

        Args:
            path: the file to write.
            overwrite: replace a file that exists.

        Raises:
            FileExistsError: if the file exists and ``overwrite`` is False.

        Example:
            >>> from torch_dtvp import Maps
            >>> Maps.from_ellipse(p=1.0, e1=1.0, theta=0.0).save("tv.npz")
        """
        arrays: dict[str, Any] = {name: field.numpy(force=True) for name, field in vars(self).items()}
        with atomic_output(path, overwrite) as file:
            numpy.savez(file, version=FORMAT_VERSIONS.get(self.p.dim(), 1), **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Maps":
        """Read maps from a file. Nothing is unpickled.

        Args:
            path: a file that ``Maps.save`` wrote.

        Returns:
            The maps, on the CPU.

        Raises:
            ValueError: if the file holds no maps, or is of a newer format.

        Example:
            >>> from torch_dtvp import Maps
            >>> Maps.from_ellipse(p=1.0, e1=1.0, theta=0.0).save("maps.npz")
            >>> Maps.load("maps.npz").p.shape
            torch.Size([1, 1, 1, 1])
        """
        with open(path, "rb") as file:
            try:
                archive = numpy.load(file, allow_pickle=False)
                version = int(archive["version"])
                if version in FORMAT_VERSIONS.values():
                    return cls(*(torch.from_numpy(archive[name]) for name in ("p", "anisotropy", "weight")))
            except Exception as error:  # zipfile, zlib and numpy each raise their own
                raise ValueError(f"{path} does not hold maps ({error}): write it with Maps.save") from error
        raise ValueError(f"{path} has format version {version}, not 1 or 2: upgrade torch_dtvp")


def to_fields(maps: Maps) -> Any:
    kind: Any = VolumeFields if maps.anisotropy.shape[2] == 5 else Fields
    return kind(maps.p, *maps.anisotropy.unbind(2), maps.weight.clamp_min(torch.finfo(maps.weight.dtype).tiny).log())


def to_maps(fields: Fields | VolumeFields) -> Maps:
    return Maps(fields.p, torch.stack(fields[1:-1], dim=2), fields.log_weight.exp())


def check_maps(maps: Maps, image: Tensor, values: bool) -> Any:
    """As ``Fields``, or as ``VolumeFields`` for a batch of volumes."""
    if not isinstance(maps, Maps):
        raise TypeError(f"maps is a {type(maps).__name__}: pass a Maps, such as Maps.from_ellipse(p, e1, theta)")
    maps = maps.to(image.dtype).to(image.device)
    components, shape = (2, "(B, 1, 2, H, W)") if image.dim() == 4 else (5, "(B, 1, 5, D, H, W)")
    if maps.anisotropy.dim() != image.dim() + 1 or maps.anisotropy.shape[2] != components:
        raise ValueError(f"maps.anisotropy has shape {tuple(maps.anisotropy.shape)}: pass {shape}")
    fields = to_fields(maps)
    if image.shape[0] == 1 and image.shape[1] > 1 and fields.p.shape[:2] == (image.shape[1], 1):  # one for each channel
        fields = fields.each(lambda field: field.transpose(0, 1))
    for field in fields:
        if not broadcasts(field.shape, image.shape):
            raise ValueError(
                f"maps have shape {tuple(field.shape)}, which does not broadcast to {tuple(image.shape)}: "
                "pass maps made for an image of this size"
            )
    if values:
        require(maps.p.isfinite() & (maps.p > 0), "maps.p", maps.p, "pass positive exponents")
        if image.dim() == 4:
            require(maps.e1 < 2, "maps.e1", maps.e1, "keep e1 under 2")
        else:
            sigma = Symmetric.identity_plus(maps.anisotropy.unbind(2))
            minors, determinant = sigma.adjugate()
            least = torch.stack([sigma.xx, minors.zz, determinant]).amin(0)
            require(least > 0, "a minor of the maps' Sigma", least, "keep Sigma positive definite")
        is_valid = maps.weight.isfinite() & (maps.weight >= 0)
        require(is_valid, "maps.weight", maps.weight, "pass finite weights, zero or more")
    return type(fields)(*torch.broadcast_tensors(*fields))


def _collate(batch: list[Maps], **_: Any) -> Maps:
    """Maps have a batch axis already, so they are joined along it."""
    return tree_map(lambda *parts: torch.cat(parts), *batch)


allow_old_name(Maps)
default_collate_fn_map[Maps] = _collate
torch.export.register_dataclass(Maps, serialized_type_name="torch_dtvp.Maps")
