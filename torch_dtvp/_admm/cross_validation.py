"""Measure the noise under a general operator, by how well a smooth image predicts measurements that it has not seen."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .linear_system import Estimate
from .operator_system import OperatorSystem
from .pilot import FIRST_SMOOTHING, evidence_weights

ROUNDS = 6
MOST_SAMPLES = 1_000_000  # of each item's residual


class Residuals(NamedTuple):
    """The robust standard deviations of the pilot's residual, each (B, 1). The noise lies between them."""

    fitted: Tensor  # where the pilot has absorbed some of it
    held_out: Tensor  # where the pilot's own error adds to it

    @property
    def noise(self) -> Tensor:
        """The likeliest level of the noise alone. The two errors cancel in their geometric mean."""
        return self.fitted.sqrt() * self.held_out.sqrt()

    @property
    def sigma(self) -> Tensor:
        """The level with the model's own error. It leans to the larger, since too low a level does the more harm."""
        return self.fitted**0.2 * self.held_out**0.8


def _robust_level(residual: Tensor, mask: Tensor) -> Tensor:
    stride = residual.shape[1] // MOST_SAMPLES | 1
    observed = mask[:, ::stride] > 0
    sizes = torch.where(observed, residual[:, ::stride].abs(), torch.inf).sort(1).values
    # The median alone would send the level's whole gradient to one measurement.
    count = observed.sum(1, keepdim=True)
    is_central = (torch.arange(sizes.shape[1], device=sizes.device) - count // 2).abs() <= count // 20
    return ops.weighted_mean(sizes.nan_to_num(posinf=0), is_central.to(sizes.dtype)) / ops.MEDIAN_OF_NORMAL + 1e-6


def cross_validate(system: OperatorSystem, sigma: Tensor | None, steps: int) -> Residuals:
    """Fit the pilot to seven eighths of data of about unit size, updating its weight and, unless given, sigma."""
    y, signs = (
        system.observed,
        [ops.pseudo_random_signs(system.observed.shape[1:], seed, system.observed) for seed in (40, 41, 42)],
    )
    held_out = system.mask * (sum(signs) == 3)
    fitted = replace(system, mask=system.mask - held_out, observed=y * (1 - held_out))
    found = Estimate(y.new_zeros(system.matrix.shape), -fitted.observed)
    zero = torch.zeros_like(ops.weighted_mean(found.u, None))
    weights = zero + FIRST_SMOOTHING
    for _ in range(ROUNDS):
        found = fitted.smooth(found, weights, zero, 0, 0, steps)
        residual = system.at(found.u).residual
        levels = Residuals(_robust_level(residual, fitted.mask), _robust_level(residual, held_out))
        weights = evidence_weights(system, found.u / (levels.sigma if sigma is None else sigma).view_as(zero), weights)
    return levels
