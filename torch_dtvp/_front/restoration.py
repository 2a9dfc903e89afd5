"""The result of ``DTVpRestorer.solve``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._ground.maps import Maps
from .._solver.loops import Progress
from .._solver.method import Solution


@dataclass(frozen=True, eq=False)
class Restoration:
    """What ``DTVpRestorer.solve`` found.

    Attributes:
        image: in the shape and the units of the input.
        maps: those of the last round, in the image's units.
        sigma: the noise level, as given or as measured, (B,).
        mu: the weight of the data term against ``dtvp(image, maps)``, (B,); (B, C) for channels solved apart.
        iterations: of all rounds together, for the slowest item.
        converged: whether every item met the stopping rule.
        history: ``objective``, ``change``, ``primal_residual``, ``dual_residual`` and ``mu``,
            with a row for each iteration of the last round.
    """

    image: Tensor
    maps: Maps
    sigma: Tensor
    mu: Tensor
    iterations: int
    converged: bool
    history: dict[str, Tensor]


def report(solution: Solution, image: Tensor) -> Restoration:
    """Express a solution's maps and figures in the image's units."""
    problem, state, regulariser, iterations, converged, history = solution
    assert regulariser is not None
    (height, width), batch = problem.extent, len(problem.noise.sigma)

    def cropped(field: Tensor) -> Tensor:
        return problem.layout.gather(field.expand_as(state.u[:, :1])[..., :height, :width]).contiguous()

    def by_item(values: Tensor, unit: Tensor | float = 1.0) -> Tensor:
        return (values * unit).unflatten(-1, (batch, -1)).squeeze(-1)

    curvature = regulariser.log_unit.exp().flatten()
    scales = {"objective": curvature, "mu": curvature / problem.mu_unit.flatten()}
    columns = zip(Progress._fields, zip(*history, strict=True), strict=True)
    return Restoration(
        image=image,
        maps=regulariser.fields.in_unit(1 / problem.unit).each(cropped).as_maps(),
        sigma=problem.noise.sigma.flatten(),
        mu=by_item(state.mu.flatten(), scales["mu"]),
        iterations=iterations,
        converged=converged,
        history={name: by_item(torch.stack(rows), scales.get(name, 1.0)) for name, rows in columns},
    )
