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
) -> None:
    """Complex numbers are pairs of floats, which LLVM vectorises unaided."""
    for row in range(start, stop):
        plane = row // rows
        t, r, k = of_t[2 * row * width :], of_r[2 * row * width :], transfer[2 * row * width % len(transfer) :]
        penalty, first, second = laplacian[row * width % len(laplacian) :], beta_t[plane], beta_r[plane]
        for x in range(width):
            a, b, c, d = k[2 * x], k[2 * x + 1], r[2 * x], r[2 * x + 1]
            inverse = np.float32(1) / (first * penalty[x] + second * (a * a + b * b))
            real, imaginary = (t[2 * x] + a * c + b * d) * inverse, (t[2 * x + 1] + a * d - b * c) * inverse
            t[2 * x], t[2 * x + 1] = real, imaginary
            r[2 * x], r[2 * x + 1] = a * real - b * imaginary, a * imaginary + b * real


def solve_spectrum(
    of_t: Tensor, of_r: Tensor, transfer: Tensor, laplacian: Tensor, beta_t: Tensor, beta_r: Tensor
) -> tuple[Tensor, Tensor]:
    """The spectra of u and of ``K u``, written over those of the right-hand side's two parts."""
    of_t, of_r, width = of_t.contiguous(), of_r.contiguous(), of_t.shape[-1]
    betas = (beta.view(-1, 1).expand(of_t.shape[:2]) for beta in (beta_t, beta_r))
    transfer = transfer if len(transfer) == 1 else transfer.expand_as(of_t)
    rows, laplacian = (
        of_t[0, 0].numel() // width,
        laplacian if laplacian.dim() < of_t.dim() else laplacian.expand(of_t.shape),
    )
    _solve(of_t.numel() // width, rows, width, of_t, of_r, transfer, laplacian, *betas)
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


@Loop
def _fill_step(
    start: int,
    stop: int,
    size: int,
    missing: Array,
    factors: Array,
    is_descent: bool,
    image: Array,
    move: Array,
    residual: Array,
    response: Array,
    sums: Array,
) -> None:
    """One half of a step of conjugate gradients, or the other, in blocks of the planes."""
    blocks = (size + BLOCK - 1) // BLOCK
    for block in range(start, stop):
        plane, first, energy = block // blocks, block % blocks * BLOCK, full(0)
        factor, own = factors[plane], plane * size % len(missing)
        for index in range(first, min(first + BLOCK, size), LANES):
            at, count = plane * size + index, size - index
            weight, direction, left = (
                load(missing, own + index, count),
                load(move, at, count),
                load(residual, at, count),
            )
            if is_descent:
                left -= factor * load(response, at, count)
                energy += weight * left * left
                store(image, at, count, load(image, at, count) + factor * direction)
                store(residual, at, count, left)
            else:
                store(move, at, count, weight * left + factor * direction)
        sums[block] = total(energy)


def fill_step(
    image: Tensor, move: Tensor, residual: Tensor, response: Tensor, missing: Tensor, step: Tensor, scale: Tensor
) -> Tensor:
    """The loop of ``fill_missing``, in place, for planes that are apart. It gives the new size of the residual."""
    size = image[0, 0].numel()
    sums, arrays = empty(step.numel(), -(-size // BLOCK)), (image, move, residual, response)
    missing = missing if missing.numel() == size else missing.expand_as(image)
    _fill_step(sums.numel(), size, missing, step, True, *arrays, sums)
    found = sums.sum(1).view_as(step)
    _fill_step(sums.numel(), size, missing, found / scale, False, *arrays, sums)
    return found
