"""Maximum-likelihood maps of a volume.

With p = 2 the most likely covariance of the gradients in a window is their second moment, so there is no search.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._admm.problem import Problem
from .._admm.regulariser import Form, Regulariser
from .._admm.step import State
from .._common.ops import cell_gradient
from .._prox.trivariate import VolumeFields
from .estimators import Estimator

ISOTROPY = 0.05  # the share of each covariance that has no direction
FLOOR = 0.002  # under each variance, relative to the pilot's
# The likelihood counts every voxel's gradient as free, but the data determine only a share of them.
# So the weight is SCALE * share^POWER, both fitted to simulated microscopes.
SCALE, POWER = 0.06, 0.75


def _window_mean(values: Tensor) -> Tensor:
    """The mean over 3 x 3 x 3 cells."""
    for axis in (2, 3, 4):
        values = values.roll(1, axis).add_(values).add_(values.roll(-1, axis))
    return values / 27


@dataclass(frozen=True)
class TrivariateFitted(Estimator):
    """Maximum-likelihood maps of the current volume."""

    separate: bool  # each channel has maps of its own
    detach: bool
    sets_strength = True

    def __call__(self, problem: Problem, guide: State, _: Regulariser | None) -> Regulariser:
        x, y, z = cell_gradient(guide.u.detach() if self.detach else guide.u).unbind(2)
        products = (a * b for a, b in ((x, x), (y, y), (z, z), (x, y), (x, z), (y, z)))
        is_joint = x.shape[1] > 1 and not self.separate
        xx, yy, zz, *mixed = (_window_mean(each.mean(1, keepdim=True) if is_joint else each) for each in products)
        mean, freedom = (xx + yy + zz) / 3, problem.pilot.dof_fraction
        variance = mean + FLOOR * freedom / problem.pilot.weight
        factor = (1 - ISOTROPY) / variance
        xx, yy, xy, xz, yz = (factor * entry for entry in (xx - mean, yy - mean, *mixed))
        log_weight = (SCALE * freedom**POWER / variance).log()
        fields = VolumeFields(torch.full_like(xx[:, :, :1, :1, :1], 2), xx, yy, xy, xz, yz, log_weight)
        return Regulariser(fields, Form.QUADRATIC, problem.pilot.weight.log(), problem.strength.tau is None)
