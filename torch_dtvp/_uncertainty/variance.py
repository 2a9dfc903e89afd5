"""The variance of each pixel of a result: that of its detail, and that of the shapes which the data may have missed."""

from functools import reduce

import torch
from torch import Tensor

from .._admm.problem import Bounds, Problem
from .._common import ops
from .detail import errors_of_detail, fit_prior
from .sampler import Sampler
from .shapes import COARSE, errors_of_shapes, likely_places

ROOM, AT_A_BOUND = 0.6, 0.05  # the deviation over the distance to a bound, at most; the variance's share that stays
WIDE_HOLE = 0.5, 0.8  # the share of missing pixels nearby, from which a pixel begins to lie in one, and does in full
POOLING = 6.0  # pixels, over which the samples of shapes are averaged


def _room(problem: Problem, result: Tensor) -> Tensor:
    """The distance to the nearest bound."""
    bounds = Bounds() if problem.constraint is None else problem.constraint.bounds.resized(problem.system.crop)
    ends = [] if bounds.on_modulus else [end for end in (bounds.lower, bounds.upper) if end is not None]
    return reduce(torch.minimum, [(result - end).abs() for end in ends], torch.full_like(result, torch.inf))


def posterior_variance(problem: Problem, image: Tensor, level: Tensor | None = None) -> Tensor:
    """Of each pixel of the problem's result, within its bounds. ``level`` is the noise's, over the problem's own."""
    sampler = Sampler.of(problem, image)
    result, response, system = problem.result(sampler.u), sampler.response(), sampler.system

    def variance(errors: list[Tensor]) -> Tensor:
        return torch.stack([problem.result(sampler.u + error) - result for error in errors]).square().mean(0)

    errors = errors_of_detail(sampler, *fit_prior(sampler, response))
    if level is not None:  # quieter data shrink only the part of an error that they see
        errors = [error - (1 - level) * sampler.visible(error, problem.pilot.weight * level**2) for error in errors]
    of_detail = ops.nearby_mean(variance(errors))  # so few samples need their neighbours
    # Near a bound, what the data say of the local mean limits each value too: a dark area cannot hide much.
    of_detail = (ROOM * _room(problem, result)).square().clamp(AT_A_BOUND * of_detail, of_detail)
    unseen = torch.ones_like(response)
    if sampler.is_blur:  # it passes all coarse shapes, but for those in a wide hole
        missing = sampler.inside * (0 if problem.mask is None else problem.mask == 0)
        unseen = ops.ramp(sampler.filtered(missing, sampler.gaussian(COARSE)), *WIDE_HOLE)
    if not system.crop(unseen).any():
        return of_detail
    errors = errors_of_shapes(sampler, response)
    of_shapes = sampler.filtered(system.extend(variance(errors)), sampler.gaussian(POOLING)).clamp_min(0)
    places = problem.layout.gather(unseen * likely_places(sampler, errors))
    places = places.mean(1, keepdim=True) if problem.layout.colour else places  # these channels are opponent ones
    return of_detail + system.crop(places * of_shapes)
