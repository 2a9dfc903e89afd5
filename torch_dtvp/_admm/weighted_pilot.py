"""The pilot under a map of sigma, which minimises ``smoothing |D u|^2 + sum(weights (A u - y)^2)``.

No one filter is near that minimiser where the noise differs much from place to place. So conjugate gradients are
preconditioned by the filters for a few levels of noise, each acting where the map is near its level.
"""

import torch
from torch import Tensor

from .._common import ops
from .linear_system import Estimate, LinearSystem, dot

LEVELS, STEPS = 3, 10


def weighted_pilot(
    system: LinearSystem, start: Tensor, weights: Tensor, nearby: Tensor, smoothing: Tensor
) -> tuple[Estimate, Tensor]:
    """The pilot, and at each pixel the share of the data that it reproduces.

    ``weights`` are (B, N). ``nearby`` is their local mean, which is positive all over the grid.
    """
    grid, logarithm = system.grid, nearby.log()
    low, high = (end(logarithm.flatten(1), 1).view_as(smoothing) for end in (torch.amin, torch.amax))
    spacing = (high - low) / (LEVELS - 1) + 1e-2
    levels = torch.stack([low + index * spacing for index in range(LEVELS)])
    windows = torch.cos(torch.pi / 2 * ((logarithm - levels) / spacing).clamp(-1, 1))  # their squares sum to one
    powers = levels.exp() * system.power
    filters = (powers + smoothing * system.laplacian).reciprocal()

    def penalised(u: Tensor) -> Tensor:
        return smoothing * system.differences_adjoint(*system.differences(u))

    def preconditioned(values: Tensor) -> Tensor:
        return (windows * ops.from_spectrum(filters * grid.spectrum(windows * values), grid.shape)).sum(0)

    (u, residual), solver = system.at(start), ops.ConjugateGradients(dot)
    descent = -penalised(u) - system.adjoint(weights * residual)
    for _ in range(STEPS):
        direction = solver.direction(descent, preconditioned(descent))
        measured = system.forward(direction)
        response = penalised(direction) + system.adjoint(weights * measured)
        length = solver.step_length(dot(direction, response))
        u, residual = u + length * direction, residual + length.flatten(1) * measured
        descent = descent - length * response
    shares = ops.spectral_mean(powers * filters, grid.shape).mean(2, keepdim=True)
    return Estimate(u, residual), (windows.square() * shares).sum(0)
