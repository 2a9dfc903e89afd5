"""``update_t`` of ``_admm/splits.py`` for an image on a periodic grid, and its derivative."""

from collections.abc import Sequence

from torch import Tensor

from . import prox
from .differences import across_rows, adjoint, along_row, neighbours
from .threads import Array, Loop, empty
from .vector import LANES, TINY, full, load, log, maximum, store, total

Arrays = tuple[Array, ...]


@Loop
def _shrink(
    start: int,
    stop: int,
    shape: tuple[int, ...],
    u: Array,
    old: Arrays,
    maps: Arrays,
    guess: Array,
    ratios: Array,
    betas: Array,
    relaxation: float,
    steps: int,
    new: Arrays,
    roots: Array,
) -> None:
    """``old`` and ``new`` hold the auxiliary variable's x and y, and then the dual's."""
    channels, _, height, width = shape
    for row in range(start, stop):
        item, down = row // height, neighbours(row, 1, height, width, 1)[0]
        ratio, log_beta = ratios[item], log(full(betas[item]))
        for x in range(0, width, LANES):
            pixel, count = row * width + x, width - x
            first = pixel + item * (channels - 1) * height * width
            xx = yy = xy = full(0)
            for channel in range(channels):
                at = first + channel * height * width
                qx = relaxation * along_row(u, at, x, width) + (1 - relaxation) * load(old[0], at, count)
                qy = relaxation * across_rows(u, at, down, count) + (1 - relaxation) * load(old[1], at, count)
                qx, qy = qx + ratio * load(old[2], at, count), qy + ratio * load(old[3], at, count)
                xx, yy, xy = xx + qx * qx, yy + qy * qy, xy + qx * qy
                store(new[0], at, count, qx)
                store(new[1], at, count, qy)
            p, a, b = load(maps[0], pixel, count), load(maps[1], pixel, count), load(maps[2], pixel, count)
            z = prox.root(xx, yy, xy, p, a, b, load(maps[3], pixel, count) - log_beta, load(guess, pixel, count), steps)
            store(roots, pixel, count, z)
            resolvent = prox.resolvent(a, b, z)
            for channel in range(channels):
                at = first + channel * height * width
                qx, qy = load(new[0], at, count), load(new[1], at, count)
                vx, vy = prox.times(resolvent, qx, qy)
                for part, value in enumerate((qx - vx, qy - vy, vx, vy)):
                    store(new[part], at, count, value)


