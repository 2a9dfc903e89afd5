"""Figures by which a finished run can be judged without the truth."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _tensor_ops as ops
from .._solver import Solution
from ..operators._fourier_system import FourierSystem

CELL = 8


class Indicators(NamedTuple):
    """One figure for each item. In brackets is what a good run gives."""

    residual: Tensor  # its root mean square, in units of the noise (up to 1)
    primal_residual: Tensor  # the gap between the gradient and its auxiliary variable, relative (under 0.15)
    roughness: Tensor  # of the result's quieter pixels, relative to the pilot's (under 1)
    patchiness: Tensor  # the residual's energy, over that in its quieter parts (1 to 3)
    converged: bool  # all items met the stopping rule


def _cell_energies(values: Tensor, mask: Tensor) -> Tensor:
    """(B, cells), NaN where too little was observed."""
    energy, share = (F.avg_pool2d(part, CELL, ceil_mode=True).mean(1) for part in (values.square() * mask, mask))
    return torch.where(share > 0.3, energy / share, torch.nan).flatten(1)


def _quiet_slope(slopes: Tensor, mask: Tensor) -> Tensor:
    """Restored letters and stars are steep too, but ringing and noise leave no flat ground between them."""
    sample, shown = slopes[..., ::3, ::3], mask[:, 0, ::3, ::3] > 0
    return torch.where(shown, sample.square().sum(1).sqrt(), torch.nan).flatten(1).nanquantile(0.35, 1)


@torch.no_grad()
def measure_indicators(solution: Solution) -> Indicators:
    problem, state, system = solution.problem, solution.state, solution.problem.system
    assert isinstance(system, FourierSystem)
    mask = torch.ones_like(state.u[:, :1]) if problem.mask is None else problem.mask
    residual = system.as_image(state.residual)
    residual = _cell_energies(residual if problem.local is None else residual * problem.local.rsqrt(), mask)
    slopes, pilot_slopes, auxiliaries = (
        torch.cat(pair, 1)
        for pair in (
            ops.differences(state.u),
            ops.differences(problem.pilot.u),
            [split.auxiliary for split in state.t],
        )
    )
    anywhere = mask.amax(1, keepdim=True)
    result, pilot = (_quiet_slope(each, anywhere) for each in (slopes, pilot_slopes))
    return Indicators(
        residual=residual.nanmean(1).sqrt(),
        primal_residual=(slopes - auxiliaries).square().mean((1, 2, 3)).sqrt()
        / (slopes.square().mean((1, 2, 3)).sqrt() + 0.05),
        roughness=result / (pilot + 0.05),
        patchiness=residual.nanmean(1) / (residual.nanquantile(0.3, 1) + 1e-3),
        converged=solution.converged,
    )
