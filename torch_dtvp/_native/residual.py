"""``update_r`` of ``_admm/splits.py`` for photon counts and a known mu, with no gradient."""

from collections.abc import Sequence

from torch import Tensor

from .threads import Array, Loop, empty
from .vector import LANES, TINY, if_greater, load, sqrt, store

BLOCK = 4096  # values of a flat loop that one thread takes at a time


@Loop
def _shrink_counts(
    start: int,
    stop: int,
    size: int,
    old: tuple[Array, ...],
    ratios: Array,
    relaxation: float,
    mask: Array,
    photons: Array,
    pulls: Array,
    new: tuple[Array, ...],
) -> None:
    """``old`` is the residual, and the two tensors of its split."""
    blocks = (size + BLOCK - 1) // BLOCK
    for block in range(start, stop):
        item, first = block // blocks, block % blocks * BLOCK
        for index in range(first, min(first + BLOCK, size), LANES):
            at, count, pull = item * size + index, size - index, pulls[item]
            w = relaxation * load(old[0], at, count) + (1 - relaxation) * load(old[1], at, count)
            w, counts = w + ratios[item] * load(old[2], at, count), load(photons, at, count)
            linear, other = counts + pull - w, counts - pull + w
            root = sqrt(other * other + 4 * pull * counts + TINY)
            dual = w - if_greater(linear, 0, 2 * w * counts / (root + linear), 0.5 * (root - linear))
            dual = dual * load(mask, at, count) if len(mask) else dual
            for part, value in enumerate((w - 2 * dual, w - dual, dual)):
                store(new[part], at, count, value)


def update_counts_r(
    residual: Tensor,
    r: Sequence[Tensor],
    beta: Tensor,
    relaxation: float,
    mask: Tensor | None,
    counts: Tensor,
    pull: Tensor,
) -> list[Tensor]:
    (batch, size), shown = residual.shape, empty(0) if mask is None else mask.expand_as(residual)
    new, (ratios, pulls) = (
        [empty(batch, size) for _ in range(3)],
        (each.expand(batch, 1) for each in (r[2] / beta, pull)),
    )
    _shrink_counts(batch * -(-size // BLOCK), size, (residual, *r[:2]), ratios, relaxation, shown, counts, pulls, new)
    return new
