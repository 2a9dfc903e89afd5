"""The result of ``DTVpRestorer.solve``."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._admm.loops import Progress
from .._admm.warm_start import Saved, save
from .._common.legacy import allow_old_name
from .._common.ops import root_mean_square
from .._maps.maps import Maps, to_maps
from .._problem.call import Checked
from .rounds import Solution


@dataclass(frozen=True, eq=False)
class Restoration:
    """The result of ``DTVpRestorer.solve``, which makes it. Pass it as ``init`` to go on from there.

    Attributes:
        image: the restored image, in the shape and the units of the input.
        maps: the maps of the last round, in the image's units.
        sigma: the noise level, as given or as measured, (B,).
        mu: the weight of the data term against ``dtvp(image, maps)``, (B,); (B, C) for channels solved apart.
        iterations: the count of all rounds together, for the slowest item.
        converged: whether every item met the stopping rule.
        history: ``objective``, ``change``, ``primal_residual``, ``dual_residual`` and ``mu``,
            with a row for each iteration of the last round.

    Example:
        >>> import torch
        >>> from torch_dtvp import DTVpRestorer
        >>> DTVpRestorer(method="tv").solve(torch.rand(16, 16), sigma=0.1).converged
        True
    """

    image: Tensor
    maps: Maps
    sigma: Tensor
    mu: Tensor
    iterations: int
    converged: bool
    history: dict[str, Tensor]
    _saved: Saved | None = field(default=None, repr=False)  # for a solve that goes on from this one


allow_old_name(Restoration)


def report(solution: Solution, call: Checked, signature: str | None) -> Restoration:
    """Express a solution's maps and figures in the user's units."""
    problem, _, regulariser, _, iterations, converged, history, *_ = solution
    assert regulariser is not None
    fields, _ = solution.maps()

    def by_item(values: Tensor) -> Tensor:
        return values.unflatten(-1, (len(problem.noise.sigma), -1)).squeeze(-1)

    curvature = regulariser.log_unit.exp().flatten()
    scales = {"objective": curvature, "mu": curvature / problem.data_unit.flatten() / problem.data_unit.flatten()}
    columns = zip(Progress._fields, zip(*history, strict=True), strict=True)
    rows = {name: by_item(torch.stack(column) * scales.get(name, 1.0)).detach() for name, column in columns}
    pilot = problem.pilot.estimate.u if solution.pilot_of_maps is None else solution.pilot_of_maps
    return Restoration(
        image=call.as_given(solution.image()),
        maps=to_maps(fields.each(lambda each: problem.layout.gather(each).detach().contiguous())),
        sigma=root_mean_square(problem.noise.sigma * call.observation.scale).flatten().detach(),
        mu=rows["mu"][-1],
        iterations=iterations,
        converged=converged,
        history=rows,
        _saved=save(problem, regulariser, solution.state, pilot, signature, solution.earlier_iterations + len(history)),
    )
