"""Restore a Dask array: read the regions that a ``Job`` asks for, and give its tiles the chunks of the input."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .._common import checks
from .._common.tiles import Tile, regular_sizes, spans
from .._problem.call import Call
from .item import Item, log_notes
from .job import Frame, Job, Load
from .kinds import kind_of
from .pipeline import Pipeline, argument_flaws

MOST_REPEATED = 50  # tasks behind a chunk that a tile runs for itself. More are a reduction, such as a maximum
MOST_JOINED = 8  # tiles that wait in memory to make one chunk of the result


def _edges(sizes: Sequence[int]) -> np.ndarray:
    return np.cumsum([0, *sizes])


def _tile_sizes(chunks: Sequence[int], side: int) -> list[int]:
    """Along one axis: large chunks are cut and small ones joined, so that few chunks need two tiles."""
    sizes = [0]
    for chunk in chunks:
        for piece in regular_sizes(chunk, math.ceil(chunk / math.ceil(chunk / side))) if chunk else ():
            sizes[-1:] = [sizes[-1] + piece] if sizes[-1] + piece <= side else [sizes[-1], piece]
    return sizes


def _load(tasks: dict[Any, Any], layout: tuple[Any, ...], frame: Frame, tile: Tile, *shared: tuple[Any, Any]) -> Load:
    import dask.array
    from dask.task_spec import DataNode

    array = dask.array.Array(tasks | {key: DataNode(key, value) for key, value in shared}, *layout)
    region = tile.cut(array[frame.item : frame.item + 1, frame.first : frame.first + frame.channels])
    return partial(region.compute, scheduler="synchronous")


def _pair(key: Any, value: Any) -> tuple[Any, Any]:
    return key, value


class _Reader:
    """Lets a tile's task compute its chunks for itself. As tasks of their own, they would wait for every neighbour."""

    def __init__(self, array: Any) -> None:
        import dask
        from dask.core import toposort
        from dask.task_spec import Alias, Task

        (self.array,) = dask.optimize(array)
        self.graph, self.shared = dict(self.array.dask), {}
        behind: dict[Any, int] = {}  # the tasks that a tile would run for each key
        for key in toposort(self.graph):
            node = self.graph[key]
            behind[key] = 1 + sum(behind.get(each, 0) for each in getattr(node, "dependencies", ()))
            if not isinstance(node, Task | Alias) or key in node.dependencies or behind[key] > MOST_REPEATED:
                self.shared[key], behind[key] = node, 0

    def __call__(self, frame: Frame, tile: Tile) -> Any:
        from dask.task_spec import DataNode, Task, TaskRef

        array, tasks, shared = self.array, {}, {}
        pixels = [frame.item], range(frame.first, frame.first + frame.channels), *(span.source for span in tile.spans)
        blocks = (
            np.unique(np.searchsorted(_edges(sizes), np.mod(own, sum(sizes)), "right") - 1).tolist()
            for sizes, own in zip(array.chunks, pixels, strict=True)
        )
        waiting = list(itertools.product([array.name], *blocks))
        while waiting:
            if (key := waiting.pop()) in self.shared or key not in self.graph:
                shared[key] = Task(None, _pair, DataNode(None, key), TaskRef(key))
            elif key not in tasks:
                tasks[key] = self.graph[key]
                waiting += tasks[key].dependencies
        layout = array.name, array.chunks, None, array._meta
        return Task(None, _load, DataNode(None, tasks), DataNode(None, layout), frame, tile, *shared.values())


def _as_load(values: np.ndarray) -> Load:
    return lambda: values


def _whole_frames(array: Any) -> Callable[[Frame, Tile], Any]:
    """The reader for an array whose chunks are the frames."""
    from dask.task_spec import Task, TaskRef

    groups = _edges(array.chunks[1]).tolist()
    return lambda frame, tile: Task(
        None, _as_load, TaskRef((array.name, frame.item, groups.index(frame.first), *[0] * len(tile.spans)))
    )


