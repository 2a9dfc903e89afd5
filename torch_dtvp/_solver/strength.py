"""The weight mu of the data term, and the scales against which the betas are measured."""

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.maps import Fields
from .admm import Layer, State
from .calibration import Calibration
from .problem import Problem
from .sources import Regulariser


def _log_curvature(fields: Fields, problem: Problem, u: Tensor) -> Tensor:
    """The mean logarithm of the regulariser's curvature at a gradient typical of u."""
    energy = ops.gradient(u).square().sum((1, 2))[:, None]
    seen = torch.ones_like(energy) if problem.seen is None else problem.seen.amax(1, keepdim=True)
    log_typical = ops.weighted_mean((energy + 1e-2 * ops.weighted_mean(energy, seen) + 1e-6).log(), seen)
    curvature = fields.log_weight + fields.p.log() + (fields.p / 2 - 1) * log_typical
    return ops.weighted_mean(curvature, seen * (fields.log_weight > -60))  # zero weights do not count


def normalised(regulariser: Regulariser, problem: Problem, guide: State, record: Calibration) -> Regulariser:
    """With its typical curvature as its unit, so that one pair of betas serves all images."""
    if regulariser.penalties is not None:  # it was made relative to the pilot's
        return regulariser._replace(log_unit=problem.smoothing.log())
    log_unit = record.once("curvature", lambda: _log_curvature(regulariser.fields, problem, guide.u))
    return regulariser._replace(log_unit=log_unit)


def layers_for(
    problem: Problem,
    regulariser: Regulariser,
    betas: Tensor,
    relaxation: float,
    cold: int,
    recorded_mus: list[Tensor] | None,
) -> list[Layer]:
    """The betas are relative: beta_t to the curvature, and beta_r to the expected mu."""
    smoothing = problem.smoothing.flatten(1)
    if problem.mu is not None:
        mus = [(problem.mu * (-regulariser.log_unit).exp()).flatten(1)]
    elif regulariser.penalties is not None:
        mus = [smoothing.reciprocal()]
    else:
        mus = recorded_mus or [torch.zeros_like(smoothing)]
    # With no blur to tie them to the data, missing pixels move only as fast as beta_t / beta_r allows.
    expected_mu = (smoothing + int(problem.inpainting)).reciprocal() if problem.mu is None else mus[0]
    scales = torch.cat([torch.ones_like(expected_mu), expected_mu], dim=1)
    scales = scales if regulariser.penalties is None else scales * regulariser.penalties
    return [
        Layer(pair[:, :1], pair[:, 1:], mus[min(index, len(mus) - 1)], index >= cold, relaxation)
        for index, pair in enumerate(betas[:, None] * scales)
    ]