@Loop
def _shrink_backward(
    start: int,
    stop: int,
    shape: tuple[int, ...],
    duals: Arrays,
    maps: Arrays,
    ratios: Array,
    relaxation: float,
    of_result: Array,
    of_roots: Array,
    of_new: Arrays,
    of_old: Arrays,
    of_maps: Arrays,
    of_ratios: Array,
) -> None:
    """``duals`` holds the new x and y, and then the old. ``maps`` holds the root, p, a and b."""
    channels, _, height, width = shape
    for row in range(start, stop):
        item, down, of_ratio = row // height, neighbours(row, 1, height, width, 1)[0], full(0)
        for x in range(0, width, LANES):
            pixel, count = row * width + x, width - x
            first = pixel + item * (channels - 1) * height * width
            z, p = load(maps[0], pixel, count), load(maps[1], pixel, count)
            a, b = load(maps[2], pixel, count), load(maps[3], pixel, count)
            sigma, resolvent = (1 + a, 1 - a, b), prox.resolvent(a, b, z)
            form, bend, pull = full(TINY), full(0), 0 - load(of_roots, pixel, count)
            for channel in range(channels):
                at = first + channel * height * width
                rx, ry = along_row(of_result, at, x, width), across_rows(of_result, at, down, count)
                tx, ty = load(of_new[0], at, count) + rx, load(of_new[1], at, count) + ry
                gx, gy = load(of_new[2], at, count) - rx - tx, load(of_new[3], at, count) - ry - ty
                vx, vy = load(duals[0], at, count), load(duals[1], at, count)
                sx, sy = prox.times(sigma, vx, vy)
                dx, dy = prox.times(resolvent, sx, sy)
                form, bend, pull = form + vx * sx + vy * sy, bend + dx * sx + dy * sy, pull + gx * dx + gy * dy
                for part, value in enumerate((gx, gy, tx, ty)):  # kept here for the second loop
                    store(of_old[part], at, count, value)
            of_log_k = z * pull / maximum(p - 1 + (2 - p) * z * bend / form, 1e-12)
            falling, of_a, of_b = (2 - p) * of_log_k / form, full(0), full(0)
            for channel in range(channels):
                at = first + channel * height * width
                vx, vy = load(duals[0], at, count), load(duals[1], at, count)
                hx, hy = prox.times(resolvent, load(of_old[0], at, count), load(of_old[1], at, count))
                dx, dy = prox.times(resolvent, *prox.times(sigma, vx, vy))
                qx, qy = hx - falling * dx, hy - falling * dy
                left_x, left_y = 0 - z * qx - 0.5 * falling * vx, 0 - z * qy - 0.5 * falling * vy
                of_a, of_b = of_a + left_x * vx - left_y * vy, of_b + left_x * vy + left_y * vx
                qx, qy = qx + load(of_old[2], at, count), qy + load(of_old[3], at, count)
                of_ratio += qx * load(duals[2], at, count) + qy * load(duals[3], at, count)
                rest, ratio = 1 - relaxation, ratios[item]
                for part, value in enumerate(
                    (rest * qx, rest * qy, ratio * qx, ratio * qy, relaxation * qx, relaxation * qy)
                ):
                    store(of_old[part], at, count, value)
            for part, value in enumerate((of_log_k * log(z * z * form + TINY) * 0.5, of_a, of_b, of_log_k)):
                store(of_maps[part], pixel, count, value)
        of_ratios[row] = total(of_ratio)


def _sizes(u: Tensor, maps: Tensor, *of_items: Tensor) -> tuple[int, tuple[int, ...], list[Tensor]]:
    """A channel with maps of its own counts as an item. The rows of all items, one item's shape, and their values."""
    (batch, channels, height, width), own = u.shape, maps.shape[1]
    values = [each.flatten().expand(batch).repeat_interleave(own) for each in of_items]
    return batch * own * height, (channels // own, 1, height, width), values


def update_t(
    u: Tensor,
    t: Tensor,
    dual: Tensor,
    ratio: Tensor,
    beta: Tensor,
    maps: Sequence[Tensor],
    guess: Tensor | None,
    steps: int,
    relaxation: float,
) -> list[Tensor]:
    rows, shape, values = _sizes(u, maps[0], ratio, beta)
    result, root, new_t, new_dual = (empty(*each.shape) for each in (u, maps[0], t, t))
    start, steps = (maps[0], steps) if guess is None else (guess.expand_as(root), 0)
    _shrink(rows, shape, u, (*t, *dual), maps, start, *values, relaxation, steps, (*new_t, *new_dual), root)
    adjoint(rows * shape[0], shape, tuple(new_t), tuple(new_dual), -1.0, result)
    return [result, root, new_t, new_dual]


def update_t_backward(
    gradients: Sequence[Tensor], old_dual: Tensor, ratio: Tensor, saved: Sequence[Tensor], relaxation: float
) -> list[Tensor]:
    """The gradients for u, t, the dual, the ratio and the maps."""
    (of_result, of_root, of_new_t, of_new_dual), (dual, *maps) = gradients, saved
    rows, shape, (ratios,) = _sizes(of_result, of_root, ratio)
    of_u, of_t, of_dual, of_slopes, *of_maps = (empty(*each.shape) for each in (of_result, *[dual] * 3, *maps))
    given, of_ratios = (of_result, of_root, (*of_new_t, *of_new_dual)), empty(len(of_u), rows // len(of_u))
    found = (*of_t, *of_dual, *of_slopes), of_maps, of_ratios
    _shrink_backward(rows, shape, (*dual, *old_dual), maps, ratios, relaxation, *given, *found)
    adjoint(rows * shape[0], shape, tuple(of_slopes), tuple(of_slopes), 0.0, of_u)
    return [of_u, of_t, of_dual, of_ratios.sum(1), *of_maps]
