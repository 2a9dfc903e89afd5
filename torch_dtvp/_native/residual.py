"""``update_r`` of ``_admm/splits.py``, with no gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .threads import Array, Loop, empty
from .vector import LANES, TINY, full, if_greater, load, sqrt, store, total

Arrays = tuple[Array, ...]
BLOCK = 4096  # values of a flat loop that one thread takes at a time


@Loop
def _shrink_residual(
    start: int,
    stop: int,
    size: int,
    old: Arrays,
    g: Array,
    mask: Array,
    photons: Arrays,
    betas: Array,
    strengths: Array,
    relaxation: float,
    new: Arrays,
    energies: Array,
) -> None:
    """``old`` is the residual and its split. With no ``strengths``, it only sums the squares."""
    blocks = (size + BLOCK - 1) // BLOCK
    for block in range(start, stop):
        item, first, energy = block // blocks, block % blocks * BLOCK, full(0)
        beta = betas[item]
        for index in range(first, min(first + BLOCK, size), LANES):
            at, count = item * size + index, size - index
            w = relaxation * load(old[0], at, count) + (1 - relaxation) * load(old[1], at, count)
            w += load(old[2], at, count) * (1 / beta)
            shown = load(mask, at, count) if len(mask) else full(1)
            energy += shown * w * w
            if len(strengths):
                r = w * (1 / (1 + strengths[item]))
                if len(photons[0]):
                    counts, pull = load(photons[0], at, count), strengths[item] * photons[1][item]
                    linear, other = counts + pull - w, counts - pull + w
                    root = sqrt(other * other + 4 * pull * counts + TINY)
                    r = if_greater(linear, 0, 2 * w * counts / (root + linear), 0.5 * (root - linear))
                r = w + shown * (r - w)
                store(new[0], at, count, beta * (2 * r - w + load(g, at, count)))
                store(new[1], at, count, r)
                store(new[2], at, count, beta * (w - r))
        energies[block] = total(energy)


def update_r(
    old: Sequence[Tensor],
    g: Tensor,
    radius: Tensor,
    beta: Tensor,
    mu: Tensor,
    relaxation: float,
    mask: Tensor | None,
    counts: Tensor | None = None,
    level: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """For Gaussian noise; or for photon ``counts``, if mu is known."""
    batch, size = old[0].shape
    new, energies, beta = [empty(batch, size) for _ in range(3)], empty(batch, -(-size // BLOCK)), beta.expand(batch, 1)
    photons = [empty(0) if each is None else each.expand(batch, -1) for each in (counts, level)]
    fixed = size, old, g, empty(0) if mask is None else mask.expand_as(g), photons, beta
    if not (mu > 0).all():
        _shrink_residual(energies.numel(), *fixed, empty(0), relaxation, new, energies)
        mu = torch.where(mu > 0, mu, beta * (energies.sum(1, keepdim=True).sqrt() / radius - 1).clamp_min(0))
    _shrink_residual(energies.numel(), *fixed, mu / beta, relaxation, new, energies)
    return new[0], mu, new[1], new[2]
