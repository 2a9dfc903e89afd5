"""Restore a large image tile by tile, as one restoration.

Whatever is not local (the noise level, the pilot's weight, each round's mu) is measured once, on a mosaic
of patches from all over the image. Every tile then solves with those values and a halo that is thrown away.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .checks import Inputs
from .pipeline import Job, Shared, execute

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


def _mosaic(inputs: Inputs) -> Inputs:
    """Evenly spread patches, kept apart by unseen gaps as wide as the blur."""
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
    mosaic = _select(inputs, rows, columns)
    seen = (seen_rows[:, None] & seen_columns)[None, None]
    return mosaic._replace(seen=seen if mosaic.seen is None else seen & mosaic.seen)


def restore_tiled(inputs: Inputs, job: Job, tile: int) -> tuple[Tensor, Shared, bool]:
    """The image, what its tiles shared, and whether all of them converged."""
    height, width = inputs.image.shape[-2:]
    open_job = job._replace(settings=replace(job.settings, boundary="unknown"))
    whole = height * width <= LARGEST_UNTILED
    shared = execute(inputs, job).shared if whole else execute(_mosaic(inputs), open_job).shared

    halo, periodic = HALO + _kernel_size(inputs), job.settings.boundary == "periodic"
    restored, converged = torch.empty_like(inputs.image), True
    for rows in _spans(height, tile, halo, periodic, restored.device):
        for columns in _spans(width, tile, halo, periodic, restored.device):
            piece = execute(_select(inputs, rows.source, columns.source), open_job, shared)
            restored[..., rows.target, columns.target] = piece.image[..., rows.kept, columns.kept]
            converged = converged and piece.outcome.converged
            del piece  # or two tiles' states would be in memory at once
    return restored, shared, converged
