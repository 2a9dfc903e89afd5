"""Restore a volume in tiles that share their statistics."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._admm.statistics import GlobalStatistics
from .._admm.volume_problem import grid_length, measure_volume
from .._observation import Observation
from .._solver import Solver
from .overlap import sources, spans, window
from .progress import Meter

LARGEST_GRID = 16_000_000  # voxels, for each of which the solver needs about 250 bytes
WHOLE_SHARE = 0.08  # the copies of the whole volume need so much of that for each of theirs
PATCH, PATCHES = (64, 160, 160), (1, 2, 2)  # from which the statistics of a large volume are taken
HALO = 16, 32  # at least and at most; between them, a sixth of the PSF


def psf_size(observation: Observation) -> Sequence[int]:
    return (1, 1, 1) if observation.kernel is None else observation.kernel.shape[2:]


def halo(size: int) -> int:
    return min(max(size // 6, HALO[0]), HALO[1])


def patches(shape: Sequence[int]) -> list[tuple[Any, ...]]:
    """Evenly spread, and all of one size."""

    def along(length: int, side: int, count: int) -> list[slice]:
        if length <= side * count * 1.25:
            return [slice(0, length)]
        starts = ((2 * index + 1) * length // (2 * count) - side // 2 for index in range(count))
        return [slice(start, start + side) for start in starts]

    return [(..., *each) for each in itertools.product(*map(along, shape, PATCH, PATCHES))]


def global_statistics(solver: Solver, samples: Sequence[Observation]) -> GlobalStatistics:
    """From equal patches of the same volumes."""
    first, count = samples[0], len(samples)

    def joined(*parts: Tensor) -> Tensor:
        return torch.stack([part.expand_as(first.image) for part in parts], 1).flatten(0, 1)

    mask = None if first.mask is None else joined(*(each.mask for each in samples if each.mask is not None))
    batch = first._replace(image=joined(*(each.image for each in samples)), mask=mask)
    statistics = GlobalStatistics(volume=measure_volume(batch, solver.settings, count))
    if solver.plan(first).estimator != "trivariate" or solver.settings.tau is not None:  # then mu is found by solving
        solver.run(max(samples, key=lambda each: float(each.image.detach().std())), statistics)
    return statistics


def _part(observation: Observation, where: tuple[Any, ...]) -> Observation:
    def cut(tensor: Tensor) -> Tensor:
        return tensor.expand(-1, -1, *observation.image.shape[2:])[where]

    image, mask, maps = tree_map_only(Tensor, cut, (observation.image, observation.mask, observation.maps))
    return observation._replace(image=image, mask=mask, maps=maps)


def _tile_counts(shape: Sequence[int], psf: Sequence[int], tile: int | None) -> list[int]:
    if tile is not None:
        return [-(-length // tile) for length in shape]
    counts = [1, 1, 1]
    while True:
        sides = [-(-length // count) for length, count in zip(shape, counts, strict=True)]
        grid = (
            grid_length(side + min(count - 1, 2) * halo(size), size)
            for side, count, size in zip(sides, counts, psf, strict=True)
        )
        if (
            math.prod(grid) <= max(LARGEST_GRID - WHOLE_SHARE * math.prod(shape), LARGEST_GRID / 2)
            or max(sides) <= HALO[1]
        ):
            return counts
        counts[int(np.argmax(np.multiply(sides, (0.5, 1, 1))))] += 1  # light spreads furthest along z


def _restore_channel(solver: Solver, volume: Observation, tile: int | None, meter: Meter) -> tuple[Tensor, Tensor]:
    shape, psf = volume.image.shape[2:], psf_size(volume)
    counts = _tile_counts(shape, psf, tile)
    if solver.settings.periodic and tile is not None and max(counts) > 1:
        raise ValueError(f"tile={tile}, but a periodic volume is solved whole: leave one of them out")
    if max(counts) == 1 or solver.settings.periodic:
        solution = solver._replace(report=meter.__call__).run(volume)
        return solution.image(), solution.problem.noise.sigma
    statistics = global_statistics(solver, [_part(volume, where) for where in patches(shape)])
    lengths = (
        np.diff(length * np.arange(count + 1) // count).tolist() for length, count in zip(shape, counts, strict=True)
    )
    tiles, restored = list(itertools.product(*map(spans, lengths, map(halo, psf)))), torch.zeros_like(volume.image)
    for index, each in enumerate(tiles):
        piece = (
            solver._replace(report=meter.part(index, len(tiles)).__call__)
            .run(_part(volume, sources(each)), statistics)
            .image()
        )
        restored[sources(each)] += piece * torch.from_numpy(window(each)).to(piece)
    return restored, statistics.get("volume").sigma


def _channel(index: int, tensor: Tensor) -> Tensor:
    return tensor[:, index % tensor.shape[1], None]


def restore_volume(solver: Solver, volume: Observation, tile: int | None, meter: Meter) -> tuple[Tensor, float]:
    """One item, channel by channel; and its noise level."""
    count, results = volume.image.shape[1], []
    for index in range(count):
        channel = tree_map_only(Tensor, partial(_channel, index), volume)
        results.append(_restore_channel(solver, channel, tile, meter.part(index, count)))
    images, sigmas = zip(*results, strict=True)
    return (images[0] if count == 1 else torch.cat(images, 1))[0], float(torch.stack(sigmas).detach().mean())
