"""The convolutions of the map networks: by native loops where those serve, and else by torch."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module

from .._common.execution import native_loops
from .._common.ops import channels_last

NARROWEST = 8  # result that the native convolutions take


def conv3x3(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def _is_plain(layer: Any) -> bool:
    """Whether calling the layer does nothing but convolve with its weight. Pruning, for one, works by a hook."""
    hooks = (
        layer._forward_hooks,
        layer._forward_pre_hooks,
        module._global_forward_hooks,
        module._global_forward_pre_hooks,
    )
    return type(layer) in (nn.Conv2d, nn.ConvTranspose2d) and not any(hooks) and "forward" not in vars(layer)


def apply(layer: Any, x: Tensor, skip: Tensor | None = None, before: bool = False, after: bool = False) -> Tensor:
    """A convolution, plus ``skip``, with a ReLU before it or after all."""
    is_native = _is_plain(layer) and x.shape[3] >= NARROWEST * layer.stride[0] and layer.out_channels % 16 == 0
    if is_native and (native := native_loops(x, layer.weight, layer.bias, skip)):
        return native.convolve(layer, x, before, after, skip)
    y = layer(channels_last(x.relu() if before else x))
    y = y if skip is None else y.add_(skip)
    return y.relu_() if after else y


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
