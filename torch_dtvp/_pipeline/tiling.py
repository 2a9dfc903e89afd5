"""Restore a large image tile by tile, as one restoration.

Whatever is not local (the noise, the pilot's weights, each layer's mu) is decided once, from a sample of patches. It
is stratified by the detail that they hold, so that a small specimen counts as it does in the whole. Every tile is then
solved with those values, and neighbours are blended.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from .._admm.statistics import Round, Statistics
from .._checks.findings import Outcome
from .._common import ops
from .._common.tiles import Span, Tile, even_sizes, spans, tiles
from .._layer.method import dtvp_admm, set_up
from .._layer.rounds import Solution
from .._layer.route import run
from .._noise.whitening import Noise
from .._problem.observation import Observation
from .._problem.solver import Solver
from .kinds import Tiling, kind_of
from .progress import Meter

LAG = 2  # pixels, over which detail is measured. Under a blur, neighbours differ by little but noise
PREPARATION = 3  # takes about as long as so many tiles


def outcome_of(observation: Observation, solution: Solution) -> Outcome:
    indicators = kind_of(observation).indicators(observation, solution.problem, solution.state)
    return Outcome(solution.image(), solution.problem.noise, indicators, solution.converged)


class Patch(NamedTuple):
    observation: Any  # None while only its place is known
    noise: Noise | None  # if it was measured on the whole image
    share: float  # of the image for which it stands, up to a factor
    detail: float  # the mean square of its differences
    place: Tile | None = None

    @staticmethod
    def of(observation: Observation, noise: Noise | None = None) -> "Patch":
        unit, mask = ops.nearest_power_of_two(observation.y), observation.weights()
        y = observation.y.detach() / unit
        shown = torch.ones_like(y[:, :1]) if mask is None else mask
        detail = 0.0
        for axis in range(2, y.dim()):
            steps, both = y - ops.shifted(y, LAG, axis), shown * ops.shifted(shown, LAG, axis)
            detail += float(ops.weighted_mean(steps.square(), both).mean())
        return Patch(observation, noise, float(shown.any()), detail * float(unit.max()) ** 2)


def tile_counts(observation: Observation, tile: int | None) -> Sequence[int]:
    """The number of tiles along each axis, for the caller's largest side or the forward model's own."""
    tiling = kind_of(observation).tiling(observation)
    return tiling.counts if tile is None else [-(-length // tile) for length in observation.y.shape[2:]]


def tile_spans(tiling: Tiling, sizes: Sequence[Sequence[int]], periodic: bool) -> list[list[Span]]:
    """For each axis, the spans of tiles of those sizes."""
    return [spans(own, halo, tiling.alignment, periodic) for own, halo in zip(sizes, tiling.halos, strict=True)]


def tiles_of(observation: Observation, counts: Sequence[int]) -> list[Tile]:
    sizes = list(map(even_sizes, observation.y.shape[2:], counts))
    return tiles(tile_spans(kind_of(observation).tiling(observation), sizes, observation.operator.periodic))


def patch_spans(tiling: Tiling, shape: Sequence[int]) -> list[list[Span]]:
    """For each axis, the spans of equal patches that cover the image. One that is not much larger stays whole."""
    overlap, axes = tiling.patch_overlap, []
    for length, largest in zip(shape, tiling.patch, strict=True):
        count = max(1, math.ceil((length - overlap) / (largest - overlap)))
        side = math.ceil((length + (count - 1) * overlap) / count)
        axes.append(
            [Span(start, start + side, length) for start in np.linspace(0, length - side, count, dtype=int).tolist()]
        )
    is_small = math.prod(map(len, axes)) <= 1.5 * tiling.patches
    return [[span] for span in Tile.whole(shape).spans] if is_small else axes


def stratified(patches: Sequence[Patch], count: int) -> list[Patch]:
    """At most ``count`` of the patches, which stand for all. Half are spread by area, and half by detail."""
    patches = sorted((patch for patch in patches if patch.share), key=lambda patch: patch.detail)
    if len(patches) <= count:
        return patches
    shares, details = np.array([(patch.share, patch.detail) for patch in patches]).T
    excess = shares * (details - details[0]) + 1e-300
    mass = (shares / shares.sum() + excess / excess.sum()) / 2
    strata, chosen = (count * (mass.cumsum() - mass / 2)).astype(int), []
    for members in np.split(np.arange(len(patches)), np.flatnonzero(np.diff(strata)) + 1):
        typical = np.abs(details[members] - np.average(details[members], weights=shares[members])).argmin()
        chosen.append(patches[members[typical]]._replace(share=shares[members].sum()))
    return chosen


def as_sample(patches: Sequence[Patch]) -> tuple[Observation, Noise | None]:
    """The patches of one item as a batch, with their noise. A single one is the whole image."""
    if len(patches) == 1:
        return patches[0][:2]

    def joined(*parts: Any) -> Any:
        tensors = [part for part in parts if isinstance(part, Tensor)]
        if not tensors:
            return parts[0]
        return torch.cat([torch.ones_like(tensors[0]) if part is None else part for part in parts])  # a missing mask

    sample, noise = tree_map(joined, *(patch[:2] for patch in patches))
    shares = sample.y.new_tensor([patch.share for patch in patches])
    return sample._replace(patch_weights=shares / shares.sum()), noise


def survey(solver: Solver, sample: Observation, noise: Noise | None) -> Statistics:
    """The statistics of the image for which the sample stands."""
    count = 1 if sample.patch_weights is None else len(sample.patch_weights)
    sample = sample if count == 1 else sample.with_operator(periodic=False)  # a part of an image never wraps around
    problem = set_up(sample, solver, Statistics(noise))
    rounds: tuple[Round, ...] = ()
    noise = noise or problem.noise._replace(local=None if sample.photons or count > 1 else problem.noise.local)
    if not (solver.estimator.sets_strength and sample.strength.tau is None):
        rounds = dtvp_admm(sample, solver, problem=problem).rounds
    known = Statistics(noise, problem.pilot.channel_weights, rounds)
    return tree_map_only(Tensor, lambda each: each.chunk(count)[0], known)


def solve_tile(solver: Solver, part: Observation, tile: Tile, statistics: Statistics) -> Outcome:
    """Restore the ``part`` of an observation that lies in a tile and its halo."""
    known = statistics._replace(noise=statistics.noise and statistics.noise.part(tile.cut))
    return outcome_of(part, run(part.with_operator(periodic=False), solver, known))


def run_tiled(
    solver: Solver, observation: Observation, noise: Noise | None, counts: Sequence[int], meter: Meter
) -> Outcome:
    """Restore a batch without impulses, in so many tiles along each axis. Its indicators are the tiles' medians."""
    tiling, shape = kind_of(observation).tiling(observation), observation.y.shape[2:]
    patches = [
        Patch.of(observation.part(each.cut), noise and noise.part(each.cut))
        for each in tiles(patch_spans(tiling, shape))
    ]
    statistics = survey(solver, *as_sample(stratified(patches, tiling.patches)))
    statistics = statistics._replace(noise=(noise := noise or statistics.noise))
    assert noise is not None
    del patches
    restored, found = torch.zeros_like(observation.y), []
    todo = tiles_of(observation, counts)
    for done, tile in enumerate(todo, PREPARATION):
        reporting = solver._replace(report=meter.part(done, len(todo) + PREPARATION).__call__)
        image, _, *figures = solve_tile(reporting, observation.part(tile.cut), tile, statistics)
        tile.blend_into(restored, image)
        found.append(figures)
    indicators, converged = zip(*found, strict=True)
    medians = indicators[0] and tree_map(lambda *each: torch.stack(each).nanquantile(0.5, 0), *indicators)
    return Outcome(restored, noise, medians, all(converged))
