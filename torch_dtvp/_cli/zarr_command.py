"""``dtvp restore`` for an OME-Zarr: chunk by chunk on Dask, here or on a cluster."""

import math
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from .._pipeline.item import Item, numbered_notes
from .._pipeline.lazy import Frame, in_default_tiles, restore_lazily
from .._pipeline.progress import Meter
from .._problem.call import Call
from ..io._zarr import ZarrImage
from . import extras, volumes
from .batch import Task
from .report import Report, measured_offsets, print_notes
from .request import Request

TIMEOUT = 20  # seconds, to reach the scheduler


class _Workers(NamedTuple):
    at_once: int  # the frames that they can work on
    send: Callable[[Any], object]  # a task hands the command a value
    received: Callable[[], list[Any]]


@contextmanager
def _workers(address: str | None) -> Iterator[_Workers]:
    """The cluster at that address; or this process, one task at a time, since each uses all its cores."""
    import dask

    if address is None:
        messages: list[Any] = []
        with dask.config.set(scheduler="synchronous"):
            yield _Workers(1, messages.append, lambda: [messages.pop(0) for _ in range(len(messages))])
        return
    from distributed import Client, Queue

    try:
        client = Client(address, timeout=TIMEOUT)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler {address} does not answer: pass the address that `dask scheduler` prints"
        ) from error
    with client:
        queue = Queue()
        threads = max(sum(client.nthreads().values()), 1)
        yield _Workers(2 * threads, partial(_put, queue.name), lambda: list(map(pickle.loads, queue.get(batch=True))))


def _put(name: str, value: Any) -> None:
    from distributed import Queue, get_client

    Queue(name, get_client()).put(pickle.dumps(value))


def _send_item(send: Callable[[Any], object], frame: Frame, item: Item) -> None:
    send((frame, float(item.image.max()), item._replace(image=item.image.new_empty(0))))


def _kernels(task: Task, image: ZarrImage, request: Request) -> tuple[Any, list[str]]:
    """The kernel of each channel, with a batch axis, and what the user was told of them."""
    _, channels, planes, *_ = image.pixels().shape
    if request.dims == 2:
        is_array = isinstance(request.kernel, np.ndarray)
        return np.reshape(request.kernel, (1, -1, *np.shape(request.kernel)[-2:])) if is_array else request.kernel, []  # type: ignore[arg-type]
    if planes == 1:
        raise ValueError("it holds a single plane, which is no volume: pass a 2-D kernel, and leave --dims 3 out")
    psfs, notes = volumes.psfs_for([image.optics(channel) for channel in range(channels)], request)
    return None if psfs is None else np.array(psfs[None]), print_notes(task, notes)


def _restored(pixels: Any, kernel: Any, request: Request, workers: _Workers) -> Any:
    """A (T, C, Z, Y, X) Dask array, restored lazily. With dims=2 each plane is a picture."""
    times, channels, planes, *sides = pixels.shape
    options: dict[str, Any] = request.options | ({"channels": "separate"} if request.dims == 2 else {})
    pipeline = request.pipeline(options)
    batch = pixels if request.dims == 3 else pixels.rechunk({0: 1, 2: 1}).swapaxes(1, 2).reshape(-1, channels, *sides)
    call = in_default_tiles(pipeline, Call(batch, kernel, request.sigma, request.maps, request.mask, request.grid))
    restored = restore_lazily(pipeline, call, partial(_send_item, workers.send))
    return restored if request.dims == 3 else restored.reshape(times, planes, channels, *sides).swapaxes(1, 2)


def restore_zarr(task: Task, request: Request, meter: Meter) -> Report:
    """Restore each channel and time point, and write them with the input's axes, scales and metadata."""
    if extras.wanted(request.args):
        raise ValueError("--save-kernel, --save-std and --compare do not serve an OME-Zarr: leave them out")
    image = ZarrImage(task.source)
    pixels, (kernel, told) = image.pixels(), _kernels(task, image, request)
    dtype: Any = np.dtype("f4") if request.args.float and pixels.dtype.kind != "f" else pixels.dtype
    frames: dict[tuple[int, int], list[Item]] = {}
    brightest = -math.inf
    with _workers(request.args.scheduler) as workers, image.copy_to(task.target, dtype) as copy:
        step = math.ceil(workers.at_once / pixels.shape[1] / copy.time_chunk) * copy.time_chunk
        for start in range(0, len(pixels), step):
            copy.write(_restored(pixels[start : start + step], kernel, request, workers), start)
            for (index, channel, _), top, item in workers.received():
                time = start + index // (1 if request.dims == 3 else pixels.shape[2])
                frames.setdefault((time, channel), []).append(item)
                brightest = max(brightest, top)
            meter(min(start + step, len(pixels)) / len(pixels))
    items = [(channel, item) for (_, channel), own in frames.items() for item in own]
    for message in dict.fromkeys(found.message for _, item in items for found in item.diagnostics):
        warnings.warn(message, stacklevel=1)
    if dtype.kind != "f" and brightest > np.iinfo(dtype).max + 0.5:
        warnings.warn(
            f"restored values up to {brightest:.6g} exceed {dtype} and were clipped: add --float", stacklevel=1
        )
    merged = [
        own[0]._replace(notes=list(dict.fromkeys(note for item in own for note in item.notes)))
        for _, own in sorted(frames.items())
    ]
    return {
        "status": "restored",
        "sigma": median(item.sigma for _, item in items),
        "pages": math.prod(pixels.shape[:3]),
        "method": ", ".join(sorted({item.method for _, item in items if item.method})),
        "notes": told + print_notes(task, numbered_notes(merged, "volume")),
    } | measured_offsets(items)
