"""The other pointwise parts of the ADMM step, with no gradient."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .threads import Array, Loop, empty
from .vector import LANES, TINY, full, if_greater, load, maximum, sqrt, store, total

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


@Loop
def _solve(
    start: int,
    stop: int,
    rows: int,
    width: int,
    of_t: Array,
    of_r: Array,
    transfer: Array,
    laplacian: Array,
    beta_t: Array,
    beta_r: Array,
    beta_v: Array,
) -> None:
    """Complex numbers are pairs of floats, which LLVM vectorises unaided."""
    for row in range(start, stop):
        plane = row // rows
        t, r, k = of_t[2 * row * width :], of_r[2 * row * width :], transfer[2 * row * width % len(transfer) :]
        penalty, first, second, third = laplacian[row % rows * width :], beta_t[plane], beta_r[plane], beta_v[plane]
        for x in range(width):
            a, b, c, d = k[2 * x], k[2 * x + 1], r[2 * x], r[2 * x + 1]
            inverse = np.float32(1) / (first * penalty[x] + second * (a * a + b * b) + third)
            real, imaginary = (t[2 * x] + a * c + b * d) * inverse, (t[2 * x + 1] + a * d - b * c) * inverse
            t[2 * x], t[2 * x + 1] = real, imaginary
            r[2 * x], r[2 * x + 1] = a * real - b * imaginary, a * imaginary + b * real


def solve_spectrum(
    of_t: Tensor, of_r: Tensor, transfer: Tensor, laplacian: Tensor, betas: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """The spectra of u and of ``A u``, written over those of the right-hand side's two parts."""
    of_t, of_r, width = of_t.contiguous(), of_r.contiguous(), of_t.shape[-1]
    transfer = transfer if len(transfer) == 1 else transfer.expand_as(of_t)
    of_planes = (beta.flatten(1).expand(of_t.shape[:2]) for beta in betas)
    _solve(of_t.numel() // width, laplacian.numel() // width, width, of_t, of_r, transfer, laplacian, *of_planes)
    return of_t, of_r


@Loop
def _project(
    start: int, stop: int, size: int, old: Arrays, least: Array, betas: Array, relaxation: float, new: Arrays
) -> None:
    blocks = (size + BLOCK - 1) // BLOCK
    for block in range(start, stop):
        item, first = block // blocks, block % blocks * BLOCK
        beta = betas[item]
        for index in range(first, min(first + BLOCK, size), LANES):
            at, count = item * size + index, size - index
            w = relaxation * load(old[0], at, count) + (1 - relaxation) * load(old[1], at, count)
            w += load(old[2], at, count) * (1 / beta)
            v = maximum(w, least[item])
            store(new[0], at, count, load(new[0], at, count) + beta * (2 * v - w))
            store(new[1], at, count, v)
            store(new[2], at, count, beta * (w - v))


def update_v(
    u: Tensor, v: Sequence[Tensor], least: Tensor, from_t: Tensor, beta: Tensor, relaxation: float
) -> list[Tensor]:
    """``from_t`` is added to in place."""
    size, new = u[0].numel(), [from_t.contiguous(), empty(*u.shape), empty(*u.shape)]
    _project(len(u) * -(-size // BLOCK), size, [u, *v], least.flatten().expand(len(u)), beta, relaxation, new)
    return new
