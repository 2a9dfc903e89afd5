"""The standard deviation of each pixel of a restored image."""

import torch
from torch import Tensor

from .._admm.problem import Problem
from .._admm.statistics import Statistics
from .._layer.method import set_up
from .._noise.whitening import Noise
from .._problem.observation import Observation
from .._problem.solver import Solver
from .._uncertainty.variance import posterior_variance
from .tiling import tile_counts, tiles_of

WIDTH = 0.92  # the method does a little better than the Gaussian models behind the bars
BLOTCHES = 0.15  # of correlated noise is too coarse to be told from the scene, or is a bias of the camera's processing


@torch.no_grad()
def error_bars(problem: Problem, image: Tensor, precision: Tensor | float = 1.0) -> Tensor:
    """For the problem's result. ``precision`` is that of the data, over what the problem takes it for."""
    noise = problem.noise
    correlated = noise._replace(levels=noise.levels * (1 - noise.excess**-2).sqrt()).unit(not noise.opponent)
    blotches = (BLOTCHES * correlated).square() * (1 if noise.local is None else noise.local)
    return WIDTH * (posterior_variance(problem, image, precision) + blotches).sqrt()


@torch.no_grad()
def tiled_error_bars(observation: Observation, solver: Solver, noise: Noise, image: Tensor, tile: int | None) -> Tensor:
    observation, std = observation.without_impulses(solver.settings.noise), torch.zeros_like(image)
    for each in tiles_of(observation, tile_counts(observation, tile)):
        part = observation.part(each.cut).with_operator(periodic=False)
        each.blend_into(std, error_bars(set_up(part, solver, Statistics(noise.part(each.cut))), each.cut(image)))
    return std
