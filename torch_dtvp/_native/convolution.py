"""The network's convolutions, with no gradient. A vector holds sixteen output channels.

Those of 3 x 3 take Winograd's F(4 x 4, 3 x 3), which needs a quarter of the products (Lavin and Gray, 2016).
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .threads import Array, Loop, empty
from .vector import LANES, Vector, broadcast, full, inlined, load, maximum, njit, store

Six = tuple[Vector, ...]
# Six sums fill AVX2's registers, and AVX-512 has room for twelve.
COLUMNS = 2 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 1
TILES = 12  # that are transformed together, and stay in cache
WEIGHT_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


@inlined
def _plus(sums: Six, weight: Vector, values: Array, at: int, step: int) -> Six:
    return (
        sums[0] + weight * broadcast(values, at),
        sums[1] + weight * broadcast(values, at + step),
        sums[2] + weight * broadcast(values, at + 2 * step),
        sums[3] + weight * broadcast(values, at + 3 * step),
        sums[4] + weight * broadcast(values, at + 4 * step),
        sums[5] + weight * broadcast(values, at + 5 * step),
    )


@inlined
def _products(values: Array, at: int, step: int, offsets: Array, weights: Array, first: int) -> tuple[Six, Six]:
    """The dot products of six windows with ``COLUMNS`` columns of vectors. Beyond the last column it repeats that."""
    zero, size = full(0), len(offsets)
    second = min(first + LANES * size, len(weights) - LANES * size)
    left = right = zero, zero, zero, zero, zero, zero
    for index in range(size):
        here = at + offsets[np.uint64(index)]
        left = _plus(left, load(weights, first + LANES * index, LANES), values, here, step)
        if COLUMNS == 2:
            right = _plus(right, load(weights, second + LANES * index, LANES), values, here, step)
    return left, right


@njit(forceinline=True)
def _aligned_zeros(size: int) -> Array:
    """Zeros that start on a cache line. Numba's own arrays may start in the middle of one."""
    values = np.zeros(size + LANES, np.float32)
    return values[-(np.int64(values.ctypes.data) // 4) % LANES :]


@inlined
def _six(values: Array, at: int, step: int) -> Six:
    a, b, c = load(values, at, LANES), load(values, at + step, LANES), load(values, at + 2 * step, LANES)
    return (
        a,
        b,
        c,
        load(values, at + 3 * step, LANES),
        load(values, at + 4 * step, LANES),
        load(values, at + 5 * step, LANES),
    )


@inlined
def _put(values: Array, at: int, step: int, six: Six) -> None:
    store(values, at, LANES, six[0])
    store(values, at + step, LANES, six[1])
    store(values, at + 2 * step, LANES, six[2])
    store(values, at + 3 * step, LANES, six[3])
    store(values, at + 4 * step, LANES, six[4])
    store(values, at + 5 * step, LANES, six[5])


@inlined
def _at_least(d: Six, low: float) -> Six:
    a, b, c = maximum(d[0], low), maximum(d[1], low), maximum(d[2], low)
    return a, b, c, maximum(d[3], low), maximum(d[4], low), maximum(d[5], low)


@inlined
def _of_inputs(d: Six) -> Six:
    even, odd, near, far = d[4] - 4 * d[2], d[3] - 4 * d[1], d[4] - d[2], 2 * (d[3] - d[1])
    return 4 * d[0] - 5 * d[2] + d[4], even + odd, even - odd, near + far, near - far, 4 * d[1] - 5 * d[3] + d[5]


@inlined
def _of_outputs(m: Six) -> Six:
    """Four, and two that only fill the tuple."""
    inner_sum, inner, outer_sum, outer = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return (
        m[0] + inner_sum + outer_sum,
        inner + 2 * outer,
        inner_sum + 4 * outer_sum,
        inner + 8 * outer + m[5],
        m[0],
        m[0],
    )


@Loop
def _winograd(
    start: int,
    stop: int,
    shape: tuple[int, ...],
    x: Array,
    weights: Array,
    bias: Array,
    floors: tuple[float, float],
    skip: Array,
    y: Array,
) -> None:
    """Images are (B, H, W, C). ``floors`` are zero for a ReLU before, and after."""
    height, width, inputs, outputs = shape
    down, across, offsets = (height + 3) // 4, (width + 3) // 4, np.arange(inputs)
    # The odd pitches keep the 36 streams out of each other's cache sets.
    in_pitch, out_pitch = TILES * inputs + LANES, TILES * outputs + LANES
    tiles, sums = _aligned_zeros(36 * in_pitch), _aligned_zeros(36 * out_pitch)
    square = _aligned_zeros(36 * LANES)
    for first in range(start, stop, TILES):
        count = min(TILES, stop - first)
        for tile in range(count):
            item, place = divmod(first + tile, down * across)
            top, left = 4 * (place // across) - 1, 4 * (place % across) - 1
            inside = top >= 0 and left >= 0 and top + 6 <= height and left + 6 <= width
            for channel in range(0, inputs, LANES):
                for row in range(6):
                    at = ((item * height + top + row) * width + left) * inputs + channel
                    if not inside:
                        for column in range(6):
                            shown = 0 <= top + row < height and 0 <= left + column < width
                            store(
                                square, (6 * row + column) * LANES, LANES, load(x, at + column * inputs, LANES * shown)
                            )
                    d = _six(x, at, inputs) if inside else _six(square, 6 * row * LANES, LANES)
                    _put(square, 6 * row * LANES, LANES, _of_inputs(_at_least(d, floors[0])))
                for column in range(6):
                    at = column * in_pitch + tile * inputs + channel
                    _put(tiles, at, 6 * in_pitch, _of_inputs(_six(square, column * LANES, 6 * LANES)))
        for point in range(36):
            for channel in range(0, outputs, COLUMNS * LANES):
                for tile in range(0, count, 6):
                    at, column = point * in_pitch + tile * inputs, (point * outputs + channel) * inputs
                    left_sums, right_sums = _products(tiles, at, inputs, offsets, weights, column)
                    at = point * out_pitch + tile * outputs + channel
                    _put(sums, at, outputs, left_sums)
                    if COLUMNS == 2 and channel + LANES < outputs:
                        _put(sums, at + LANES, outputs, right_sums)
        for tile in range(count):
            item, place = divmod(first + tile, down * across)
            top, left = 4 * (place // across), 4 * (place % across)
            for channel in range(0, outputs, LANES):
                for row in range(6):
                    at = 6 * row * out_pitch + tile * outputs + channel
                    _put(square, 6 * row * LANES, LANES, _of_outputs(_six(sums, at, out_pitch)))
                for column in range(min(4, width - left)):
                    _put(square, column * LANES, 6 * LANES, _of_outputs(_six(square, column * LANES, 6 * LANES)))
                    for row in range(min(4, height - top)):
                        at = ((item * height + top + row) * width + left + column) * outputs + channel
                        value = load(square, (6 * row + column) * LANES, LANES) + load(bias, channel, LANES)
                        store(y, at, LANES, maximum(value + load(skip, at, LANES) if len(skip) else value, floors[1]))


@Loop
def _direct(
    start: int,
    stop: int,
    shape: tuple[int, ...],
    steps: tuple[int, ...],
    x: Array,
    offsets: Array,
    weights: Array,
    bias: Array,
    targets: Array,
    floor: float,
    skip: Array,
    y: Array,
) -> None:
    """``offsets`` lead from a window's corner to its values, and ``targets`` from its output to each vector's place."""
    height, width = shape
    item_step, row_step, step, out_row_step, out_step = steps
    for row in range(start, stop):
        for next_column in range(0, width, 6):
            column = min(next_column, width - 6)
            at = row // height * item_step + row % height * row_step + column * step
            for group in range(0, len(targets), COLUMNS):
                found = _products(x, at, step, offsets, weights, group * LANES * len(offsets))
                for side in range(COLUMNS):
                    if group + side == len(targets):
                        break
                    target = row * out_row_step + column * out_step + targets[group + side]
                    shift = load(bias, (group + side) * LANES, LANES)
                    for index in range(6):
                        value = found[side][index] + shift
                        value = value + load(skip, target + index * out_step, LANES) if len(skip) else value
                        store(y, target + index * out_step, LANES, maximum(value, floor))


class _Prepared(NamedTuple):
    weight: Tensor  # a copy of the layer's, to tell when it has changed
    vectors: Array  # the weight as the loop reads it
    taps: Array  # each weight's channel, row and column in a window


_PREPARED: WeakKeyDictionary[nn.Module, _Prepared] = WeakKeyDictionary()


def _prepared(layer: nn.Conv2d | nn.ConvTranspose2d) -> _Prepared:
    if (last := _PREPARED.get(layer)) is not None and torch.equal(last.weight, layer.weight):
        return last
    weight = layer.weight.detach()
    if isinstance(layer, nn.ConvTranspose2d):  # each pixel gives a square of them
        weight = weight.permute(2, 3, 1, 0).flatten(0, 2)[..., None, None]
    vectors = weight.unflatten(0, (-1, LANES)).movedim(1, -1)
    if layer.kernel_size[0] == 3:
        transform = weight.new_tensor(WEIGHT_TRANSFORM)
        vectors = torch.einsum("ay,bx,giyxl->abgil", transform, transform, vectors)
    taps = np.indices(weight.shape[1:]).reshape(3, -1)
    _PREPARED[layer] = _Prepared(layer.weight.detach().clone(), vectors.flatten().clone().numpy(), taps)
    return _PREPARED[layer]


def convolve(
    layer: nn.Conv2d | nn.ConvTranspose2d, x: Tensor, before: bool, after: bool, skip: Tensor | None
) -> Tensor:
    """``after(layer(before(x)) + skip)``, each being a ReLU or nothing. The result is channels-last."""
    floors = tuple(0.0 if is_relu else -np.inf for is_relu in (before, after))
    (_, weights, taps), bias, (batch, inputs, height, width) = _prepared(layer), layer.bias, x.shape
    size, stride, outputs = layer.kernel_size[0], layer.stride[0], layer.out_channels
    skip = empty(0) if skip is None else skip.permute(0, 2, 3, 1)
    assert bias is not None
    if size == 3:
        y, tiles = empty(batch, height, width, outputs), batch * -(-height // 4) * -(-width // 4)
        _winograd(tiles, (height, width, inputs, outputs), x.permute(0, 2, 3, 1), weights, bias, floors, skip, y)
        return y.permute(0, 3, 1, 2)

    x, channels, margin = x.relu() if before else x, np.arange(0, outputs, LANES), int(layer.padding[0])
    x = F.pad(x, [margin] * 4) if margin else x
    memory = x if x.is_contiguous() else x.permute(0, 2, 3, 1).contiguous()
    item_step, channel_step, row_step, step = (x if memory is x else memory.permute(0, 3, 1, 2)).stride()
    offsets = np.array([channel_step, row_step, step]) @ taps
    if isinstance(layer, nn.ConvTranspose2d):
        y, bias = empty(batch, stride * height, stride * width, outputs), bias.repeat(size * size)
        targets = np.add.outer(np.add.outer(y.stride(1) * np.arange(size), outputs * np.arange(size)), channels).ravel()
        steps = item_step, row_step, step, stride * y.stride(1), stride * outputs
    else:
        height, width = ((length - size) // stride + 1 for length in x.shape[2:])
        y, targets = empty(batch, height, width, outputs), channels
        steps = item_step, stride * row_step, stride * step, y.stride(1), outputs
    _direct(batch * height, (height, width), steps, memory, offsets, weights, bias, targets, floors[1], skip, y)
    return y.permute(0, 3, 1, 2)
