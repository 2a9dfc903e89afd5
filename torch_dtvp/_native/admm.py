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
    betas: Array,
    relaxation: float,
    steps: int,
    new: Arrays,
    roots: Array,
) -> None:
    """``old`` and ``new`` hold the auxiliary variable and the multiplier of x, and then those of y."""
    channels, _, height, width = shape
    for row in range(start, stop):
        item, down = row // height, neighbours(row, 1, height, width, 1)[0]
        beta, log_beta = betas[item], log(full(betas[item]))
        for x in range(0, width, LANES):
            pixel, count = row * width + x, width - x
            first = pixel + item * (channels - 1) * height * width
            xx = yy = xy = full(0)
            for channel in range(channels):
                at = first + channel * height * width
                qx = relaxation * along_row(u, at, x, width) + (1 - relaxation) * load(old[0], at, count)
                qy = relaxation * across_rows(u, at, down, count) + (1 - relaxation) * load(old[2], at, count)
                qx, qy = qx + load(old[1], at, count) * (1 / beta), qy + load(old[3], at, count) * (1 / beta)
                xx, yy, xy = xx + qx * qx, yy + qy * qy, xy + qx * qy
                store(new[0], at, count, qx)
                store(new[2], at, count, qy)
            p, a, b = load(maps[0], pixel, count), load(maps[1], pixel, count), load(maps[2], pixel, count)
            z = prox.root(xx, yy, xy, p, a, b, load(maps[3], pixel, count) - log_beta, load(guess, pixel, count), steps)
            store(roots, pixel, count, z)
            resolvent = prox.resolvent(a, b, z)
            for channel in range(channels):
                at = first + channel * height * width
                qx, qy = load(new[0], at, count), load(new[2], at, count)
                vx, vy = prox.times(resolvent, qx, qy)
                tx, ty = prox.times((1 + a, 1 - a, b), z * vx, z * vy)
                store(new[0], at, count, tx)
                store(new[1], at, count, beta * vx)  # q - t = v
                store(new[2], at, count, ty)
                store(new[3], at, count, beta * vy)


@Loop
def _shrink_backward(
    start: int,
    stop: int,
    shape: tuple[int, ...],
    old: Arrays,
    new: Arrays,
    maps: Arrays,
    roots: Array,
    betas: Array,
    relaxation: float,
    of_result: Array,
    of_new: Arrays,
    of_old: Arrays,
    of_maps: Arrays,
    of_betas: Array,
) -> None:
    """As ``_pull_back`` in ``_prox/function.py``, with the lines of the step around it."""
    channels, _, height, width = shape
    for row in range(start, stop):
        item, down = row // height, neighbours(row, 1, height, width, 1)[0]
        beta, inverse, of_beta = betas[item], 1 / betas[item], full(0)
        for x in range(0, width, LANES):
            pixel, count = row * width + x, width - x
            first = pixel + item * (channels - 1) * height * width
            p, a, b = load(maps[0], pixel, count), load(maps[1], pixel, count), load(maps[2], pixel, count)
            z = load(roots, pixel, count)
            sigma, resolvent = (1 + a, 1 - a, b), prox.resolvent(a, b, z)
            form, bend, pull = full(TINY), full(0), full(0)
            for channel in range(channels):
                at = first + channel * height * width
                rx, ry = along_row(of_result, at, x, width), across_rows(of_result, at, down, count)
                mx, my = load(of_new[1], at, count) - rx, load(of_new[3], at, count) - ry
                gx, gy = load(of_new[0], at, count) + beta * (rx - mx), load(of_new[2], at, count) + beta * (ry - my)
                vx, vy = inverse * load(new[1], at, count), inverse * load(new[3], at, count)
                of_beta += rx * load(new[0], at, count) + ry * load(new[2], at, count) + mx * vx + my * vy
                sx, sy = prox.times(sigma, vx, vy)
                dx, dy = prox.times(resolvent, sx, sy)
                form, bend, pull = form + vx * sx + vy * sy, bend + dx * sx + dy * sy, pull + gx * dx + gy * dy
                for part, value in enumerate((gx, mx, gy, my)):  # kept here for the second loop
                    store(of_old[part], at, count, value)
            of_log_k = (0 - z) * pull / maximum(p - 1 + (2 - p) * z * bend / form, 1e-12)
            of_form, of_a, of_b = (p * 0.5 - 1) * of_log_k / form, full(0), full(0)
            for channel in range(channels):
                at = first + channel * height * width
                vx, vy = inverse * load(new[1], at, count), inverse * load(new[3], at, count)
                hx, hy = prox.times(resolvent, load(of_old[0], at, count), load(of_old[2], at, count))
                dx, dy = prox.times(resolvent, *prox.times(sigma, vx, vy))
                qx, qy = prox.times(sigma, z * hx, z * hy)
                qx += 2 * of_form * dx + beta * load(of_old[1], at, count)
                qy += 2 * of_form * dy + beta * load(of_old[3], at, count)
                left_x, left_y = z * hx + of_form * (vx - 2 * z * dx), z * hy + of_form * (vy - 2 * z * dy)
                of_a, of_b = of_a + left_x * vx - left_y * vy, of_b + left_x * vy + left_y * vx
                of_beta -= (qx * load(old[1], at, count) + qy * load(old[3], at, count)) * (inverse * inverse)
                for part, value in enumerate(
                    ((1 - relaxation) * qx, inverse * qx, (1 - relaxation) * qy, inverse * qy)
                ):
                    store(of_old[part], at, count, value)
            of_beta -= inverse * of_log_k
            for part, value in enumerate((of_log_k * log(z * z * form + TINY) * 0.5, of_a, of_b, of_log_k)):
                store(of_maps[part], pixel, count, value)
        of_betas[row] = total(of_beta)


