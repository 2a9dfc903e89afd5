"""Finite differences over the last two axes; over the last three in a (B, C, D, H, W) batch of volumes."""

import torch
from torch import Tensor

from ._filters import pad


def differences(image: Tensor) -> Tensor:
    """Periodic forward differences on a new first axis, d/dx first."""
    return torch.stack([image.roll(-1, axis) for axis in (-1, -2, -3)[: 3 if image.dim() == 5 else 2]]) - image


def cross_difference(image: Tensor) -> Tensor:
    """Over each square of four pixels. It is blind to ramps, and doubles the level of white noise."""
    return image[..., :-1, :-1] - image[..., 1:, :-1] - image[..., :-1, 1:] + image[..., 1:, 1:]


def differences_adjoint(field: Tensor) -> Tensor:
    first, *others = (part.roll(1, -1 - index) for index, part in enumerate(field))
    return sum(others, first) - field.sum(0)


def central_gradient(image: Tensor, periodic: bool) -> Tensor:
    """Central differences, whose two components share no pixel and so no noise."""
    padded = pad(image, 1, periodic)
    along_x = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    along_y = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    return torch.stack([along_x, along_y], dim=2) / 2


def cell_gradient(image: Tensor) -> Tensor:
    """Differences across each periodic cell of side two: uncorrelated, like central ones, but they see finer detail."""
    axes, parts = range(-1, 1 - image.dim(), -1), []
    for along, part in zip(axes, differences(image), strict=True):
        for across in (axis for axis in axes if axis != along):
            part = part + part.roll(-1, across)
        parts.append(part)
    return torch.stack(parts, dim=2) / 2 ** (len(axes) - 1)


def within(field: Tensor, interior: Tensor | None) -> Tensor:
    """Differences without those that wrap around the border, where ``interior`` is zero. None keeps them all."""
    return field if interior is None else field * interior


def interior_masks(like: Tensor) -> Tensor:
    """For the differences of a batch: zero at those that wrap around, and otherwise one."""
    lines = ((torch.arange(size, device=like.device) < size - 1).to(like.dtype) for size in like.shape[:1:-1])
    masks = [line.view(-1, *[1] * later).expand(like.shape[2:]) for later, line in enumerate(lines)]
    return torch.stack(masks)[:, None, None]
