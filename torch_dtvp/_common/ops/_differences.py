"""Finite differences over the last two axes; over the last three in a (B, C, D, H, W) batch of volumes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._filters import pad


def _along_rows(values: Tensor, backward: bool = False) -> Tensor:
    """Periodic forward differences, or their adjoint. On this axis ``roll`` would not compile to a vector loop."""
    head, tail, first, last = values[..., :-1], values[..., 1:], values[..., :1], values[..., -1:]
    return torch.cat([last - first, head - tail] if backward else [tail - head, first - last], -1)


def differences(image: Tensor) -> tuple[Tensor, ...]:
    """Forward differences, d/dx first."""
    return _along_rows(image), *(image.roll(-1, axis) - image for axis in ((-2, -3) if image.dim() == 5 else (-2,)))


def cross_difference(image: Tensor) -> Tensor:
    """Over each square of four pixels. It is blind to ramps, and doubles the level of white noise."""
    return image[..., :-1, :-1] - image[..., 1:, :-1] - image[..., :-1, 1:] + image[..., 1:, 1:]


def differences_adjoint(along_x: Tensor, *others: Tensor) -> Tensor:
    total = _along_rows(along_x, backward=True)
    for axis, part in zip((-2, -3), others, strict=False):
        total = total + (part.roll(1, axis) - part)
    return total


def gradient(image: Tensor) -> Tensor:
    """The differences as one field: (B, C, H, W) to (B, C, 2, H, W)."""
    return torch.stack(differences(image), dim=2)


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


def within(parts: Sequence[Tensor], interior: Sequence[Tensor] | None) -> tuple[Tensor, ...]:
    """Differences without those that wrap around the border, where ``interior`` is zero. None keeps them all."""
    return tuple(parts if interior is None else (part * kept for part, kept in zip(parts, interior, strict=True)))


def interior_masks(like: Tensor) -> tuple[Tensor, ...]:
    """For each axis of a batch, x first: zero at the difference that wraps around, and otherwise one."""
    lines = ((torch.arange(size, device=like.device) < size - 1).to(like.dtype) for size in like.shape[:1:-1])
    return tuple(line.view(-1, *[1] * later) for later, line in enumerate(lines))
