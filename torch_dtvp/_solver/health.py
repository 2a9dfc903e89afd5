"""Figures by which a finished run can be judged without the truth."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._ground import operators as ops
from .method import Solution

CELL = 8


class Health(NamedTuple):
    """One figure for each item. In brackets is what a good run gives."""

    residual: Tensor  # its root mean square, in units of the noise (up to 1)
    unsettled: Tensor  # the gap between the gradient and its copy, relative to the gradient (under 0.15)
    roughness: Tensor  # of the result, relative to the pilot; stars and thin lines do not count (1 to 1.5)
    patchiness: Tensor  # the residual's energy, over that in its quieter parts (1 to 3)
    converged: bool  # all items met the stopping rule


def _cell_energies(values: Tensor, seen: Tensor) -> Tensor:
    """(B, cells), NaN where too little was seen."""
    energy, share = (F.avg_pool2d(part, CELL, ceil_mode=True).mean(1) for part in (values.square() * seen, seen))
    return torch.where(share > 0.3, energy / share, torch.nan).flatten(1)


@torch.no_grad()
def examine(solution: Solution) -> Health:
    problem, state, shape = solution.problem, solution.state, solution.problem.grid.shape
    seen = torch.ones_like(state.u[:, :1]) if problem.seen is None else problem.seen
    residual = problem.grid.synthesise(ops.to_spectrum(state.u) * problem.transfer - problem.spectrum)
    residual = _cell_energies(residual if problem.local is None else residual * problem.local.rsqrt(), seen)
    slopes, pilot_slopes, copies = (
        torch.cat(pair, 1)
        for pair in (
            ops.differences(state.u),
            ops.differences(ops.from_spectrum(problem.pilot(), shape)),
            (state.x.copy, state.y.copy),
        )
    )
    anywhere = seen.amax(1, keepdim=True)
    result, pilot = (_cell_energies(each, anywhere).sqrt().nanmean(1) for each in (slopes, pilot_slopes))
    return Health(
        residual=residual.nanmean(1).sqrt(),
        unsettled=(slopes - copies).square().mean((1, 2, 3)).sqrt() / (slopes.square().mean((1, 2, 3)).sqrt() + 0.05),
        roughness=result / (pilot + 0.05),
        patchiness=residual.nanmean(1) / (residual.nanquantile(0.3, 1) + 1e-3),
        converged=solution.converged,
    )
