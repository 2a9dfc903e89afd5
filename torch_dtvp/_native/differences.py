"""Periodic forward differences and their adjoint. An image is a volume of depth one."""

from .threads import Array, Loop
from .vector import LANES, Vector, inlined, load, padded, shift_in, store


@inlined
def neighbours(row: int, depth: int, height: int, width: int, step: int) -> tuple[int, int]:
    """From a row of all planes together, the distances to the next row and the next plane; or to the previous."""
    y, z = row % height, row // height % depth
    return ((y + step) % height - y) * width, ((z + step) % depth - z) * height * width


@inlined
def along_row(u: Array, at: int, x: int, width: int) -> Vector:
    return padded(load(u, at + 1, width - x - 1), width - x - 1, u[at - x]) - load(u, at, width - x)


@inlined
def across_rows(u: Array, at: int, distance: int, count: int) -> Vector:
    return load(u, at + distance, count) - load(u, at, count)


@Loop
def adjoint(
    start: int,
    stop: int,
    shape: tuple[int, ...],
    first: tuple[Array, ...],
    second: tuple[Array, ...],
    factor: float,
    result: Array,
) -> None:
    """Of ``first + factor second``, each with a component for each axis, x first."""
    _, depth, height, width = shape
    for row in range(start, stop):
        distances = neighbours(row, depth, height, width, -1)
        for x in range(0, width, LANES):
            at, count = row * width + x, width - x
            before = at - 1 if x else at + width - 1
            here = load(first[0], at, count) + factor * load(second[0], at, count)
            value = shift_in(here, first[0][before] + factor * second[0][before]) - here
            for axis in range(1, len(first)):
                value += across_rows(first[axis], at, distances[axis - 1], count)
                value += factor * across_rows(second[axis], at, distances[axis - 1], count)
            store(result, at, count, value)
