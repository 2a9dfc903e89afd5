"""``features`` of ``_maps/features.py``."""

from collections.abc import Sequence

from torch import Tensor

from .differences import across_rows, along_row, neighbours
from .threads import Array, Loop, empty
from .vector import LANES, absolute, full, load, sqrt, store


@Loop
def _features(
    start: int,
    stop: int,
    height: int,
    width: int,
    u: Array,
    multipliers: tuple[Array, ...],
    views: Array,
    levels: Array,
    local: Array,
    result: Array,
) -> None:
    plane = height * width
    for row in range(start, stop):
        item, down = row // height, neighbours(row, 1, height, width, 1)[0]
        for x in range(0, width, LANES):
            at, count = row * width + x, width - x
            view = 1 / load(local, at, count) if len(local) else full(1)
            slope = view * (1 / levels[item])
            parts = (
                slope * along_row(u, at, x, width),
                slope * across_rows(u, at, down, count),
                slope * load(multipliers[0], at, count),
                slope * load(multipliers[1], at, count),
                view * load(views, at + item * plane, count),
                view * load(views, at + (item + 1) * plane, count),
            )
            for index, part in enumerate(parts):
                store(result, at + (5 * item + index) * plane, count, part / sqrt(absolute(part) + 4))


def features(u: Tensor, multipliers: Sequence[Tensor], views: Tensor, levels: Tensor, local: Tensor | None) -> Tensor:
    batch, _, height, width = u.shape
    result, local = empty(batch, 6, height, width), empty(0) if local is None else local.expand_as(u)
    _features(batch * height, height, width, u, multipliers, views, levels.expand(batch, 1, 1, 1), local, result)
    return result
