"""One round of the method: the iterations of ADMM under fixed maps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._admm.implicit import with_gradient
from .._admm.layer import Layer
from .._admm.loops import Progress, converge, unroll
from .._admm.penalties import penalties_for
from .._admm.problem import Problem
from .._admm.regulariser import Regulariser
from .._admm.statistics import Round
from .._admm.step import State
from .._admm.warm_start import WarmStart
from .._problem.solver import Solver
from .._prox.function import CONVEX_STEPS

COLD_LAYERS = 5  # of each round, whose prox starts from scratch; then one Newton step follows its root


class Solution(NamedTuple):
    """Where the method stands after a round. The image and the maps cover the solver's grid."""

    problem: Problem
    state: State
    regulariser: Regulariser | None = None  # of the last round
    rounds: tuple[Round, ...] = ()
    iterations: int = 0
    converged: bool = False
    history: tuple[Progress, ...] = ()
    iterates: tuple[Tensor, ...] = ()  # each layer's u, if the solver keeps them
    pilot_of_maps: Tensor | None = None  # if they were estimated by an earlier solve
    earlier_iterations: int = 0  # of that solve, if this one has gone on from them
    lacks_multipliers: bool = False  # no step has been taken from a given image

    def image(self) -> Tensor:
        return self.problem.result(self.state.u)

    def maps(self) -> tuple[Any, Tensor]:
        """The last round's maps and their mu for each of the solver's items, in the user's units."""
        problem, regulariser, u = self.problem, self.regulariser, self.state.u
        assert regulariser is not None
        fields = regulariser.fields.in_unit(1 / problem.unit)
        fields = fields.each(lambda field: problem.system.crop(field.expand_as(u[:, : fields.p.shape[1]])))
        mu = self.state.mu.view_as(problem.pilot.weight) * regulariser.log_unit.exp()
        return fields, mu / problem.data_unit / problem.data_unit


def run_round(
    solution: Solution,
    regulariser: Regulariser,
    betas: Tensor,
    solver: Solver,
    is_last: bool = True,
    recorded: Round | None = None,
    warm: WarmStart | None = None,
) -> Solution:
    """A step for each row of betas. The last round of a solve goes on until it converges, and may start ``warm``."""
    problem, state, settings, stop = solution.problem, solution.state, solver.settings, solver.stop
    regulariser = regulariser if recorded is None else regulariser._replace(log_unit=recorded.log_unit)
    cold_layers, newton_steps = (1, 2) if solver.inference else (COLD_LAYERS, CONVEX_STEPS)
    mus, shrinkage = None if recorded is None else recorded.mus, regulariser.shrinkage(state.u, newton_steps)
    schedule = penalties_for(problem, regulariser, betas, settings.preset.relaxation, cold_layers, mus)
    schedule[:1] = [first._replace(half_step=solution.lacks_multipliers) for first in schedule[:1]]
    modules: Sequence[Any] = solver.modules[solution.iterations :] or [None] * len(schedule)
    pairs = zip(schedule, modules, strict=False)
    layers = [Layer(penalties._replace(overwrite=solver.inference), module) for penalties, module in pairs]
    history: list[Progress] = []
    iterates: list[Tensor] = []
    if is_last and stop is not None:
        if stop.differentiable:
            _check_convex(regulariser)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not stop.differentiable):
            start = warm and warm.state(problem, regulariser, shrinkage, layers[-1].penalties, state)
            if start is not None:  # the earlier layers' betas are meant for a start that is far off
                state, layers, stop = start, layers[-1:], stop._replace(is_warm=True)
            state, count, converged, history, last = converge(problem, regulariser, shrinkage, state, layers, stop)
        if stop.differentiable and converged:
            state = with_gradient(problem, shrinkage, state, last, stop)
        mus = [state.mu]
    else:
        layers += [layer.repeated() for layer in layers[-1:]] * (solver.extra_layers if is_last else 0)
        state, mus, iterates = unroll(problem, shrinkage, state, layers, settings.checkpoint, solver.keep_iterates)
        count, converged = len(layers), False
    is_uniform = all(field[0, 0].numel() == 1 for field in regulariser.fields)
    rounds = (*solution.rounds, Round(regulariser.log_unit, mus, regulariser if is_uniform else None))
    count, iterates = solution.iterations + count, [*solution.iterates, *iterates]
    return Solution(problem, state, regulariser, rounds, count, converged, tuple(history), tuple(iterates))


def _check_convex(regulariser: Regulariser) -> None:
    if (least := float(regulariser.fields.p.detach().min())) < 1:
        raise ValueError(
            f"differentiable=True, but the maps have p down to {least:.3g}, where the minimiser can jump: "
            "pass maps with p of 1 or more, choose method='ml', or differentiate forward"
        )
