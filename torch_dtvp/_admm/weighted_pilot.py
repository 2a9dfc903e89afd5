"""The pilot under a map of sigma, which minimises ``smoothing |D u|^2 + sum(weights (A u - y)^2)``.

No one filter is near that minimiser where the noise differs much from place to place. So conjugate gradients are
preconditioned by the filters for a few levels of noise, each acting where the map is near its level.
"""

from torch import Tensor

from .._common import ops
from .linear_system import Estimate, LinearSystem, dot, local_levels

STEPS = 10


def weighted_pilot(
    system: LinearSystem, start: Tensor, weights: Tensor, nearby: Tensor, smoothing: Tensor
) -> tuple[Estimate, Tensor]:
    """The pilot, and at each pixel the share of the data that it reproduces.

    ``weights`` are (B, N). ``nearby`` is their local mean, which is positive all over the grid.
    """
    grid, (levels, windows) = system.grid, local_levels(nearby)
    powers = levels * system.power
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
