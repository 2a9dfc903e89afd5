"""Restore a large image tile by tile, as one restoration.

Whatever is not local (the noise level, the pilot's weight, each round's mu) is measured once, on a mosaic
of patches from all over the image. Every tile then solves with those values and a halo that is thrown away.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.statistics import GlobalStatistics
from .._noise.estimate import Noise
from .._observation import Observation
from .._solver import Solver
from .indicators import Indicators, measure_indicators
from .progress import Meter

LARGEST_UNTILED = 1_500_000  # pixels
TILE_VALUES = 1_440_000  # the default tile holds at most so many, over all channels
HALO = 14  # beyond the kernel's size
ALIGNMENT = 24  # tiles keep the phase of the estimator's stride and of the network's pooling
PREPARATION = 6  # takes about as long as so many tiles
PATCH, PATCHES_A_SIDE = 128, 8


class _Span(NamedTuple):
    """A tile along one axis."""

    source: Tensor  # indices into the image, halo included
    kept: slice  # within the tile
    target: slice  # within the image


def _kernel_size(observation: Observation) -> int:
    return 1 if observation.kernel is None else max(observation.kernel.shape[-2:])


def halo(observation: Observation) -> int:
    return HALO + _kernel_size(observation)


def _spans(length: int, tile: int, halo: int, periodic: bool, device: torch.device) -> Iterator[_Span]:
    count = -(-length // tile)
    for index in range(count):
        start, stop = length * index // count, length * (index + 1) // count
        first, last = (start - halo) // ALIGNMENT * ALIGNMENT, stop + halo
        if not periodic:
            first, last = max(first, 0), min(last, length)
        yield _Span(
            torch.arange(first, last, device=device) % length,
            slice(start - first, stop - first),
            slice(start, stop),
        )


def mosaic(observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and columns of evenly spread patches, and a mask that keeps them as far apart as the blur is wide."""
    gap, device = _kernel_size(observation) + 3, observation.image.device
    patch = max(PATCH, 4 * gap)
    count = max(2, round(PATCH * PATCHES_A_SIDE / observation.image.shape[1] ** 0.3) // patch)

    def sample(length: int) -> tuple[Tensor, Tensor]:
        if length <= count * (patch + gap):
            return torch.arange(length, device=device), torch.ones(length, dtype=torch.bool, device=device)
        starts = (2 * torch.arange(count, device=device) + 1) * length // (2 * count) - patch // 2
        offsets = torch.arange(patch + gap, device=device)
        return (starts[:, None] + offsets).flatten()[:-gap], (offsets < patch).repeat(count)[:-gap]

    (rows, patch_rows), (columns, patch_columns) = (sample(length) for length in observation.image.shape[-2:])
    return rows, columns, (patch_rows[:, None] & patch_columns)[None, None]


def tile_size(observation: Observation, tile: int | None) -> int | None:
    """The side of the tiles, or None to solve in one piece."""
    _, channels, height, width = observation.image.shape
    if tile is None:
        return max(256, math.isqrt(TILE_VALUES // channels)) if height * width > LARGEST_UNTILED else None
    return tile if tile < max(height, width) else None


def _global_statistics(solver: Solver, observation: Observation, noise: Noise) -> tuple[GlobalStatistics, Indicators]:
    if observation.image[0, 0].numel() > LARGEST_UNTILED:
        rows, columns, in_patches = mosaic(observation)
        solver, observation, noise = (
            _opened(solver),
            observation.part(rows, columns).only(in_patches),
            noise.part(rows, columns),
        )
    statistics = GlobalStatistics()
    return statistics, measure_indicators(solver.run(observation, statistics, noise))


def _opened(solver: Solver) -> Solver:
    """No part of an image wraps around."""
    return solver._replace(settings=replace(solver.settings, boundary="unknown"))


def _in_bfloat16(solver: Solver, image: Tensor) -> Solver:
    """The network was trained so, and takes half the time on processors that have it."""
    is_native = image.is_cpu and torch.cpu._is_avx512_bf16_supported()
    if solver.network is None or image[0, 0].numel() <= LARGEST_UNTILED or not is_native:
        return solver
    return solver._replace(network=torch.autocast("cpu")(solver.network))


def run_tiled(solver: Solver, observation: Observation, tile: int, meter: Meter) -> tuple[Tensor, Noise, Indicators]:
    """The image, its noise, and the indicators of the sample from which the global statistics came."""
    settings, (height, width) = solver.settings, observation.image.shape[-2:]
    observation, noise = solver.measure(observation)
    solver = _in_bfloat16(solver, observation.image)
    statistics, indicators = _global_statistics(solver, observation, noise)

    restored = torch.empty_like(observation.image)
    spans = (_spans(length, tile, halo(observation), settings.periodic, restored.device) for length in (height, width))
    tiles = list(itertools.product(*spans))
    meter(PREPARATION / (len(tiles) + PREPARATION))
    for done, (rows, columns) in enumerate(tiles, 1):
        where = rows.source, columns.source
        piece = _opened(solver).run(observation.part(*where), statistics, noise.part(*where))
        restored[..., rows.target, columns.target] = piece.image()[..., rows.kept, columns.kept]
        indicators = indicators._replace(converged=indicators.converged and piece.converged)
        del piece  # or two tiles' states would be in memory at once
        meter((done + PREPARATION) / (len(tiles) + PREPARATION))
    return restored, noise, indicators
