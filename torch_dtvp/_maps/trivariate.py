"""Maximum-likelihood maps of a volume.

With p = 2 the most likely covariance of the gradients in a window is their second moment, so there is no search.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.problem import Problem
from .._admm.regulariser import Regulariser
from .._admm.step import State
from .._prox.trivariate import QUADRATIC, VolumeFields

ISOTROPY = 0.05  # the share of each covariance that has no direction
FLOOR = 0.002  # under each variance, relative to the pilot's
# The likelihood counts every voxel's gradient as free, but the data determine only a share of them.
# So the weight is SCALE * share^POWER, both fitted to simulated microscopes.
SCALE, POWER = 0.06, 0.75


def _cell_gradient(u: Tensor) -> list[Tensor]:
    """Differences across each periodic cell of eight voxels, x first."""
    z_sum, z_step = (u.roll(-1, 2) + sign * u for sign in (1, -1))
    both_sum, y_step = (z_sum.roll(-1, 3) + sign * z_sum for sign in (1, -1))
    z_step = z_step.roll(-1, 3) + z_step
    return [(part.roll(-1, 4) + sign * part) / 4 for part, sign in ((both_sum, -1), (y_step, 1), (z_step, 1))]


def _window_mean(values: Tensor) -> Tensor:
    """Over 3 x 3 x 3 cells."""
    for axis in (2, 3, 4):
        values = values.roll(1, axis).add_(values).add_(values.roll(-1, axis))
    return values / 27


class TrivariateFitted(NamedTuple):
    sets_strength: bool
    detach: bool

    def __call__(self, problem: Problem, guide: State, *_: object) -> Regulariser:
        x, y, z = _cell_gradient(guide.u.detach() if self.detach else guide.u)
        xx, yy, zz, *mixed = (_window_mean(a * b) for a, b in ((x, x), (y, y), (z, z), (x, y), (x, z), (y, z)))
        mean, freedom = (xx + yy + zz) / 3, problem.freedom
        variance = mean + FLOOR * freedom / problem.pilot.weight
        factor = (1 - ISOTROPY) / variance
        xx, yy, xy, xz, yz = (factor * entry for entry in (xx - mean, yy - mean, *mixed))
        log_weight = (SCALE * freedom**POWER / variance).log()
        fields = VolumeFields(torch.full_like(freedom, 2), xx, yy, xy, xz, yz, log_weight)
        return Regulariser(fields, QUADRATIC, sets_strength=self.sets_strength)
