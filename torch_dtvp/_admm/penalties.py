"""The weight mu of the data term, and the scales against which the betas are measured."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import ops
from .._common.execution import recomputed
from .._prox.fields import Fields
from .._prox.trivariate import VolumeFields
from .problem import Problem
from .regulariser import Regulariser
from .step import Penalties

# Against the regulariser's curvature a given mu may be anything, as under zero weights or on a blank image.
LARGEST_LOG_MU, LEAST_BETA_R = 27.0, 1e-3


def log_curvature(fields: Fields | VolumeFields, problem: Problem, u: Tensor, counted: Tensor | float = 1.0) -> Tensor:
    """The mean logarithm of the regulariser's curvature at a gradient typical of u, where that is ``counted``."""

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        return ops.weighted_mean(values, weights, patch_weights=problem.data.patch_weights)

    energy = recomputed(lambda u: ops.differences(u).square().sum(0).sum(1, keepdim=True))(u)
    mask = torch.ones_like(energy) if problem.mask is None else problem.mask.amax(1, keepdim=True)
    log_typical = mean((energy + 1e-2 * mean(energy, mask) + 1e-6).log(), mask)
    curvature = fields.log_weight + fields.p.log() + (fields.p / 2 - 1) * log_typical
    return mean(curvature, mask * counted * torch.ones_like(curvature))


def penalties_for(
    problem: Problem,
    regulariser: Regulariser,
    betas: Tensor,
    relaxation: float,
    cold: int,
    recorded_mus: list[Tensor] | None,
) -> list[Penalties]:
    """Each layer's parameters. ``betas`` are relative: beta_t to the curvature, and beta_r to the expected mu."""
    smoothing = problem.pilot.weight.flatten(1)
    mus: Sequence[Tensor | None]
    if problem.log_mu is None and not regulariser.sets_strength:
        mus, inverse_mu = recorded_mus or [None], smoothing
    else:
        log_mu = -regulariser.log_unit if problem.log_mu is None else problem.log_mu - regulariser.log_unit
        mu = log_mu.flatten(1).clamp(-LARGEST_LOG_MU, LARGEST_LOG_MU).exp()
        mus, inverse_mu = [mu], mu.reciprocal()
    beta_r = (inverse_mu + problem.least_smoothing).reciprocal().clamp_min(LEAST_BETA_R)
    scales = torch.cat([torch.ones_like(beta_r), beta_r], dim=1)
    scales = scales if regulariser.beta_factors is None else scales * regulariser.beta_factors
    of_t, of_r = (betas[:, None] * scales)[..., None].unbind(2)
    return [
        Penalties(beta_t, beta_r, mus[min(index, len(mus) - 1)], index >= cold, relaxation)
        for index, (beta_t, beta_r) in enumerate(zip(of_t, of_r, strict=True))
    ]
