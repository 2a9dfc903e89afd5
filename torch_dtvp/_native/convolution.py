"""The network's convolutions, with no gradient. A vector holds sixteen output channels.

Those of 3 x 3 take Winograd's F(4 x 4, 3 x 3), which needs a quarter of the products (Lavin and Gray, 2016).
"""

import numpy as np
import torch.nn.functional as F
from torch import Tensor, nn

from .threads import Array, Loop, empty
from .vector import LANES, Vector, broadcast, full, inlined, load, maximum, store

Six = tuple[Vector, ...]
TILES = 24  # that are transformed together, and stay in cache


@inlined
def _products(values: Array, at: int, step: int, offsets: Array, weights: Array, first: int, start: Vector) -> Six:
    """Six dot products with one column of vectors. Six sums fill AVX2's registers."""
    s0 = s1 = s2 = s3 = s4 = s5 = start
    for index in range(len(offsets)):
        weight, here = load(weights, first + LANES * index, LANES), at + offsets[index]
        s0 += weight * broadcast(values, here)
        s1 += weight * broadcast(values, here + step)
        s2 += weight * broadcast(values, here + 2 * step)
        s3 += weight * broadcast(values, here + 3 * step)
        s4 += weight * broadcast(values, here + 4 * step)
        s5 += weight * broadcast(values, here + 5 * step)
    return s0, s1, s2, s3, s4, s5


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
def _of_weights(a: Vector, b: Vector, c: Vector) -> Six:
    outer = a * (1 / 24) + c * (1 / 6)
    return a * 0.25, (a + b + c) * (-1 / 6), (a - b + c) * (-1 / 6), outer + b * (1 / 12), outer - b * (1 / 12), c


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
def _transform_weights(start: int, stop: int, weights: Array, result: Array) -> None:
    """(3, 3, n, LANES) to (6, 6, n, LANES)."""
    size, square = len(weights) // 9, np.empty(18 * LANES, np.float32)
    for at in range(start * LANES, stop * LANES, LANES):
        for row in range(3):
            first = at + 3 * row * size
            taps = (
                load(weights, first, LANES),
                load(weights, first + size, LANES),
                load(weights, first + 2 * size, LANES),
            )
            _put(square, 6 * LANES * row, LANES, _of_weights(*taps))
        for first in range(0, 6 * LANES, LANES):
            taps = (
                load(square, first, LANES),
                load(square, first + 6 * LANES, LANES),
                load(square, first + 12 * LANES, LANES),
            )
            _put(result, at + first // LANES * size, 6 * size, _of_weights(*taps))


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
    tiles, sums = np.zeros(36 * in_pitch, np.float32), np.empty(36 * out_pitch, np.float32)
    square = np.empty(36 * LANES, np.float32)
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
            for channel in range(0, outputs, LANES):
                for tile in range(0, count, 6):
                    at, column = point * in_pitch + tile * inputs, (point * outputs + channel) * inputs
                    found = _products(tiles, at, inputs, offsets, weights, column, full(0))
                    _put(sums, point * out_pitch + tile * outputs + channel, outputs, found)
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
    sums = np.empty(6 * LANES, np.float32)
    for row in range(start, stop):
        for next_column in range(0, width, 6):
            column = min(next_column, width - 6)
            at = row // height * item_step + row % height * row_step + column * step
            for group in range(len(targets)):
                first = group * LANES * len(offsets)
                _put(sums, 0, LANES, _products(x, at, step, offsets, weights, first, load(bias, group * LANES, LANES)))
                for index in range(6):
                    target = row * out_row_step + (column + index) * out_step + targets[group]
                    value = load(sums, index * LANES, LANES)
                    store(y, target, LANES, maximum(value + load(skip, target, LANES) if len(skip) else value, floor))


def _in_vectors(weight: Tensor) -> Tensor:
    """(outputs, ...) to (outputs / LANES, ..., LANES)."""
    return weight.unflatten(0, (-1, LANES)).movedim(1, -1)


def convolve(
    layer: nn.Conv2d | nn.ConvTranspose2d, x: Tensor, before: bool, after: bool, skip: Tensor | None
) -> Tensor:
    """``after(layer(before(x)) + skip)``, each being a ReLU or nothing. The result is channels-last."""
    floors = tuple(0.0 if is_relu else -np.inf for is_relu in (before, after))
    weight, bias, (batch, inputs, height, width) = layer.weight, layer.bias, x.shape
    size, stride, outputs = layer.kernel_size[0], layer.stride[0], layer.out_channels
    skip = empty(0) if skip is None else skip.permute(0, 2, 3, 1)
    assert bias is not None
    if size == 3:
        y, transformed = empty(batch, height, width, outputs), empty(36, outputs * inputs)
        _transform_weights(outputs * inputs // LANES, _in_vectors(weight).permute(2, 3, 0, 1, 4), transformed)
        tiles = batch * -(-height // 4) * -(-width // 4)
        _winograd(tiles, (height, width, inputs, outputs), x.permute(0, 2, 3, 1), transformed, bias, floors, skip, y)
        return y.permute(0, 3, 1, 2)

    x, channels, margin = x.relu() if before else x, np.arange(0, outputs, LANES), int(layer.padding[0])
    x = F.pad(x, [margin] * 4) if margin else x
    memory = x if x.is_contiguous() else x.permute(0, 2, 3, 1).contiguous()
    item_step, channel_step, row_step, step = (x if memory is x else memory.permute(0, 3, 1, 2)).stride()
    if isinstance(layer, nn.ConvTranspose2d):  # each pixel gives a square of them
        y = empty(batch, stride * height, stride * width, outputs)
        weight, bias = weight.permute(2, 3, 1, 0).flatten(0, 2), bias.repeat(size * size)
        offsets = channel_step * np.arange(inputs)
        targets = np.add.outer(np.add.outer(y.stride(1) * np.arange(size), outputs * np.arange(size)), channels).ravel()
        steps = item_step, row_step, step, stride * y.stride(1), stride * outputs
    else:
        height, width = ((length - size) // stride + 1 for length in x.shape[2:])
        y, targets = empty(batch, height, width, outputs), channels
        offsets = np.array([channel_step, row_step, step]) @ np.indices(weight.shape[1:]).reshape(3, -1)
        steps = item_step, stride * row_step, stride * step, y.stride(1), outputs
    _direct(
        batch * height, (height, width), steps, memory, offsets, _in_vectors(weight), bias, targets, floors[1], skip, y
    )
    return y.permute(0, 3, 1, 2)