def _reported(item: Item | None) -> np.ndarray:
    if item is None:
        raise ValueError("mask is empty for an image or a channel: it must be True where a value was observed")
    for found in item.diagnostics:
        warnings.warn(found.message, stacklevel=1)
    log_notes([item])
    return item.image[None].numpy()


def _masked_batch(call: Call, dims: int) -> Any:
    import dask.array

    image: Any = call.image
    batch = image[(None,) * (dims + 2 - image.ndim)]
    if call.mask is None:
        return batch
    hidden = dask.array.asarray(call.mask.numpy(force=True) if isinstance(call.mask, Tensor) else call.mask) == 0
    hidden = hidden.reshape(checks.mask_shape(hidden.shape, batch.shape, dims))
    return dask.array.ma.masked_where(dask.array.broadcast_to(hidden, batch.shape).rechunk(batch.chunks), batch)


def _chunks_of_result(chunks: Sequence[Sequence[int]], sizes: Sequence[Sequence[int]]) -> tuple[Sequence[int], ...]:
    """Those of the input; but if one of them needs many tiles, they are cut where the tiles end."""
    own, spatial = chunks[: -len(sizes)], list(zip(chunks[-len(sizes) :], sizes, strict=True))
    if math.prod(math.ceil(max(given) / max(tiled)) for given, tiled in spatial) <= MOST_JOINED:
        return tuple(chunks)
    return *own, *(tuple(np.diff(np.union1d(*map(_edges, pair))).tolist()) for pair in spatial)


def restore_lazily(pipeline: Pipeline, call: Call) -> Any:
    """A Dask array of the image's shape. Nothing is computed here."""
    import dask.array
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph
    from dask.optimization import cull
    from dask.task_spec import Task, TaskRef

    image: Any = call.image
    job = Job.of(pipeline, call, partial(torch.device, "cpu"))
    template, settings, y = job.template, job.settings, _masked_batch(call, job.settings.dims)
    for message in argument_flaws(call, template):
        warnings.warn(message, stacklevel=3)

    # Channels in different chunks are restored apart, unless they are colours or are asked to share their maps.
    is_coupled = template.operator.is_colour(y.shape[1]) or settings.channels == "joint"
    most = y.shape[1] if is_coupled else kind_of(template).group(template, True)[1]
    groups = tuple(regular_sizes(y.shape[1], most)) if is_coupled or most == 1 else y.chunks[1]
    sizes = list(map(_tile_sizes, y.chunks[2:], job.tile_sides(max(groups))))
    chunks = (1,) * len(y), groups, *map(tuple, sizes)

    known = [each.numpy() if isinstance(each, Tensor) else each for each in tree_leaves(template._replace(y=None))]  # type: ignore[arg-type]
    name = "restore-" + tokenize(y, known, settings, sizes, pipeline.automatic, pipeline.find_defects)
    if max(map(len, sizes)) == 1:
        inputs, graph = [y.rechunk(chunks, method="tasks")], {}
        reader = _whole_frames(inputs[0])
    else:
        inputs, reader = [], _Reader(y)
        graph = cull(reader.graph, list(reader.shared))[0]
    for item, (group, channels) in itertools.product(range(len(y)), enumerate(spans(groups, 0))):
        frame = Frame(item, channels.start, channels.stop - channels.start)
        solved = job.add_tasks(graph, name, frame, sizes, partial(reader, frame))
        for index, key in zip(np.ndindex(*map(len, sizes)), solved, strict=True):
            graph[name, item, group, *index] = Task((name, item, group, *index), _reported, TaskRef(key))
    dtype = template.y.new_zeros(()).numpy().dtype
    restored = dask.array.Array(HighLevelGraph.from_collections(name, graph, inputs), name, chunks, dtype)
    return restored[(0,) * (y.ndim - image.ndim)].rechunk(_chunks_of_result(image.chunks, sizes), method="tasks")