def _sizes(u: Tensor, maps: Tensor, beta: Tensor) -> tuple[int, tuple[int, ...], Tensor]:
    """A channel with maps of its own counts as an item. The rows of all items, one item's shape, and their betas."""
    batch, channels, height, width = u.shape
    own = maps.shape[1]
    return (
        batch * own * height,
        (channels // own, 1, height, width),
        beta.flatten().expand(batch).repeat_interleave(own),
    )


def update_t(inputs: Sequence[Tensor], guess: Tensor | None, relaxation: float, steps: int) -> tuple[Tensor, ...]:
    """``inputs`` are u, beta, the four tensors of the splits and the four maps."""
    u, beta, old, maps = inputs[0], inputs[1], inputs[2:6], inputs[6:]
    rows, shape, betas = _sizes(u, maps[0], beta)
    root, (result, *new) = empty(*maps[0].shape), (empty(*u.shape) for _ in range(5))
    start, steps = (maps[0], steps) if guess is None else (guess.expand_as(root), 0)
    _shrink(rows, shape, u, old, maps, start, betas, relaxation, steps, new, root)
    adjoint(rows * shape[0], shape, new[::2], betas, new[1::2], -1.0, result)
    return result, root, *new


def update_t_backward(
    inputs: Sequence[Tensor], root: Tensor, new: Sequence[Tensor], gradients: Sequence[Tensor], relaxation: float
) -> list[Tensor]:
    """The gradients for the inputs of ``update_t``, given those for its first result and for the new splits."""
    u, beta, old, maps = inputs[0], inputs[1], inputs[2:6], inputs[6:]
    rows, shape, betas = _sizes(u, root, beta)
    (of_u, *of_old), of_maps = (empty(*u.shape) for _ in range(5)), [empty(*root.shape) for _ in maps]
    (of_result, *of_new), of_betas = gradients, empty(len(u), rows // len(u))
    _shrink_backward(rows, shape, old, new, maps, root, betas, relaxation, of_result, of_new, of_old, of_maps, of_betas)
    adjoint(rows * shape[0], shape, of_old[1::2], relaxation * betas, of_old[1::2], 0.0, of_u)
    return [of_u, of_betas.sum(1).view(-1, 1, 1, 1).sum_to_size(beta.shape), *of_old, *of_maps]
