"""The passes over all samples in ``_maps/likelihood.py``. A vector holds sixteen windows that lie side by side."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .threads import Array, Loop, empty
from .vector import (
    LANES,
    TINY,
    Vector,
    absolute,
    clamp,
    exp,
    full,
    inlined,
    load,
    log,
    maximum,
    minimum,
    padded,
    sqrt,
    store,
)


def _by_phase(planes: Tensor, window: Sequence[int], stride: int) -> tuple[Tensor, Array, tuple[int, ...]]:
    """The planes, with the columns of each phase of the stride together; where a window's samples lie; and sizes.

    Those are the rows and columns of windows, the values in a plane, and those between two rows of windows.
    """
    height, width = planes.shape[2:]
    rows, columns = (height - window[0]) // stride + 1, (width - window[1]) // stride + 1
    planes = F.pad(planes, (0, -width % stride)).unflatten(3, (-1, stride)).transpose(3, 4).contiguous()
    down, across, length = *np.indices(window).reshape(2, -1), planes.shape[4]
    offsets = (down * stride + across % stride) * length + across // stride
    return planes, offsets, (rows, columns, planes[0, 0].numel(), stride * stride * length)


@inlined
def _sample(planes: Array, at: int, plane: int, count: int) -> tuple[Vector, Vector, Vector]:
    energy = padded(load(planes, at, count), count, 1)
    return energy, load(planes, at + plane, count), load(planes, at + 2 * plane, count)


@inlined
def _terms(
    planes: Array, at: int, plane: int, count: int, p: Vector, a: Vector, b: Vector, log_norm: Vector
) -> tuple[Vector, ...]:
    """The inverse of a sample's form, the logarithm of its size, that size's power, and its moments over the form."""
    energy, cosine, sine = _sample(planes, at, plane, count)
    form = energy - a * cosine - b * sine
    log_size, inverse = 0.5 * log(form) - log_norm, 1 / form
    return inverse, log_size, exp(clamp(p * log_size, -87.0, 87.0)), cosine * inverse, sine * inverse


@inlined
def _capped(a: Vector, b: Vector, rho_max: float) -> tuple[Vector, Vector]:
    shrink = minimum(rho_max / sqrt(a * a + b * b + TINY), 1)
    return a * shrink, b * shrink


@inlined
def _next_log_p(log_p: Vector, p: Vector, mass: Vector, first: Vector, second: Vector, dimension: int) -> Vector:
    shape, mean = dimension / p, first / mass
    one, two, three, inverse = 1 / (shape + 1), 1 / (shape + 2), 1 / (shape + 3), 1 / (shape + 4)
    square = inverse * inverse
    digamma = log(shape + 4) - inverse * 0.5 - square * (1 / 12 - square * (1 / 120 - square / 252)) - one - two - three
    trigamma = inverse + square * (1 / 2 + inverse * (1 / 6 - square / 30)) + one * one + two * two + three * three
    slope = p * mean - log(mass) + log(shape) - digamma
    curvature = p * p * (second / mass - mean * mean) + shape * trigamma - 1 - slope
    return log_p - slope / maximum(curvature, absolute(slope) + 1e-6)


@Loop
def _fit(
    start: int,
    stop: int,
    planes: Array,
    offsets: Array,
    sizes: tuple[int, ...],
    bounds: tuple[float, ...],
    rounds: int,
    dimension: int,
    estimates: Array,
) -> None:
    rows, columns, plane, pitch = sizes
    least, most, first_log_p, rho_max = bounds
    share = 1 / len(offsets)
    for task in range(start, stop):
        item, row = divmod(task, rows)
        for column in range(0, columns, LANES):
            at, count = 3 * plane * item + row * pitch + column, columns - column
            energy = cosine = sine = full(0)
            for offset in offsets:
                moments = _sample(planes, at + offset, plane, count)
                energy, cosine, sine = energy + moments[0], cosine + moments[1], sine + moments[2]
            a, b = _capped(cosine / energy, sine / energy, rho_max)
            log_p, log_norm = full(first_log_p), 0.5 * log(share * energy)
            for index in range(rounds + 1):  # the last one only finds the scale
                p = exp(log_p)
                mass = first = second = cosine = sine = full(0)
                for offset in offsets:
                    _, log_size, power, along, across = _terms(planes, at + offset, plane, count, p, a, b, log_norm)
                    mass, first, second = mass + power, first + power * log_size, second + power * log_size * log_size
                    cosine, sine = cosine + power * along, sine + power * across
                log_norm += log(share * mass) / p
                if index < rounds:
                    energy, damping = mass + a * cosine + b * sine, minimum(2 / p, 1)
                    next_a, next_b = _capped(cosine / energy, sine / energy, rho_max)
                    a, b = a + damping * (next_a - a), b + damping * (next_b - b)
                    log_p = clamp(
                        _next_log_p(log_p, p, share * mass, share * first, share * second, dimension), least, most
                    )
            for part, value in enumerate((log_p, a, b, log_norm)):
                store(estimates, ((4 * item + part) * rows + row) * columns + column, count, value)


def fit(planes: Tensor, window: Sequence[int], stride: int, search: Sequence[float]) -> Tensor:
    p_min, p_max, rho_max, p_start, rounds, dimension, _ = search
    planes, offsets, sizes = _by_phase(planes, window, stride)
    bounds = *(math.log(p) for p in (p_min, p_max, min(max(p_start, p_min), p_max))), rho_max
    estimates = empty(len(planes), 4, *sizes[:2])
    _fit(len(planes) * sizes[0], planes, offsets, sizes, bounds, int(rounds), int(dimension), estimates)
    return estimates


@inlined
def _of_windows(values: Array, item: int, row: int, column: int, rows: int, columns: int) -> tuple[Vector, ...]:
    """From (B, 4, rows, columns)."""
    at, step, count = (4 * item * rows + row) * columns + column, rows * columns, columns - column
    return (
        load(values, at, count),
        load(values, at + step, count),
        load(values, at + 2 * step, count),
        load(values, at + 3 * step, count),
    )


@Loop
def _means(
    start: int, stop: int, planes: Array, offsets: Array, sizes: tuple[int, ...], estimates: Array, means: Array
) -> None:
    rows, columns, plane, pitch = sizes
    for task in range(start, stop):
        item, row = divmod(task, rows)
        for column in range(0, columns, LANES):
            at, count = 3 * plane * item + row * pitch + column, columns - column
            log_p, a, b, log_norm = _of_windows(estimates, item, row, column, rows, columns)
            p = exp(log_p)
            mass = first = second = c = s = lc = ls = cc = cs = ss = full(0)
            for offset in offsets:
                _, log_size, power, cosine, sine = _terms(planes, at + offset, plane, count, p, a, b, log_norm)
                tilted, along, across = power * log_size, power * cosine, power * sine
                mass = mass + power
                first = first + tilted
                second = second + tilted * log_size
                c = c + along
                s = s + across
                lc, ls = lc + tilted * cosine, ls + tilted * sine
                cc, cs, ss = cc + along * cosine, cs + along * sine, ss + across * sine
            for part, value in enumerate((mass, first, second, c, s, lc, ls, cc, cs, ss)):
                store(means, ((10 * item + part) * rows + row) * columns + column, count, value / len(offsets))


def fit_means(planes: Tensor, estimates: Tensor, window: Sequence[int], stride: int) -> Tensor:
    planes, offsets, sizes = _by_phase(planes, window, stride)
    means = empty(len(planes), 10, *sizes[:2])
    _means(len(planes) * sizes[0], planes, offsets, sizes, estimates, means)
    return means


@Loop
def _scatter(
    start: int,
    stop: int,
    planes: Array,
    offsets: Array,
    sizes: tuple[int, ...],
    estimates: Array,
    of_means: Array,
    result: Array,
) -> None:
    """Windows overlap, so one thread takes a whole item."""
    rows, columns, plane, pitch = sizes
    for task in range(start * rows, stop * rows):
        item, row = divmod(task, rows)
        for column in range(0, columns, LANES):
            at, count = 3 * plane * item + row * pitch + column, columns - column
            log_p, a, b, log_norm = _of_windows(estimates, item, row, column, rows, columns)
            of_mass, of_first, of_c, of_s = _of_windows(of_means, item, row, column, rows, columns)
            p = exp(log_p)
            for offset in offsets:
                inverse, log_size, power, cosine, sine = _terms(planes, at + offset, plane, count, p, a, b, log_norm)
                weight = power * inverse * (1 / len(offsets))
                of_form = 0.5 * (
                    p * (of_mass + of_first * log_size) + of_first + (p - 2) * (of_c * cosine + of_s * sine)
                )
                for part, value in enumerate((of_form, of_c - a * of_form, of_s - b * of_form)):
                    where = at + offset + part * plane
                    store(result, where, count, load(result, where, count) + weight * value)


def fit_scatter(planes: Tensor, estimates: Tensor, of_means: Tensor, window: Sequence[int], stride: int) -> Tensor:
    width = planes.shape[3]
    planes, offsets, sizes = _by_phase(planes, window, stride)
    result = torch.zeros_like(planes)
    _scatter(len(planes), planes, offsets, sizes, estimates, of_means, result)
    return result.transpose(3, 4).flatten(3)[..., :width]
