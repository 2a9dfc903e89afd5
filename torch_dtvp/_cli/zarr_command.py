"""``dtvp restore`` for an OME-Zarr: tile by tile on Dask, here or on a cluster."""

import math
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch

from .._common.checks import mask_shape
from .._common.tiles import Tile, regular_sizes
from .._pipeline.item import Item, numbered_notes
from .._pipeline.job import Frame, Job
from .._pipeline.pipeline import argument_flaws
from .._pipeline.progress import Meter
from .._problem.call import Call
from ..io._clipping import Range, overshoot, overshoot_message
from ..io._zarr import Level, ZarrImage, output_for
from . import batch, extras, volumes
from .report import Report, measured_offsets, print_notes
from .request import Request, choose_device

NO_IMAGE = torch.empty(0)  # one for all: a small tensor that outlives each tile would fragment the heap
TIMEOUT = 20  # seconds, to reach the scheduler
Compute = Callable[[dict[Any, Any], list[Any]], Sequence[Any]]  # the values of those keys of a graph


@contextmanager
def _workers(address: str | None) -> Iterator[tuple[Compute, int]]:
    """The cluster at that address, and the frames that keep it busy. Here one task runs at a time, on all cores."""
    import dask

    if address is None:
        yield dask.get, 1
        return
    from distributed import Client

    try:
        client = Client(address, timeout=TIMEOUT)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler {address} does not answer: pass the address that `dask scheduler` prints"
        ) from error
    with client:
        yield client.get, 2 * max(sum(client.nthreads().values()), 1)


class _Saved(NamedTuple):
    """What is left of a tile once it is on the disk."""

    item: Item | None
    given: Range
    restored: Range


@dataclass(frozen=True)
class _Place:
    """Where a frame lies in the store: at a time and a channel, and if it is a picture at a plane."""

    index: tuple[int, ...]
    source: Level
    scratch: Level

    def _at(self, selections: Sequence[Any]) -> list[Any]:
        return [*(slice(at, at + 1) for at in self.index), *selections]

    def load(self, tile: Tile, shown: np.ndarray) -> np.ndarray:
        values = self.source[self._at([span.selection for span in tile.spans])]
        values = values.reshape(1, 1, *values.shape[-len(tile.spans) :])
        return np.ma.array(values, mask=~(np.isfinite(values) & shown))

    def save(self, tile: Tile, shown: np.ndarray, item: Item | None) -> _Saved:
        """As in any other file, NaN and infinite values come back as they were, unless the mask leaves them out."""
        given = values = self.source[index := self._at(tile.own[1:])]
        if item is not None:
            is_kept = (
                ~np.isfinite(given) & np.broadcast_to(shown, [len(span.source) for span in tile.spans])[tile.inner]
            )
            values, item = np.where(is_kept, given, item.image.numpy()), item._replace(image=NO_IMAGE)
        self.scratch[index] = values
        return _Saved(item, Range.of(given), Range.of(values))


def _job(task: batch.Task, image: ZarrImage, request: Request) -> tuple[Job, list[str]]:
    """For one time point, or with dims=2 for one plane of it; and what the user was told of its kernels."""
    shape, kernel = (1, image.finest.shape[1], *image.finest.shape[-request.dims :]), request.kernel
    notes: list[str] = []
    if request.dims == 3:
        if shape[2] == 1:
            raise ValueError("it holds a single plane, which is no volume: pass a 2-D kernel, and leave --dims 3 out")
        psfs, notes = volumes.psfs_for([image.optics(channel) for channel in range(shape[1])], request)
        kernel = None if psfs is None else np.array(psfs[None])
    elif isinstance(kernel, np.ndarray):
        kernel = kernel.reshape(1, -1, *kernel.shape[-2:])
    blank = np.broadcast_to(np.zeros((), image.float_dtype), shape)
    call = Call(blank, kernel, request.sigma, request.maps, None, request.grid)
    pipeline = request.pipeline(request.options | ({"channels": "separate"} if request.dims == 2 else {}))
    job = Job.of(pipeline, call, partial(choose_device, request.args.device))
    for message in argument_flaws(call, job.template):
        warnings.warn(message, stacklevel=1)
    return job, print_notes(task, notes)


