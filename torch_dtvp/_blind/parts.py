"""Turn an observation into a grey plane, and choose the parts of it that say most about the blur."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.ops import running_max
from .._noise.flat_blocks import white_level
from .._noise.scale import mean_and_contrast
from .._problem.observation import Observation
from .canvas import Plane

CONTRAST = 0.2
GLARE = 3  # pixels around a clipped light
NIGHT = 0.4  # of the range: the median of a night scene
CELL = 16
LEAST_PART, KERNELS_ACROSS = 320, 9
EVEN = 0.15  # of a page's variance lies in its large features
LEAST_SLOPE = 0.06  # over four pixels


def _clipped(image: Tensor) -> Tensor:
    """A clipped light is sharp whatever the blur. JPEG leaves it a few levels under white."""
    white = image.amax(0) > image.max() - 0.015 * (image.max() - image.min())
    plateau = (image == image.max()).any(0).sum() >= 10 and white.float().mean() < 0.5
    return running_max(white & plateau, GLARE)


def is_dark(image: Tensor) -> bool:
    return bool(image.flatten()[::7].median() < image.min().clamp_max(0).lerp(image.max(), NIGHT))


def has_lights(image: Tensor) -> bool:
    """Whether a (C, H, W) image is dark but for clipped lights."""
    return is_dark(image) and bool(_clipped(image).any())


def grey_plane(observation: Observation) -> Plane | None:
    """Of a single item. None if it is flat."""
    image = observation.y.detach()
    mask = torch.ones_like(image[0, 0], dtype=torch.bool) if observation.mask is None else observation.mask[0].all(0)
    if not mask.any():
        return None
    image = torch.where(mask, image, image[..., mask].mean())
    unclipped = mask & ~_clipped(image[0])
    weights = (unclipped if unclipped.sum() > 0.3 * mask.sum() else mask).to(image.dtype)[None, None]
    grey = image.mean(1, keepdim=True)
    mean, contrast = mean_and_contrast(grey, weights)
    if contrast <= 2e-7 * mean.abs() + 2e-12:
        return None
    values, weights = (CONTRAST * weights * (grey - mean) / contrast).float(), weights.float()
    return Plane(values[0, 0], weights[0, 0], float(white_level(values, None if weights.all() else weights)))


def best_corner(plane: Plane, side: int) -> tuple[int, int]:
    """Of the square with the most edges in every direction: a kernel shows only across an edge."""
    small = plane.reduced(0.25)
    usable = 1 - running_max(1 - small.mask, 1)
    along_x, along_y = (F.pad((part * usable)[:-1, :-1], (0, 1, 0, 1)) for part in ops.differences(small.values))
    size = (along_x.square() + along_y.square() + 1e-4).sqrt()
    moments = torch.stack([along_x.square(), along_y.square(), along_x * along_y]) / size
    cells = F.avg_pool2d(moments, CELL // 4, ceil_mode=True)
    xx, yy, xy = F.avg_pool2d(cells, [min(side // CELL, length) for length in cells.shape[1:]], 1)
    weakest = xx + yy - torch.hypot(xx - yy, 2 * xy)
    row, column = divmod(int(weakest.argmax()), weakest.shape[1])
    return max(0, min(CELL * row, len(plane.values) - side)), max(0, min(CELL * column, plane.values.shape[1] - side))


def best_part(plane: Plane, side: int) -> Plane:
    """Rescaled to the usual contrast."""
    if max(plane.values.shape) <= side:
        return plane
    part = plane.crop(*best_corner(plane, side), side)
    mean, contrast = (float(each) for each in mean_and_contrast(part.values[None, None], part.mask[None, None]))
    scale = CONTRAST / max(contrast, CONTRAST / 4)
    return Plane((part.values - mean) * scale * part.mask, part.mask, part.sigma * scale)


def enough_for(plane: Plane, size: int, breadth: float = 1.0) -> Plane:
    """As much of it as a kernel of that size needs."""
    side = round(breadth * max(LEAST_PART, KERNELS_ACROSS * size))
    return plane if max(plane.values.shape) <= side else plane.crop(*best_corner(plane, side), side)


def paper_level(plane: Plane) -> float | None:
    """If it could be a page: fine marks to one side of an even ground."""
    coarse = F.avg_pool2d(plane.values[None], min(48, *plane.values.shape))
    low, middle, high = (float(each) for each in ops.quantiles(plane.values[None, None], 0.03, 0.5, 0.97))
    return None if coarse.square().mean() > EVEN * CONTRAST**2 else high if high - middle < middle - low else low


def places(plane: Plane, side: int) -> list[Plane]:
    """The best part of each quarter of a picture, and of its middle."""
    height, width = (length // 2 for length in plane.values.shape)
    corners = (0, 0), (0, width), (height, 0), (height, width), (height // 2, width // 2)
    windows = [(slice(top, top + height), slice(left, left + width)) for top, left in corners]
    return [best_part(Plane(plane.values[where], plane.mask[where], plane.sigma), side) for where in windows]


def edge_share(plane: Plane) -> float:
    """The share of the pixels whose slope stands clear of the noise, and of gentle shading."""
    small = plane.reduced(0.25)
    slopes = torch.hypot(*(part[:-1, :-1] for part in ops.differences(small.values)))
    clear = slopes > max(LEAST_SLOPE, 4 * small.sigma)
    return float((clear & (running_max(1 - small.mask, 1) == 0)[:-1, :-1]).float().mean())
