"""Restore a large image tile by tile, as one restoration.

Whatever is not local (the noise level, the pilot's weight, each round's mu) is measured once, on a mosaic
of patches from all over the image. Every tile then solves with those values and a halo that is thrown away.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._solver.health import Health, examine
from .checks import Inputs
from .pipeline import Job, Run, Shared, execute, measure, usable_pixels

LARGEST_UNTILED = 1_500_000  # pixels
TILE_VALUES = 1_440_000  # the default tile holds at most so many, over all channels
HALO = 14  # beyond the kernel's size
ALIGNMENT = 24  # tiles keep the phase of the estimator's stride and of the network's pooling
PATCH, PATCHES_A_SIDE = 128, 8


class _Span(NamedTuple):
    """A tile along one axis."""

    source: Tensor  # indices into the image, halo included
    kept: slice  # within the tile
    target: slice  # within the image


def _kernel_size(inputs: Inputs) -> int:
    return 1 if inputs.kernel is None else max(inputs.kernel.shape[-2:])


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


def _select(inputs: Inputs, rows: Tensor, columns: Tensor) -> Inputs:
    def cut(tensor: Tensor) -> Tensor:
        return tensor.expand(-1, -1, *inputs.image.shape[2:])[..., rows[:, None], columns]

    return inputs._replace(
        image=cut(inputs.image),
        seen=None if inputs.seen is None else cut(inputs.seen),
        fields=None if inputs.fields is None else inputs.fields.each(cut),
    )


def _execute_part(inputs: Inputs, job: Job, shared: Shared, rows: Tensor, columns: Tensor, seen: Tensor | None) -> Run:
    part, noise = _select(inputs, rows, columns), shared.noise
    if seen is not None:
        part = part._replace(seen=seen if part.seen is None else seen & part.seen)
    if noise.local is not None:
        noise = noise._replace(local=noise.local[..., rows[:, None], columns])
    return execute(part, job, shared._replace(noise=noise))


def _mosaic(inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and columns of evenly spread patches, and a mask that keeps them as far apart as the blur is wide."""
    gap, device = _kernel_size(inputs) + 3, inputs.image.device
    patch = max(PATCH, 4 * gap)
    count = max(2, PATCH * PATCHES_A_SIDE // patch)

    def sample(length: int) -> tuple[Tensor, Tensor]:
        if length <= count * (patch + gap):
            return torch.arange(length, device=device), torch.ones(length, dtype=torch.bool, device=device)
        starts = (2 * torch.arange(count, device=device) + 1) * length // (2 * count) - patch // 2
        offsets = torch.arange(patch + gap, device=device)
        return (starts[:, None] + offsets).flatten()[:-gap], (offsets < patch).repeat(count)[:-gap]

    (rows, seen_rows), (columns, seen_columns) = (sample(length) for length in inputs.image.shape[-2:])
    return rows, columns, (seen_rows[:, None] & seen_columns)[None, None]


def restore_tiled(inputs: Inputs, job: Job, tile: int) -> tuple[Tensor, Shared, Health, bool]:
    """The image, what its tiles shared, the health of its sample, and whether all of them converged."""
    height, width = inputs.image.shape[-2:]
    open_job = job._replace(settings=replace(job.settings, boundary="unknown"))
    whole = height * width <= LARGEST_UNTILED
    shared = Shared(measure(inputs, usable_pixels(inputs, job.settings), job.settings), None)
    sample = execute(inputs, job, shared) if whole else _execute_part(inputs, open_job, shared, *_mosaic(inputs))
    shared = shared._replace(calibration=sample.shared.calibration)
    health = examine(sample.problem, sample.outcome.state)
    del sample

    halo, periodic = HALO + _kernel_size(inputs), job.settings.boundary == "periodic"
    restored, converged = torch.empty_like(inputs.image), True
    for rows in _spans(height, tile, halo, periodic, restored.device):
        for columns in _spans(width, tile, halo, periodic, restored.device):
            piece = _execute_part(inputs, open_job, shared, rows.source, columns.source, None)
            restored[..., rows.target, columns.target] = piece.image[..., rows.kept, columns.kept]
            converged = converged and piece.outcome.converged
            del piece  # or two tiles' states would be in memory at once
    return restored, shared, health, converged