def _add_frame(graph: dict[Any, Any], job: Job, place: _Place, mask: np.ndarray | None) -> list[Any]:
    """The keys of the tasks that save the tiles of one frame."""
    from dask.task_spec import DataNode, Task, TaskRef

    shape, channel = job.template.y.shape, place.index[1]
    mask = np.ones((), bool) if mask is None else mask
    shown = mask.reshape(mask_shape(mask.shape, shape, job.settings.dims))[0]
    shown, sizes = shown[channel % len(shown)], list(map(regular_sizes, shape[2:], job.tile_sides(1)))

    def loader(tile: Tile) -> Any:
        return DataNode(None, partial(place.load, tile, tile.cut(shown)))

    solved = job.add_tasks(graph, uuid.uuid4().hex, Frame(0, channel, 1), sizes, loader)
    for key, tile in solved.items():
        graph["save", key] = Task(("save", key), place.save, tile, tile.cut(shown), TaskRef(key))
    return [("save", key) for key in solved]


def _run(compute: Compute, functions: Sequence[Callable[[], None]]) -> None:
    from dask.task_spec import Task

    name = f"pyramid-{uuid.uuid4().hex}"
    graph = {(name, number): Task((name, number), function) for number, function in enumerate(functions)}
    compute(graph, list(graph))


def _report(items: dict[tuple[int, ...], list[Item]]) -> Report:
    """From the restored tiles of each time point and channel."""
    listed = [(channel, item) for (_, channel), own in items.items() for item in own]
    for message in dict.fromkeys(found.message for _, item in listed for found in item.diagnostics):
        warnings.warn(message, stacklevel=1)
    notes = ([note for item in own for note in item.notes] for own in items.values())
    return {
        "sigma": median(item.sigma for _, item in listed),
        "method": ", ".join(sorted({item.method for _, item in listed if item.method})),
        "notes": numbered_notes(notes, "volume"),
    } | measured_offsets(listed)


def restore_zarr(task: batch.Task, request: Request, meter: Meter) -> Report:
    """Restore each channel and time point, and write them with all else that the store holds."""
    if extras.wanted(args := request.args):
        raise ValueError("--save-kernel, --save-std and --compare do not serve an OME-Zarr: leave them out")
    image = ZarrImage(task.source)
    job, told = _job(task, image, request)
    told += print_notes(task, [f"copied {name}, which is no coarser level of the image" for name in image.unrelated])
    indices = list(np.ndindex(image.finest.shape[: -request.dims]))
    items: dict[tuple[int, ...], list[Item]] = {}
    given = restored = Range.union([])
    with _workers(args.scheduler) as (compute, at_once), output_for(image, task.target, args.overwrite) as output:
        scratch = output.scratch([1, *job.tile_sides(1)][-3:])
        for start in range(0, len(indices), at_once):
            graph: dict[Any, Any] = {}
            places = [_Place(index, image.finest, scratch) for index in indices[start : start + at_once]]
            keys = [_add_frame(graph, job, place, request.mask) for place in places]
            for place, saved in zip(places, compute(graph, keys), strict=True):
                items.setdefault(place.index[:2], []).extend(each.item for each in saved if each.item is not None)
                given = Range.union([given, *(each.given for each in saved)])
                restored = Range.union([restored, *(each.restored for each in saved)])
            meter((start + len(places)) / len(indices))
        if not any(items.values()):
            raise ValueError("none of its pixels holds data")
        if (dtype := output.dtype).kind != "f":
            value = None if args.float else overshoot(restored, given, Range(np.iinfo(dtype).min, np.iinfo(dtype).max))
            if args.float or (args.float is None and value is not None):
                output.declare_floats()
            if value is not None:
                warnings.warn(
                    overshoot_message(value, dtype.name, output.dtype if args.float is None else None), stacklevel=1
                )
        for functions in output.pyramid_tasks(scratch):
            _run(compute, functions)
    report: Report = {"status": "restored", "pages": math.prod(image.finest.shape[:3]), "dtype": output.dtype.name}
    report |= _report(items)
    return report | {"notes": told + print_notes(task, report["notes"])}
