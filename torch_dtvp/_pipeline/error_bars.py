"""The standard deviation of each pixel of a restored image."""

import torch
from torch import Tensor

from .._admm.problem import Problem
from .._admm.statistics import Statistics
from .._checks.findings import Outcome
from .._common import ops
from .._layer.method import set_up
from .._problem.observation import Observation
from .._problem.solver import Solver
from .._uncertainty.variance import posterior_variance
from .tiling import tile_counts, tiles_of

WIDTH = 0.92  # the method does a little better than the Gaussian models behind the bars
BLOTCHES = 0.15  # of correlated noise is too coarse to be told from the scene, or is a bias of the camera's processing
LARGEST_WHOLE, TILE = 300_000, 256  # pixels, and their side. Larger samples leave a CPU's cache, and take far longer


@torch.no_grad()
def error_bars(problem: Problem, image: Tensor, level: Tensor | None = None) -> Tensor:
    """For the problem's result. ``level`` is that of the noise, over what the problem takes it for."""
    noise = problem.noise
    correlated = noise._replace(levels=noise.levels * (1 - noise.excess**-2).sqrt()).unit(not noise.opponent)
    blotches = (BLOTCHES * correlated).square() * (1 if noise.local is None else noise.local)
    return WIDTH * (posterior_variance(problem, image, level) + blotches).sqrt()


@torch.no_grad()
def error_bars_under_a_blur(
    observation: Observation, solver: Solver, outcome: Outcome, problem: Problem | None, tile: int | None
) -> Tensor:
    """Tile by tile for a large picture, and for an image that was solved so, which has no one ``problem``."""
    image, noise = outcome.image, outcome.noise
    if problem is not None and (image.dim() == 5 or not image.is_cpu or image[0, 0].numel() <= LARGEST_WHOLE):
        return error_bars(problem, image)
    observation, std = observation.without_impulses(solver.settings.noise), torch.zeros_like(image)
    if tile is None and image.dim() == 4 and image.is_cpu:
        tile = max(TILE, 8 * max(observation.operator.kernel_size(2)))
    for each in tiles_of(observation, tile_counts(observation, tile)):
        part = observation.part(each.cut).with_operator(periodic=False)
        if part.mask is None or part.mask.any():
            bars = error_bars(set_up(part, solver, Statistics(noise.part(each.cut))), each.cut(image))
        else:  # it could hold anything that the image does
            bars = ops.weighted_mean((observation.y - noise.mean).square(), observation.weights(), 2).sqrt()
        each.blend_into(std, bars.expand_as(part.y))
    return std
