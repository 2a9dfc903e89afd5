"""``update_t`` of ``_admm/splits.py`` for a volume with p = 2, with no gradient."""

from collections.abc import Sequence

from torch import Tensor

from .differences import across_rows, adjoint, along_row, neighbours
from .threads import Array, Loop, empty
from .vector import LANES, clamp, exp, full, load, log, store

LOG_LIMIT = 18.0


@Loop
def _shrink(
    start: int,
    stop: int,
    shape: tuple[int, ...],
    u: Array,
    old: tuple[Array, ...],
    maps: tuple[Array, ...],
    ratios: Array,
    betas: Array,
    relaxation: float,
    new: tuple[Array, ...],
) -> None:
    _, depth, height, width = shape
    for row in range(start, stop):
        item, (down, deeper) = row // (depth * height), neighbours(row, depth, height, width, 1)
        log_beta, ratio, rest_of_t = log(full(betas[item])), ratios[item], 1 - relaxation
        for column in range(0, width, LANES):
            at, count = row * width + column, width - column
            x = relaxation * along_row(u, at, column, width) + rest_of_t * load(old[0], at, count)
            y = relaxation * across_rows(u, at, down, count) + rest_of_t * load(old[1], at, count)
            z = relaxation * across_rows(u, at, deeper, count) + rest_of_t * load(old[2], at, count)
            x += load(old[3], at, count) * ratio
            y += load(old[4], at, count) * ratio
            z += load(old[5], at, count) * ratio
            # (I + root Sigma) / (1 + root) is the identity plus a share of the anisotropy.
            root = exp(clamp(log_beta - load(maps[5], at, count), -LOG_LIMIT, LOG_LIMIT))
            rest = 1 / (1 + root)
            share = root * rest
            xx, yy = 1 + share * load(maps[0], at, count), 1 + share * load(maps[1], at, count)
            xy, xz = share * load(maps[2], at, count), share * load(maps[3], at, count)
            yz, zz = share * load(maps[4], at, count), 3 - xx - yy
            axx, axy, axz, ayz = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
            factor = rest / (xx * axx + xy * axy + xz * axz)
            vx = factor * (axx * x + axy * y + axz * z)
            vy = factor * (axy * x + (xx * zz - xz * xz) * y + ayz * z)
            vz = factor * (axz * x + ayz * y + (xx * yy - xy * xy) * z)
            for part, value in enumerate((x - vx, y - vy, z - vz, vx, vy, vz)):
                store(new[part], at, count, value)


def update_volume_t(
    u: Tensor, t: Sequence[Tensor], beta: Tensor, maps: Sequence[Tensor], relaxation: float, overwrite: bool
) -> tuple[Tensor, ...]:
    """Each channel is an item."""
    shape, rows, result = tuple(u.shape[1:]), u[..., 0].numel(), empty(*u.shape)
    shrunk, dual = (each.contiguous() if overwrite else empty(*each.shape) for each in t[:2])
    _shrink(rows, shape, u, (*t[0], *t[1]), maps, t[2] / beta, beta, relaxation, (*shrunk, *dual))
    adjoint(rows, shape, tuple(shrunk), tuple(dual), -1.0, result)
    return result, shrunk, dual
