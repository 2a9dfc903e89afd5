"""Building blocks of the map networks."""

import torch
from torch import Tensor, nn


def conv3x3(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def pixel_shuffle(planes: Tensor) -> Tensor:
    """``F.pixel_shuffle(planes, 2)``, contiguous. On channels-last planes this takes a quarter of the time."""
    batch, channels, height, width = planes.shape
    columns = planes.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3).unbind(5)
    return torch.stack(columns, 5).reshape(batch, channels // 4, 2 * height, 2 * width)


def in_whole_cells(planes: Tensor) -> Tensor:
    """The planes, wrapped around to whole cells of a U-Net's coarsest level."""
    for axis, length in zip((-2, -1), planes.shape[-2:], strict=True):
        if missing := -length % 8:
            copies, rest = divmod(missing, length)
            planes = torch.cat([planes] * (1 + copies) + [planes.narrow(axis, 0, rest)], axis)
    return planes
