"""The batches that the network of method="learned" is trained on, ready for its rounds."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dtvp import DTVpRestorer
from torch_dtvp._admm.linear_system import Grid
from torch_dtvp._admm.pilot import sure_smoothing
from torch_dtvp._admm.problem import Problem
from torch_dtvp._admm.statistics import Statistics
from torch_dtvp._common import ops
from torch_dtvp._layer.method import dtvp_admm, set_up
from torch_dtvp._problem.assembly import solver_for
from torch_dtvp._problem.call import Call, check_call
from torch_dtvp._problem.observation import Observation
from torch_dtvp._problem.settings import Settings

from .frames import Frames, Kind
from .patches import Batch, Patches

# Simulating a batch costs nearly as much as a step, so it serves so many, drawn at random from a sliding window.
USES, WINDOW = 5, 300
# Captures have about twice the gradient of white noise, and masked ones four times. Unweighted, they drown it.
CAPTURE_WEIGHT, MASKED_WEIGHT = 0.5, 0.25
_NOISY, _BLURRED, _GREY = Kind(3, 1, 72, 3), Kind(3, 17, 72, 2), Kind(1, 25, 80, 3)
_CAPTURES = (
    *(_NOISY, _GREY, _BLURRED) * 2,
    *(Kind(1, 1, 80, 5), _GREY, Kind(1, 1, 80, 5, masked=True), Kind(1, 17, 72, 4, masked=True), _GREY, _GREY),
    *(Kind(1, 63, 80, 2), _GREY._replace(estimated=True), _BLURRED._replace(estimated=True)),
)
# The kinds of batch in turn. None is white noise of a known level under an exact kernel.
CYCLE = (*(kind for capture in _CAPTURES for kind in (capture, None)), *[None] * 7)
# Print is rare among the scenes, and a small network forgets it. So from this example on, two kinds give way to it.
LATE, _PRINT = 2900, Kind(1, 17, 72, 4, printed=True)
LATE_CYCLE = (_PRINT, None, _PRINT, *CYCLE[3:])


class Example(NamedTuple):
    observation: Observation
    settings: Settings
    problem: Problem
    target: Tensor
    floor: Tensor  # of each item: the squared error that even the target would leave
    weight: float  # in the loss


def restored(restorer: DTVpRestorer, observation: Observation, settings: Settings, problem: Problem) -> Tensor:
    """The result of the restorer's rounds, with the short searches of ``restore``."""
    solver = solver_for(observation, settings, restorer.log_betas.exp(), restorer.network).for_inference()
    return dtvp_admm(observation, solver, problem=problem).image()


def _loose_smoothings(batch: Batch, seed: int) -> Tensor:
    """Weights for the pilot that are not fitted to the patch alone.

    In a whole image that weight says little about any one patch, and the network must not rely on it.
    """
    channels, shape = batch.truth.shape[1], (batch.truth.shape[2], batch.truth.shape[3])
    grid = Grid(shape, colour=channels == 3)
    power = ops.squared_magnitude(ops.transfer_function(batch.kernel, shape))
    taper = torch.signal.windows.cosine(shape[0]).outer(torch.signal.windows.cosine(shape[1])) * 2  # of unit power
    detail = taper * (batch.truth - batch.truth.mean((2, 3), keepdim=True)) / batch.sigma
    periodogram = power * ops.squared_magnitude(grid.transform(detail)) + 1
    own = sure_smoothing(periodogram, power, ops.laplacian_symbol(shape, power), grid).log()
    typical_gradient = torch.tensor([0.1, 0.015, 0.01] if channels == 3 else [0.06]).view(1, -1, 1, 1)
    generator = torch.Generator().manual_seed(seed)
    looseness = (1.3 * torch.rand(own.shape, generator=generator) - 0.3).clamp_min(0)  # a quarter are all alike
    mixed = torch.lerp(own, 2 * (batch.sigma / typical_gradient).log(), 0.8 * looseness)
    return (mixed + (0.2 + 0.3 * looseness) * torch.randn(own.shape, generator=generator)).exp().view(-1, 1, 1, 1)


class Examples:
    """Each is a function of its index. With a teacher, its target lies between the teacher's result and the truth."""

    def __init__(
        self, patches: Patches, restorer: DTVpRestorer, teacher: DTVpRestorer | None, truth_share: float
    ) -> None:
        self._patches, self._frames = patches, Frames(patches, restorer.settings)
        self._restorer, self._teacher, self._truth_share = restorer, teacher, truth_share
        self.at = lru_cache(2 * WINDOW)(self._simulate)

    def for_step(self, step: int) -> Example:
        return self.at(step // USES + int(np.random.default_rng(step).integers(WINDOW)))

    @torch.no_grad()
    def _simulate(self, index: int) -> Example:
        kind, settings = (CYCLE if index < LATE else LATE_CYCLE)[index % len(CYCLE)], self._restorer.settings
        if kind is None:
            batch = self._patches.batch(index)
            call = Call(batch.observed, batch.kernel, batch.sigma, boundary=batch.boundary)
            observation, settings, *_ = check_call(call, settings, always_values=False)
            truth, known = batch.truth / observation.scale, Statistics(None, _loose_smoothings(batch, index))
        else:
            truth, observation, *measured = self._frames.batch(kind, index + 8 * len(CYCLE), len(CYCLE))
            known = Statistics(*measured)  # type: ignore[arg-type]
        solver = solver_for(observation, settings, self._restorer.log_betas, self._restorer.network)
        problem = set_up(observation, solver.for_inference(), known)
        floor = 0.02 * problem.noise.sigma.flatten().square() + 1e-7  # keeps flat patches from dominating
        if self._teacher is not None:
            taught = restored(self._teacher, observation, settings, problem)
            floor = floor + (taught - truth).square().mean((1, 2, 3))
            truth = torch.lerp(taught, truth, self._truth_share)
        weight = 1 if kind is None or kind.printed else MASKED_WEIGHT if kind.masked else CAPTURE_WEIGHT
        return Example(observation, settings, problem, truth, floor, weight)
