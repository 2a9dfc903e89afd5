"""Restore a Dask array, chunk by chunk, under statistics that are taken once from a sample of it."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .. import _checks as checks
from .._admm.statistics import GlobalStatistics
from .._arguments import Call, check_call
from .._execution import compiling
from .._noise.measure import without_impulses
from .._observation import Observation
from .._settings import Settings
from .._volume_arguments import check_psf
from . import tiling, volumes
from .choice import choose_solver
from .overlap import Span, sources, spans, window
from .pipeline import Pipeline


def _observation(values: np.ndarray, call: Call, settings: Settings) -> Observation:
    """The kernel has been checked against the whole, and may be larger than a part."""
    data = check_call(call._replace(image=values, kernel=None), settings, always_values=True).data
    assert isinstance(data, Observation)
    return data._replace(kernel=call.kernel, inpainting=data.inpainting and call.kernel is None)


@torch.no_grad()
def _survey(samples: Sequence[np.ndarray], mask: Any, call: Call, pipeline: Pipeline) -> tuple[Any, ...]:
    """The solver, the global statistics and the noise."""
    parts = [_observation(sample, call, pipeline.settings) for sample in samples]
    # The network follows photon noise by a map of the whole picture, which chunks do not have.
    is_counts = pipeline.automatic and pipeline.settings.noise == "poisson"
    solver = choose_solver(
        parts[0], replace(pipeline.settings, method="ml") if is_counts else pipeline.settings, pipeline.automatic
    )
    with compiling(solver.settings.compile):
        if solver.settings.dims == 3:
            return solver, volumes.global_statistics(solver, parts), None
        sample, noise = solver.measure(parts[0] if mask.all() else parts[0].only(mask))
        statistics, noise = GlobalStatistics(), noise._replace(local=None)
        solver.run(sample, statistics, noise)
    return solver, statistics, noise


@torch.no_grad()
def _solve(values: np.ndarray, tile: Sequence[Span], call: Call, survey: tuple[Any, ...]) -> np.ndarray:
    solver, statistics, noise = survey
    with compiling(solver.settings.compile):
        piece = solver.run(
            without_impulses(_observation(values, call, solver.settings), solver.settings), statistics, noise
        )
    return piece.image().numpy().reshape(values.shape) * window(tile)


def _cut(piece: np.ndarray, tile: Sequence[Span], chunk: Sequence[slice]) -> np.ndarray:
    """As much of a solved tile as lies in the chunk, with zeros around it."""
    inner = (
        slice(max(own.start - span.source.start, 0), own.stop - span.source.start)
        for span, own in zip(tile, chunk, strict=True)
    )
    around = [
        (max(span.source.start - own.start, 0), max(own.stop - span.source.stop, 0))
        for span, own in zip(tile, chunk, strict=True)
    ]
    return np.pad(
        piece[(slice(None),) * (piece.ndim - len(chunk)) + tuple(inner)], [(0, 0)] * (piece.ndim - len(chunk)) + around
    )


def _blend(chunk: Sequence[slice], tiles: Sequence[Sequence[Span]], *pieces: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, (_cut(piece, tile, chunk) for piece, tile in zip(pieces, tiles, strict=True)))


def restore_lazily(pipeline: Pipeline, call: Call) -> Any:
    """Nothing is computed here. The chunks keep their sizes, but for leading axes, which become one chunk."""
    import dask
    import dask.array

    image: Any = call.image
    settings, dims = pipeline.settings, pipeline.settings.dims
    refused = {
        "mask=": call.mask is not None,
        "maps=": call.maps is not None,
        "operator=": call.operator is not None,
        "an estimated kernel": isinstance(call.kernel, str),
        "a map of sigma": np.ndim(call.sigma) > 1,  # type: ignore[arg-type]
        "boundary='periodic'": settings.periodic,
        "linear_light=True": pipeline.linear_light,
        "tile=": pipeline.tile is not None,
    }
    for name in (name for name, is_given in refused.items() if is_given):
        raise ValueError(
            f"{name} does not serve a Dask array, whose chunks are the tiles: leave it out, or pass image.compute()"
        )
    dtype = np.float64 if image.dtype == np.float64 else np.float32
    like = torch.empty(image.shape, dtype=torch.float64 if dtype is np.float64 else torch.float32, device="meta")
    check_call(call._replace(image=like, kernel=None), settings, always_values=False)
    batch = like[(None,) * (dims + 2 - like.dim())]
    batch, shape = torch.zeros((), dtype=like.dtype).expand(batch.shape), image.shape[-dims:]
    kernel = None
    if call.kernel is not None:
        kernel = (
            checks.check_kernel(call.kernel, batch, True) if dims == 2 else check_psf(call.kernel, batch, False, True)
        ).detach()
    whole, call = (
        Observation(batch, kernel, None, None, None),
        call._replace(image=(), kernel=kernel, **pipeline.per_item),
    )
    if dims == 2:
        rows, columns, mask = tiling.mosaic(whole)
        samples, halos = [image[..., rows.numpy(), :][..., columns.numpy()]], [tiling.halo(whole)] * 2
    else:
        samples, mask, halos = (
            [image[where] for where in volumes.patches(shape)],
            None,
            [volumes.halo(size) for size in volumes.psf_size(whole)],
        )

    fixed = dask.delayed(call, traverse=False)
    survey, axes = dask.delayed(_survey)(samples, mask, fixed, pipeline), list(map(spans, image.chunks[-dims:], halos))
    blocks = np.empty((1,) * (image.ndim - dims) + tuple(map(len, axes)), object)
    tiles = {
        index: [axis[at] for axis, at in zip(axes, index, strict=True)] for index in np.ndindex(blocks.shape[-dims:])
    }
    solved = {
        index: dask.delayed(_solve)(image[sources(tile)].astype(dtype), tile, fixed, survey)
        for index, tile in tiles.items()
    }
    edges = [np.cumsum([0, *lengths]).tolist() for lengths in image.chunks[-dims:]]
    for index in tiles:
        chunk = [slice(*edge[at : at + 2]) for edge, at in zip(edges, index, strict=True)]
        reaching = (
            [at for at, span in enumerate(axis) if span.source.start < own.stop and span.source.stop > own.start]
            for axis, own in zip(axes, chunk, strict=True)
        )
        near = list(itertools.product(*reaching))
        block = dask.delayed(_blend)(chunk, [tiles[each] for each in near], *(solved[each] for each in near))
        blocks[(0,) * (image.ndim - dims) + index] = dask.array.from_delayed(
            block, (*image.shape[:-dims], *(own.stop - own.start for own in chunk)), dtype
        )
    return dask.array.block(blocks.tolist())
