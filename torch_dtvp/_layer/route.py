"""Restore a batch in one piece: by the method itself, by plug-and-play, or by going on from an earlier solve."""

import zlib

from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._admm.problem import Problem
from .._admm.statistics import NOTHING_KNOWN, Statistics
from .._admm.step import initial_state
from .._admm.warm_start import SAME_MAPS, Saved, WarmStart, saved_regulariser
from .._maps.estimators import Predicted
from .._maps.weights import beyond_training
from .._problem.general import GeneralOperator
from .._problem.observation import Observation
from .._problem.solver import Solver
from .faint_channels import with_faint_channels_bypassed
from .method import dtvp_admm, set_up
from .plug_and_play import LAST_BETAS, plug_and_play
from .rounds import Solution, run_round


def run(
    observation: Observation,
    solver: Solver,
    known: Statistics = NOTHING_KNOWN,
    saved: Saved | None = None,
    problem: Problem | None = None,
) -> Solution:
    """A tile comes with what is ``known`` of its image. ``saved`` is from the solve that gave the ``init``."""
    if known.noise is None:
        observation = with_faint_channels_bypassed(observation.without_impulses(solver.settings.noise))
    problem, warm = problem or set_up(observation, solver, known), None
    is_denoiser = isinstance(solver.estimator, Predicted) and isinstance(observation.operator, GeneralOperator)
    if solver.stop is not None and observation.init is not None:
        # A solve estimates its maps as it would from the pilot. Only its last round starts from the given image.
        warm = WarmStart.of(observation.init, saved, problem, signature(observation, solver))
        observation = observation._replace(init=None)
        if warm.drift < SAME_MAPS and not solver.stop.differentiable:
            betas = solver.betas.new_tensor([LAST_BETAS]) if is_denoiser else solver.betas[-1:]
            return _resume(problem, solver, betas, warm)
    if is_denoiser:
        return plug_and_play(observation, solver, problem, warm)
    return dtvp_admm(observation, solver, known, problem, warm)


def signature(observation: Observation, solver: Solver) -> str | None:
    """All but the data that decides the estimated maps, to compare with another solve's. None if that is unknown."""
    settings = solver.settings
    if observation.maps is not None or settings.estimator is not None or not settings.noise._is_built_in:
        return None
    options = settings, settings.noise.state_dict(), observation.strength, observation.bounds, solver.betas
    return repr(tree_map_only(Tensor, lambda each: zlib.crc32(each.numpy(force=True).tobytes()), options))


def _resume(problem: Problem, solver: Solver, betas: Tensor, warm: WarmStart) -> Solution:
    """The last round again, with the saved maps. For the very same data the betas go on from where they were."""
    assert warm.saved is not None and solver.stop is not None
    earlier = warm.saved["iterations"] if warm.drift == 0 else 0
    start = Solution(problem, initial_state(problem, problem.pilot.estimate, is_pilot=True))
    solver = solver._replace(stop=solver.stop._replace(earlier_iterations=earlier))
    solution = run_round(start, saved_regulariser(warm.saved), betas, solver, warm=warm)
    return solution._replace(pilot_of_maps=warm.saved["pilot"], earlier_iterations=earlier)


def caveats(observation: Observation, solver: Solver, solution: Solution | None) -> list[str]:
    """The warnings that need no search of the result. They wait for the device."""
    operator = observation.operator
    if isinstance(operator, GeneralOperator):
        return [] if solution is None else operator.misfit(observation, solution.problem, solution.state.u)
    reason = isinstance(solver.estimator, Predicted) and beyond_training(
        observation.y, operator.kernel, observation.sigma
    )
    return [f"method='learned' is outside its trained range: {reason}. Compare with method='ml'."] if reason else []
