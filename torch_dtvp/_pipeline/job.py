"""The restoration of an image that is never in memory as a whole, as tasks for Dask.

Each task reads its own region, and keeps only its own tile of the result. So no task waits with its pixels for a
neighbour, and the memory does not depend on the size of the image.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._admm.statistics import Statistics
from .._common import checks, ops
from .._common.execution import compiling
from .._common.tiles import Span, Tile, tiles
from .._defects.find import Defects
from .._problem.call import Call, check_call
from .._problem.observation import Observation
from .._problem.settings import Settings
from .._problem.solver import Solver
from .choice import choose_solver
from .item import Item
from .kinds import kind_of, without_defects
from .pipeline import Pipeline, reviewed
from .progress import Meter
from .tiling import Patch, as_sample, patch_spans, solve_tile, stratified, survey, tile_counts, tile_spans

Load = Callable[[], np.ndarray]  # gives a region as (1, C, ...), masked where it was not observed


class Frame(NamedTuple):
    """The channels of one item that are restored together."""

    item: int
    first: int
    channels: int


class _Survey(NamedTuple):
    """What all tiles of a frame share."""

    solver: Solver
    statistics: Statistics
    scale: Tensor
    inpainting: bool


def _refuse_what_needs_all_values(pipeline: Pipeline, call: Call, image: Any) -> None:
    if np.isnan(image.shape).any():
        raise ValueError(f"image has chunks of unknown size, {image.shape}: call image.compute_chunk_sizes() first")
    offset = getattr(pipeline.settings.noise, "offset", None)
    refused = {
        "operator=": call.operator is not None,
        "an estimated kernel": isinstance(call.kernel, str),
        "a map of sigma": len(getattr(call.sigma, "shape", ())) > 1,
        "a map of offset": isinstance(offset, Tensor) and offset.numel() > 1,
        "a complex image": image.dtype.kind == "c",
        "linear_light=True": pipeline.linear_light,
        "return_std=True": pipeline.return_std,
    }
    for name in (name for name, is_given in refused.items() if is_given):
        raise ValueError(f"{name} does not serve a Dask array or an OME-Zarr: leave it out, or load the whole image")


def _inpainting(part: Observation, is_on: bool) -> Observation:
    mask = torch.ones_like(part.y[:, :1], dtype=torch.bool) if is_on and part.mask is None else part.mask
    return part._replace(inpainting=is_on, mask=mask)


@dataclass(frozen=True)
class Job:
    """The tasks of one call. Each restored tile is an ``Item`` in the user's units, or None if it cannot be known."""

    pipeline: Pipeline
    template: Observation  # with all but the values and the mask
    settings: Settings
    device: Callable[[], torch.device]  # asked where a task runs

    @staticmethod
    def of(pipeline: Pipeline, call: Call, device: Callable[[], torch.device]) -> "Job":
        """Only the shape and the dtype of the call's image are read."""
        image: Any = call.image
        _refuse_what_needs_all_values(pipeline, call := pipeline.completed(call), image)
        blank = torch.zeros((), dtype=torch.float64 if image.dtype == np.float64 else torch.float32).expand(image.shape)
        checked = check_call(call._replace(image=blank, mask=None), pipeline.settings, False, False)
        return Job(pipeline, tree_map_only(Tensor, Tensor.detach, checked.observation), checked.settings, device)

    def tile_sides(self, channels: int) -> list[int]:
        """The largest, along each axis of space, for frames of so many channels."""
        counts = tile_counts(self.template.channels(0, channels), self.pipeline.tile)
        return [-(-length // count) for length, count in zip(self.template.y.shape[2:], counts, strict=True)]

    def add_tasks(
        self,
        graph: dict[Any, Any],
        name: str,
        frame: Frame,
        sizes: Sequence[Sequence[int]],
        loader: Callable[[Tile], Any],
    ) -> dict[Any, Tile]:
        """Add those of a frame whose tiles have those sizes. ``loader`` gives a node whose value is a ``Load``."""
        from dask.task_spec import DataNode, Task, TaskRef

        def add(kind: str, number: int, function: Callable[..., Any], *arguments: Any) -> Any:
            key = f"{kind}-{name}", frame.item, frame.first, number
            graph[key] = Task(key, function, TaskRef(f"job-{name}"), *arguments)
            return TaskRef(key)

        graph[f"job-{name}"] = DataNode(f"job-{name}", self)
        tiling, shape = kind_of(self.template).tiling(self.template.channels(0, frame.channels)), list(map(sum, sizes))
        if max(map(len, sizes)) == 1:
            return {add("tile", 0, Job._whole, frame, loader(whole := Tile.whole(shape))).key: whole}

        # The patches are read twice, to choose the sample and to take it, in boxes of about the size of a tile.
        runs = map(_runs, patch_spans(tiling, shape), map(max, sizes))
        boxes = [(frame, box, loader(_bounding(box))) for box in itertools.product(*runs)]
        measured = (add("measure", number, Job._measure, *box) for number, box in enumerate(boxes))
        chosen = add("choose", 0, Job._choose, tiling.patches, *measured)
        sample = (add("sample", number, Job._sample, chosen, *box) for number, box in enumerate(boxes))
        surveyed = add("survey", 0, Job._survey, *sample)
        todo = enumerate(tiles(tile_spans(tiling, sizes, self.settings.periodic)))
        return {add("tile", number, Job._solve, surveyed, frame, tile, loader(tile)).key: tile for number, tile in todo}

    def _observe(self, frame: Frame, tile: Tile, load: Load) -> Observation:
        values, device = load(), self.device()
        part = self.template.items(frame.item).channels(frame.first, frame.channels).part(tile.cut)
        part = tree_map_only(Tensor, lambda each: checks.on_device(each, device), part)
        y = checks.as_tensor("image", np.ma.filled(values, 0), part.y)
        checks.check_finite(y)
        mask = checks.check_mask(None, values, y, self.settings.dims, values=False)
        return part._replace(y=y, mask=mask, inpainting=mask is not None and part.operator.kernel is None)

    def _usable(self, part: Observation) -> tuple[Observation, Defects | None]:
        is_seen = part.mask is None or bool(part.mask.any())
        defects = kind_of(part).find_defects(part, self.settings) if self.pipeline.find_defects and is_seen else None
        return without_defects(part, defects).without_impulses(self.settings.noise), defects

    @torch.no_grad()
    def _whole(self, frame: Frame, load: Load) -> Item | None:
        """A frame that is one tile takes the route of any other image."""
        part = self._observe(frame, Tile.whole(self.template.y.shape[2:]), load)
        if part.mask is not None and not part.mask.flatten(2).any(2).all():
            return None
        part = part.in_unit(ops.nearest_power_of_two(part.y))
        restored, (item,) = self.pipeline.run(part, self.settings, Meter())
        return item._replace(image=(restored * part.scale)[0].cpu())

    def _patches(self, frame: Frame, box: Sequence[list[Span]], load: Load) -> dict[Tile, Observation]:
        whole = self._observe(frame, _bounding(box), load)
        origins = [run[0].start for run in box]
        return {cell: whole.part(cell.seen_from(origins).cut) for cell in tiles(box)}

    def _measure(self, frame: Frame, box: Sequence[list[Span]], load: Load) -> list[Patch]:
        patches = self._patches(frame, box, load)
        return [Patch.of(part)._replace(observation=None, place=cell) for cell, part in patches.items()]

    def _choose(self, count: int, *measured: list[Patch]) -> dict[Any, Patch]:
        return {patch.place: patch for patch in stratified(list(itertools.chain(*measured)), count)}

    def _sample(self, chosen: dict[Any, Patch], frame: Frame, box: Sequence[list[Span]], load: Load) -> list[Patch]:
        parts = self._patches(frame, box, load) if chosen.keys() & tiles(box) else {}
        copies = {cell: tree_map_only(Tensor, Tensor.clone, part) for cell, part in parts.items() if cell in chosen}
        return [chosen[cell]._replace(observation=part) for cell, part in copies.items()]

    @torch.no_grad()
    def _survey(self, *samples: list[Patch]) -> _Survey | None:
        if not (patches := list(itertools.chain(*samples))):
            return None
        values = torch.cat([patch.observation.y.flatten(2) for patch in patches], 2)
        scale = ops.nearest_power_of_two(values).view([1] * self.template.y.dim())
        inpainting = any(patch.observation.inpainting for patch in patches)
        patches = [
            each._replace(observation=_inpainting(each.observation.in_unit(scale), inpainting)) for each in patches
        ]
        with compiling(self.settings.compile):
            solver = choose_solver(as_sample(patches)[0], self.settings, self.pipeline.automatic)
            usable = [patch._replace(observation=self._usable(patch.observation)[0]) for patch in patches]
            return _Survey(solver, survey(solver, *as_sample(usable)), scale, inpainting)

    @torch.no_grad()
    def _solve(self, surveyed: _Survey | None, frame: Frame, tile: Tile, load: Load) -> Item | None:
        if surveyed is None:
            return None
        solver, statistics, scale, inpainting = surveyed
        part = _inpainting(self._observe(frame, tile, load).in_unit(scale).with_operator(periodic=False), inpainting)
        with compiling(self.settings.compile):
            usable, defects = self._usable(part)
            if defects is not None and defects.kept.all():
                item = Item(part.y[0], 0.0, None, [])
            else:
                outcome = solve_tile(solver, usable, tile, statistics)
                item = reviewed(part, usable, outcome, solver.settings, defects, self.settings.noise._is_built_in)
        return item._replace(image=(part.bounds.project(item.image[None]) * scale)[0][tile.inner].cpu().clone())


def _runs(patches: list[Span], side: int) -> list[list[Span]]:
    return [list(run) for _, run in itertools.groupby(patches, lambda span: span.start // side)]


def _bounding(box: Sequence[list[Span]]) -> Tile:
    return Tile(tuple(run[0]._replace(stop=run[-1].stop) for run in box))
