"""Restore a Dask array. Its chunks are the tiles of ``tiling.py``, and Dask only schedules them."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .._admm.statistics import Statistics
from .._common import checks, ops
from .._common.execution import compiling
from .._common.tiles import Span, Tile, even_sizes, spans, tiles
from .._defects.find import Defects
from .._layer.solver import Solver
from .._problem.call import Call, check_call
from .._problem.observation import Observation
from .._problem.settings import Settings
from .choice import choose_solver
from .item import Item, log_notes
from .pipeline import Pipeline, argument_flaws, reviewed
from .progress import Meter
from .tiling import (
    Patch,
    as_sample,
    patch_spans,
    solve_tile,
    stratified,
    survey,
    tile_counts,
    tile_spans,
    with_unknown_boundary,
)

FAN_IN = 16  # patches, or samples of them, that one task joins
Frame = tuple[int, int, int]  # an item, and the first and the number of its channels that are restored together
Surveyed = tuple[Solver, Statistics, Tensor]  # with the scale of the frame


@dataclass(frozen=True)
class _Job:
    """The tasks of one call."""

    pipeline: Pipeline
    template: Observation  # with all but the values and the mask
    settings: Settings
    on_item: Callable[[Frame, Item], object]  # is given each restored frame or tile

    def _observe(self, frame: Frame, tile: Tile, y: np.ndarray, mask: np.ndarray | None) -> Observation:
        part = self.template.items(frame[0]).channels(*frame[1:]).part(tile.cut)
        values, shown = checks.as_tensor("image", y, part.y), None if mask is None else torch.tensor(mask)
        values = values if shown is None else torch.where(shown, values, 0)
        checks.check_finite(values)
        return part._replace(y=values, mask=shown)

    def _usable(self, solver: Solver, part: Observation) -> tuple[Observation, Defects | None]:
        is_seen = part.mask is None or bool(part.mask.any())
        defects = part.model.find_defects(part, self.settings) if self.pipeline.find_defects and is_seen else None
        return solver.without_impulses(part.without(defects)), defects

    @torch.no_grad()
    def whole(self, frame: Frame, tile: Tile, *data: Any) -> np.ndarray:
        """A frame that is one chunk takes the route of any other image."""
        part = self._observe(frame, tile, *data)
        part = part.in_unit(ops.nearest_power_of_two(part.y))
        restored, (item,) = self.pipeline.run(part, self.settings, Meter())
        return self._reported(frame, item._replace(image=restored[0]), part).numpy()

    def _reported(self, frame: Frame, item: Item, part: Observation) -> Tensor:
        """The item's image as a batch in the user's units, once ``on_item`` has been given it."""
        image = item.image * part.scale
        self.on_item(frame, item._replace(image=image[0]))
        return image

    def patch(self, frame: Frame, tile: Tile, *data: Any) -> list[Patch]:
        return [Patch.of(self._observe(frame, tile, *data))]

    @torch.no_grad()
    def survey(self, patches: list[Patch]) -> Surveyed:
        if not patches:
            raise ValueError("mask is empty for an image or a channel: it must be True where a value was observed")
        scale = ops.nearest_power_of_two(torch.cat([patch.observation.y.flatten(2) for patch in patches], 2)).view(
            [1] * self.template.y.dim()
        )
        patches = [patch._replace(observation=patch.observation.in_unit(scale)) for patch in patches]
        with compiling(self.settings.compile):
            solver = choose_solver(as_sample(patches)[0], self.settings, self.pipeline.automatic)
            usable = [patch._replace(observation=self._usable(solver, patch.observation)[0]) for patch in patches]
            return solver, survey(solver, *as_sample(usable)), scale

    @torch.no_grad()
    def solve(self, surveyed: Surveyed, frame: Frame, tile: Tile, *data: Any) -> Tensor:
        solver, statistics, scale = surveyed
        part = self._observe(frame, tile, *data).in_unit(scale)
        with compiling(self.settings.compile):
            usable, defects = self._usable(solver, part)
            if defects is not None and defects.kept.all():
                return part.y * scale
            outcome = solve_tile(solver, usable, tile, statistics)
        item = reviewed(part, usable, outcome, with_unknown_boundary(solver).settings, defects)
        return self._reported(frame, item, part)

    def blend(self, frame: Frame, chunk: Tile, near: Sequence[Tile], *pieces: Tensor) -> np.ndarray:
        part = self.template.items(frame[0]).channels(*frame[1:]).part(chunk.cut)
        result = part.y.new_zeros(part.y.shape)
        for tile, piece in zip(near, pieces, strict=True):
            tile.blend_into(result, chunk, piece)
        return part.bounds.project(result).numpy()


def _warn_and_log(frame: Frame, item: Item) -> None:
    for found in item.diagnostics:
        warnings.warn(found.message, stacklevel=1)
    log_notes([item])


def _merged(count: int, *samples: list[Patch]) -> list[Patch]:
    return stratified(list(itertools.chain(*samples)), count)


def _in_tiles(array: Any, axes: Sequence[Sequence[Span]]) -> Any:
    """An array whose chunks are those tiles, each with its halo."""
    import dask.array

    for axis, along in enumerate(axes, 2):
        parts = (array[(*[slice(None)] * axis, span.selection)] for span in along)
        array = dask.array.concatenate([part.rechunk({axis: -1}, method="tasks") for part in parts], axis)
    return array


def _graph(name: str, job: _Job, y: Any, mask: Any) -> tuple[dict[Any, Any], list[Any]]:
    """The tasks that give each chunk of the result, and the arrays that they read."""
    from dask.graph_manipulation import clone
    from dask.task_spec import DataNode, Task, TaskRef

    graph: dict[Any, Any] = {f"job-{name}": DataNode(f"job-{name}", job)}
    own, tiling = TaskRef(f"job-{name}"), job.template.model.tiling(job.template.channels(0, y.chunks[1][0]))
    assert tiling is not None
    is_whole = max(y.numblocks[2:]) == 1
    chunks = [spans(sizes, 0) for sizes in y.chunks[2:]]
    axes = chunks if is_whole else tile_spans(tiling, y.chunks[2:], job.settings.periodic)
    cells = patch_spans(tiling, y.shape[2:])
    # The sample reads the chunks for itself. Shared with the tiles, they would all stay in memory until it was done.
    tiled = [None if each is None else _in_tiles(each, axes) for each in (y, mask)]
    sampled = [None if each is None or is_whole else _in_tiles(clone(each, seed=0), cells) for each in (y, mask)]

    def add(key: Any, function: Any, *arguments: Any) -> TaskRef:
        graph[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def each_block(kind: str, function: Any, arrays: list[Any], cuts: list[list[Span]]) -> dict[tuple[int, ...], Any]:
        found = {}
        for index, tile in zip(np.ndindex(arrays[0].numblocks[2:]), tiles(cuts), strict=True):
            # A mask that the channels share has one block for them all.
            data = (
                each is not None and TaskRef((each.name, item, group % each.numblocks[1], *index)) for each in arrays
            )
            found[index] = add((kind, item, group, *index), *function, frame, tile, *(ref or None for ref in data))
        return found

    for item, (group, channels) in itertools.product(range(y.shape[0]), enumerate(spans(y.chunks[1], 0))):
        frame = item, channels.start, channels.stop - channels.start
        if is_whole:
            each_block(name, (_Job.whole, own), tiled, axes)
            continue
        queue = list(each_block(f"patch-{name}", (_Job.patch, own), sampled, cells).values())
        for step in itertools.count():
            queue = [
                *queue[FAN_IN:],
                add((f"sample-{name}", item, group, step), _merged, tiling.patches, *queue[:FAN_IN]),
            ]
            if len(queue) == 1:
                break
        surveyed = add((f"survey-{name}", item, group), _Job.survey, own, queue[0])
        solved = each_block(f"tile-{name}", (_Job.solve, own, surveyed), tiled, axes)
        for index, chunk in zip(solved, tiles(chunks), strict=True):
            pairs = zip(axes, chunk.spans, strict=True)
            near = [{at: span for at, span in enumerate(along) if span.overlap(part)} for along, part in pairs]
            pieces = (solved[each] for each in itertools.product(*near))
            add(
                (name, item, group, *index),
                _Job.blend,
                own,
                frame,
                chunk,
                tiles([list(each.values()) for each in near]),
                *pieces,
            )
    return graph, [each for each in (*tiled, *sampled) if each is not None]


def _refuse_what_needs_all_values(pipeline: Pipeline, call: Call, image: Any) -> None:
    if np.isnan(image.shape).any():
        raise ValueError(f"image has chunks of unknown size, {image.shape}: call image.compute_chunk_sizes() first")
    refused = {
        "operator=": call.operator is not None,
        "an estimated kernel": isinstance(call.kernel, str),
        "a map of sigma": len(getattr(call.sigma, "shape", ())) > 1,
        "a complex image": image.dtype.kind == "c",
        "linear_light=True": pipeline.linear_light,
        "return_std=True": pipeline.return_std,
        "tile=": pipeline.tile is not None,
    }
    for name in (name for name, is_given in refused.items() if is_given):
        raise ValueError(
            f"{name} does not serve a Dask array, whose chunks are the tiles: leave it out, or pass image.compute()"
        )


def _template(pipeline: Pipeline, call: Call) -> tuple[Observation, Settings]:
    """The checked call, with zeros for the values of its Dask array."""
    image: Any = call.image
    _refuse_what_needs_all_values(pipeline, call, image)
    blank = torch.zeros((), dtype=torch.float64 if image.dtype == np.float64 else torch.float32).expand(image.shape)
    checked = check_call(call._replace(image=blank, mask=None, **pipeline.per_item), pipeline.settings, False, False)
    return tree_map_only(Tensor, Tensor.detach, checked.observation), checked.settings


def in_default_tiles(pipeline: Pipeline, call: Call) -> Call:
    """The call for a batch in a Dask array, rechunked to single channels of the tiles that ``restore`` would cut."""
    image: Any = call.image
    counts = tile_counts(_template(pipeline, call)[0].channels(0), None)
    chunks = (tuple(even_sizes(length, count)) for length, count in zip(image.shape[2:], counts, strict=True))
    return call._replace(image=image.rechunk((1, 1, *chunks), method="tasks"))


def restore_lazily(pipeline: Pipeline, call: Call, on_item: Callable[[Frame, Item], object] = _warn_and_log) -> Any:
    """A Dask array with the chunks of the image. Nothing is computed here, and its tasks report to ``on_item``."""
    import dask.array
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    image: Any = call.image
    (template, settings), dims = _template(pipeline, call), pipeline.settings.dims
    for message in argument_flaws(call, template):
        warnings.warn(message, stacklevel=3)

    y, mask = image[(None,) * (dims + 2 - image.ndim)], None
    if call.mask is not None:
        mask = dask.array.asarray(call.mask.numpy(force=True) if isinstance(call.mask, Tensor) else call.mask) != 0
        mask = mask.reshape(checks.mask_shape(mask.shape, y.shape, dims))
    if isinstance(image._meta, np.ma.MaskedArray):
        y, mask = dask.array.ma.getdata(y), ~dask.array.ma.getmaskarray(y) & (True if mask is None else mask)
    # Channels in different chunks are restored apart, unless they are colours or are asked to share their maps.
    is_coupled = template.model.layout(template, settings).colour or settings.channels == "joint"
    most = y.shape[1] if is_coupled else template.model.group(template, settings, True)[1]
    y = y.rechunk({0: 1, 1: most if is_coupled or most == 1 else y.chunks[1]}, method="tasks")
    if mask is not None:
        mask = dask.array.broadcast_to(mask, (len(y), mask.shape[1], *y.shape[2:]))
        mask = mask.rechunk({0: 1, 1: y.chunks[1] if mask.shape[1] > 1 else 1}, method="tasks")
    template = template._replace(inpainting=mask is not None and call.kernel is None)

    known = [each.numpy() if isinstance(each, Tensor) else each for each in tree_leaves(template._replace(y=None))]  # type: ignore[arg-type]
    name = "restore-" + tokenize(y, mask, known, settings, pipeline.automatic, pipeline.find_defects)
    graph, inputs = _graph(name, _Job(pipeline, template, settings, on_item), y, mask)
    dtype = template.y.new_zeros(()).numpy().dtype
    restored = dask.array.Array(HighLevelGraph.from_collections(name, graph, inputs), name, y.chunks, dtype)
    return restored[(0,) * (y.ndim - image.ndim)].rechunk(image.chunks, method="tasks")
