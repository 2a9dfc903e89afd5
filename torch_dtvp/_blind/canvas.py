"""A grey picture on a periodic grid, with room for a kernel's reach."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops


class Plane(NamedTuple):
    """Of zero mean and a fixed contrast, so that one set of thresholds serves every unit."""

    values: Tensor
    mask: Tensor  # ones and zeros
    sigma: float  # of its white noise

    def reduced(self, scale: float) -> "Plane":
        size = [round(scale * length) for length in self.values.shape]
        both = torch.stack([self.values * self.mask, self.mask])[None]
        values, mask = F.interpolate(both, size, mode="bilinear", antialias=True)[0]
        return Plane(values / mask.clamp_min(0.1), (mask > 0.7).to(values.dtype), scale * self.sigma)

    def crop(self, top: int, left: int, side: int) -> "Plane":
        where = slice(top, top + side), slice(left, left + side)
        return Plane(self.values[where], self.mask[where], self.sigma)


class Windows(NamedTuple):
    """Squares spread evenly over a plane."""

    planes: list[Plane]
    places: Tensor  # (windows, 2): their y and x from the centre, over the distance to a corner

    @staticmethod
    def of(plane: Plane, side: int, count: int) -> "Windows | None":
        """``count`` along each axis, less those that are largely missing. None if that is most of them."""
        size = torch.tensor(plane.values.shape)
        corners = torch.cartesian_prod(*(torch.linspace(0, length - side, count).round() for length in size.tolist()))
        planes = [plane.crop(top, left, side) for top, left in corners.int().tolist()]
        usable = [index for index, each in enumerate(planes) if each.mask.mean() > 0.7]
        places = ((2 * corners + side - size) / size.float().norm()).to(plane.values)
        return Windows([planes[index] for index in usable], places[usable]) if 2 * len(usable) > len(planes) else None


class Canvas(NamedTuple):
    shape: tuple[int, int]
    data: Tensor  # crudely filled where it is missing
    mask: Tensor
    inner: Tensor  # fades out towards the borders, near which the scene is too poorly known to fit a kernel to
    laplacian: Tensor
    sigma: float

    @staticmethod
    def of(plane: Plane, size: int) -> "Canvas":
        """For kernels up to ``size`` pixels across."""

        def fade(length: int) -> Tensor:
            index = torch.arange(length, dtype=plane.values.dtype, device=plane.values.device)
            return ops.ramp(torch.minimum(index, length - 1 - index), 0.3 * size, 0.6 * size + 1)

        height, width = plane.values.shape
        shape = ops.fast_length(height + size + 4), ops.fast_length(width + size + 4)
        mask = ops.grow(plane.mask, shape)
        data = ops.shepard_fill(ops.grow(plane.values, shape), mask)
        inner = mask * ops.grow(fade(height)[:, None] * fade(width), shape)
        return Canvas(shape, data, mask, inner, ops.laplacian_symbol(shape, data), plane.sigma)

    def image(self, spectrum: Tensor) -> Tensor:
        return ops.from_spectrum(spectrum, self.shape)

    def refilled(self, blurred: Tensor) -> Tensor:
        """The data, with what the spectrum ``blurred`` predicts where they are not observed."""
        return torch.lerp(self.image(blurred), self.data, self.mask)


def weighted_laplacian(u: Tensor, weights: Tensor | float) -> Tensor:
    """``D' weights D u``. A number keeps the gradients whose square exceeds it."""
    slopes = ops.differences(u)
    weights = weights if isinstance(weights, Tensor) else slopes.square().sum(0) > weights
    return ops.differences_adjoint(weights * slopes)
