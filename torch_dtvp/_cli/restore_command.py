"""dtvp restore"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._blind.search import Estimate
from .._common.checks import warn_ignored
from .._pipeline.item import numbered_notes
from .._pipeline.progress import Meter, metered
from .._problem.call import Call
from ..io import _formats
from ..io._clipping import with_images
from ..io._page import Page
from ..io._stacks import stacks_in
from ..io._zarr import is_zarr
from . import extras, volumes
from .batch import Task, left_out, plan
from .ranks import ranks
from .report import Report, measured_offsets, print_line, print_notes, print_report
from .request import Request, collected_warnings, printed_warnings
from .zarr_command import restore_zarr


class _Outcome(NamedTuple):
    """Of one page."""

    image: np.ndarray | None = None  # None: it was left as it is
    sigma: float | None = None
    estimate: Estimate | None = None  # of its kernel
    method: str | None = None
    std: np.ndarray | None = None  # shaped like its image


# Each page's outcome, more for the report, and a function that writes the extras, given the restored pages.
_Restored = tuple[list[_Outcome], Report, Callable[[list[Page]], None]]


def _restore_page(page: Page, kernel: np.ndarray | str | None, request: Request, meter: Meter) -> _Outcome:
    if page.is_empty:
        return _Outcome()
    (image, mask), pipeline = request.image(page), request.pipeline(request.options_for(page))
    if page.pixels.dtype == np.uint8 and page.scale is None and not page.premultiplied:
        image = image.byte()  # the solver makes its own floats, and two copies of those would be kept to the end
    result, std, (item,) = pipeline(Call(image, kernel, request.sigma, request.maps, mask, request.grid), meter)
    restored = None if item.method is None else result.numpy(force=True)
    return _Outcome(restored, item.sigma, item.estimate, item.method, None if std is None else std.numpy(force=True))


def _restore_volumes(task: Task, pages: list[Page], request: Request, meter: Meter) -> _Restored:
    args, stacks, outcomes = request.args, stacks_in(pages, task.source), [_Outcome()] * len(pages)
    psfs, items, told = {}, [], []
    for scene in (scenes := dict.fromkeys(stack.scene for stack in stacks)):
        psfs[scene], notes = volumes.psfs_of_scene(task.source, scene, stacks, pages, request)
        told += print_notes(task, [f"image {scene}: {note}" for note in notes] if len(scenes) > 1 else notes)
    for number, stack in enumerate(stacks):
        call, options = volumes.call_for(stack, pages, psfs[stack.scene], request)
        result, std, (item,) = request.pipeline(options)(call, meter.part(number, len(stacks)))
        items.append(item._replace(image=result.new_empty(0), std=None))
        stds = [None] * len(stack.indices) if std is None else stack.planes(std.numpy(force=True))
        for index, plane, bars in zip(stack.indices, stack.planes(result.numpy(force=True)), stds, strict=True):
            outcomes[index] = _Outcome(plane, item.sigma, None, item.method, bars)
    report = {"notes": told + print_notes(task, numbered_notes((item.notes for item in items), "volume"))}
    report |= measured_offsets([(stack.channel, item) for stack, item in zip(stacks, items, strict=True)])
    volume, psf = stacks[0].volume, psfs[stacks[0].scene]
    return outcomes, report, lambda after: extras.write_for_volume(args, volume(pages), volume(after), psf)


def _restore_pages(task: Task, pages: list[Page], request: Request, meter: Meter) -> _Restored:
    args = request.args
    if (args.save_kernel or args.compare) and len(pages) > 1:
        raise ValueError(f"it has {len(pages)} pages, and --save-kernel and --compare serve one: leave them out")
    kernels = [request.kernel_for(page, pages) for page in pages]
    outcomes = [
        _restore_page(page, kernel, request, meter.part(index, len(pages)))
        for index, (page, kernel) in enumerate(zip(pages, kernels, strict=True))
    ]
    given: Any = np.ones((1, 1)) if request.kernel is None else request.kernel
    given = given if request.grid is None else request.grid.kernels
    kernel = given if outcomes[0].estimate is None else outcomes[0].estimate.kernel
    return outcomes, {}, lambda after: extras.write(args, pages[0].image(), after[0].image(), torch.as_tensor(kernel))


def _describe(estimate: Estimate) -> Report:
    if estimate.declined is not None:
        return {"declined": estimate.declined}
    return {"size": list(estimate.kernel.shape), **estimate.parameters}


def _restore_file(task: Task, request: Request, meter: Meter) -> Report:
    args = request.args
    if args.scheduler is not None:
        warn_ignored("--scheduler", "only an OME-Zarr is restored on a cluster")
    pages = _formats.read(task.source, args.max_pixels)
    pages = [page.as_float() if args.float else page for page in pages]
    loss = _formats.loss_in(task.target, pages)
    if args.save_std is not None:
        _formats.loss_in(args.save_std, [page.as_float() for page in pages])  # it raises before the work is done
    if all(page.is_empty for page in pages):
        raise ValueError("none of its pixels holds data")
    notes = print_notes(task, list(dict.fromkeys(note for page in pages for note in page.notes)))
    if loss is not None:
        print_line(f"dtvp: warning: {task.source}: {loss}", sys.stderr)
    restore = _restore_volumes if request.dims == 3 else _restore_pages
    results, more, write_extras = restore(task, pages, request, meter)
    images, sigmas, estimates, methods, stds = zip(*results, strict=True)
    filled = None if request.mask is None or request.dims == 3 else ~request.mask
    restored, overshoot = with_images(pages, images, args.float is None and _formats.holds_floats(task.target), filled)
    if overshoot is not None:
        warnings.warn(overshoot, stacklevel=1)
        announced, loss = loss, _formats.loss_in(task.target, restored)
        if loss != announced:
            warnings.warn(f"as floats, {loss}", stacklevel=1)
    untouched = not any(methods)
    if untouched and not args.float and _formats.copies_as_it_is(task.source, task.target):
        _formats.copy(task.source, task.target, args.overwrite)  # encoding a JPEG again would lose a little
    else:
        _formats.write(task.target, restored, args.overwrite)
    if args.save_std is not None:
        pairs = zip((page.as_float() for page in pages), stds, strict=True)
        _formats.write(
            args.save_std, [page if std is None else page.with_image(std) for page, std in pairs], args.overwrite
        )
    if args.save_kernel or args.compare:
        write_extras(restored)
    report: Report = {
        "status": "declined" if untouched else "restored",
        "sigma": float(np.median([sigma for sigma in sigmas if sigma is not None])),
        "pages": len(pages),
        "dtype": str(restored[0].pixels.dtype),
    }
    if not untouched:
        report["method"] = ", ".join(sorted(set(filter(None, methods))))
    if loss is not None:
        report["lost"] = loss
    report |= more | {"notes": notes + more.get("notes", [])}
    if any(estimates):
        described = [estimate and _describe(estimate) for estimate in estimates]
        report["kernel"] = described[0] if len(pages) == 1 else described
    return report


def _restore(task: Task, request: Request, meter: Meter) -> Report:
    if task.target.exists() and not request.args.overwrite:
        if request.args.skip_existing:
            return {"status": "skipped"}
        raise ValueError(f"{task.target} exists: add --overwrite to replace it, or --skip-existing")
    start = time.perf_counter()
    report = (restore_zarr if is_zarr(task.source) else _restore_file)(task, request, meter)
    report |= {"prepared": request.remedies, "seconds": round(time.perf_counter() - start, 3)}
    return {name: value for name, value in report.items() if value != []}


def _explain(error: Exception) -> str:
    # On a CPU, torch's allocator raises a plain RuntimeError.
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or re.search(
        "can't allocate|not enough memory|bad_alloc", str(error)
    ):
        return "out of memory: close other programs, or restore a crop"
    if isinstance(error, ValueError | OSError | RuntimeError):
        return getattr(error, "strerror", None) or str(error)
    return f"it could not be restored ({type(error).__name__}: {error})"


def _attempt(task: Task, request: Request, meter: Meter) -> Report:
    with collected_warnings() as messages:
        try:
            report = _restore(task, request, meter)
        except Exception as error:  # whatever one file does, the batch goes on
            report = {"status": "failed", "error": _explain(error)}
    return {"input": str(task.source), "output": str(task.target), **report, "warnings": messages}


def run(args: argparse.Namespace) -> int:
    with ranks() as group:
        with printed_warnings() if group.rank == 0 else collected_warnings():
            request = Request(args)
        if group.rank == 0:
            request.announce()
        # Every rank follows the first one's plan, made before any of them has written a file.
        tasks = group.tasks_of_first(plan(args.inputs, args.output))
        for note in left_out(args.inputs, args.output) if group.rank == 0 else ():
            print_line(f"dtvp: {note}", sys.stderr)
        if extras.wanted(args):
            extras.check(args, tasks, request.kernel, request.dims)

        failures = 0
        mine = tasks[group.rank :: group.size]
        with metered(args.progress and group.rank == 0) as meter:
            for index, task in enumerate(mine):
                report = _attempt(task, request, meter.part(index, len(mine)))
                print_report(report, args.json)
                failures += report["status"] == "failed"
        failures = sum(group.gather(failures))
        if failures and len(tasks) > 1 and group.rank == 0:
            print(f"dtvp: {failures} of {len(tasks)} files failed", file=sys.stderr)
    return 1 if failures else 0
