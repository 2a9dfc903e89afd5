"""The method: measure the noise, make a pilot, and then estimate maps and iterate in turn."""

from torch import Tensor

from .._admm.problem import Problem
from .._admm.statistics import NOTHING_KNOWN, Statistics
from .._admm.step import State, initial_state
from .._admm.warm_start import WarmStart
from .._maps.estimators import TotalVariation
from .._problem.observation import Observation
from .._problem.own_cost import under_own_cost
from .._problem.solver import Solver
from .rounds import Solution, run_round


def dtvp_admm(
    observation: Observation,
    solver: Solver,
    known: Statistics = NOTHING_KNOWN,
    problem: Problem | None = None,
    warm: WarmStart | None = None,
) -> Solution:
    """Minimise ``R(D u) + mu cost(A u - y)``, with the maps of R estimated from u: the paper's Algorithm 1.

    A tile takes what is ``known`` of its whole image. A caller that has set up the ``problem`` already passes it.
    """
    # The noise level sigma, the linear system in units of it, and the pilot.
    problem = problem or set_up(observation, solver, known)
    solution, guide = _start(problem, solver, observation.init, known)
    rounds = solver.betas.tensor_split(solver.estimator.rounds)
    for number, betas in enumerate(rounds, 1):
        recorded = known.round(len(solution.rounds))
        # The maps p, Sigma and weight, from the present image.
        maps = (recorded and recorded.regulariser) or solver.estimator(problem, guide, solution.regulariser)
        # For each beta one ``step``: the proxes of t and r, their multipliers, and the linear solve for u.
        solution = run_round(solution, maps, betas, solver, number == len(rounds), recorded, warm)
        guide = solution.state
        if solver.report is not None:
            solver.report(number / len(rounds))
    return solution


def set_up(observation: Observation, solver: Solver, known: Statistics = NOTHING_KNOWN) -> Problem:
    """The problem in units of the noise, with its pilot."""
    if (layout := observation.operator.layout(observation, solver)).per_channel or layout.channels == 1:
        observation = observation._replace(strength=observation.strength.of_each_channel())

    def problem_of(observation: Observation) -> Problem:
        operator, strength = observation.operator, observation.strength
        noise = known.noise or operator.measure_noise(observation, solver)
        problem = operator.problem(observation, noise, solver, known.pilot_weights)
        log_mu = None if strength.mu is None else problem.spread(strength.mu).log() + 2 * problem.data_unit.log()
        given = {"strength": strength, "maps": observation.maps, "scale": observation.scale}
        return problem._replace(log_mu=log_mu, bypass=observation.bypass, **given)

    if observation.operator.has_data_term(solver.settings.noise):
        return problem_of(observation)
    return under_own_cost(observation, solver, problem_of)


def _start(problem: Problem, solver: Solver, init: Tensor | None, known: Statistics) -> tuple[Solution, State]:
    """Where the iterations start, and the image to which the first maps are fitted."""
    if init is not None or not solver.estimator.tv_pilot:
        state = initial_state(problem, problem.starting_at(init), is_pilot=init is None)
        return Solution(problem, state, lacks_multipliers=init is not None), state
    # The paper starts at the observation, and its pilot is a few iterations of TV.
    system = problem.system
    state = initial_state(problem, system.at(system.from_channels(system.as_image(system.observed))), is_pilot=False)
    free, betas = Solution(problem._replace(log_mu=None), state), solver.betas[:1].expand(solver.estimator.tv_pilot, 2)
    unwatched, tv = solver._replace(modules=(), keep_iterates=False), TotalVariation()(problem, state, None)
    pilot = run_round(free, tv, betas, unwatched, is_last=False, recorded=known.round(0))
    return Solution(problem, state, rounds=pilot.rounds), pilot.state
