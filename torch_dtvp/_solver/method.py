"""The whole method: measure, pilot, maps, iterate, repeat."""

from typing import NamedTuple

from torch import Tensor

from .admm import State, start
from .calibration import Calibration
from .choice import choose_source
from .loops import Progress, Stop, converge, unroll
from .measure import measure, without_impulses
from .noise.photons import at_least
from .observation import Observation
from .problem import Problem, pose
from .settings import Settings
from .sources import Regulariser, Source, total_variation
from .strength import layers_for, normalised

COLD_LAYERS = 5  # of each round; after them the root of the prox moves little, and one Newton step follows it


class Solution(NamedTuple):
    """Where the method stands after a round. The image and the maps cover the solver's grid."""

    problem: Problem
    state: State
    regulariser: Regulariser | None = None  # of the last round
    iterations: int = 0
    converged: bool = False
    history: tuple[Progress, ...] = ()

    def image(self, margin: bool = False) -> Tensor:
        """In the observation's units and channels. The margin lies below and to the right, and wraps around."""
        image, (height, width) = self.problem.image(self.state.u), self.problem.extent
        image, black = image if margin else image[..., :height, :width].contiguous(), self.problem.noise.black
        return image if black is None else at_least(image, black)


class Solver(NamedTuple):
    settings: Settings
    betas: Tensor  # (layers, 2), shared evenly among the rounds
    network: Source | None
    stop: Stop | None  # None: the layers and no more
    # Searches end as early as the result allows, at the cost of their gradients and of a wait for the device.
    brisk: bool = False

    def run(self, observation: Observation, calibration: Calibration) -> Solution:
        """Restore a batch in one piece. What ``calibration`` does not hold yet is decided here, and recorded in it."""
        settings = self.settings
        observation = without_impulses(observation, settings)
        noise = calibration.once("noise", lambda: measure(observation, settings))
        problem = pose(observation, noise, settings, calibration, self.brisk)
        solution, pilot = self._begin(problem, observation, calibration.section("pilot"))
        source, rounds = choose_source(problem, observation, settings, self.network, self.brisk)

        for index, betas in enumerate(self.betas.tensor_split(rounds)):
            record, guide = calibration.section(f"round {index}"), solution.state if index else pilot
            regulariser = source(problem, guide, solution.regulariser, record)
            regulariser = normalised(regulariser, problem, guide, record)
            solution = self._iterate(solution, regulariser, betas, record, self.stop if index == rounds - 1 else None)
        return solution

    def _begin(self, problem: Problem, observation: Observation, record: Calibration) -> tuple[Solution, State]:
        """Where the iterations start, and the pilot: the image to which the first maps are fitted."""
        tv_layers = self.settings.preset.tv_pilot if observation.maps is None else 0
        first = Solution(problem, start(problem, at_pilot=not tv_layers))
        if not tv_layers:
            return first, first.state
        # The paper starts at the observation, and its pilot is a few iterations of TV.
        tv = normalised(total_variation(0 * problem.span), problem, first.state, record)
        free = first._replace(problem=problem._replace(mu=None))
        return first, self._iterate(free, tv, self.betas[:1].expand(tv_layers, 2), record, None).state

    def _iterate(
        self, solution: Solution, regulariser: Regulariser, betas: Tensor, record: Calibration, stop: Stop | None
    ) -> Solution:
        """One round of ADMM with fixed maps."""
        problem, state = solution.problem, solution.state
        if self.brisk:
            regulariser = regulariser._replace(newton_steps=min(regulariser.newton_steps, 2))
        layers = layers_for(
            problem,
            regulariser,
            betas,
            self.settings.preset.relaxation,
            1 if self.brisk else COLD_LAYERS,
            record.get("mus"),
        )
        history: list[Progress] = []
        if stop is None:
            state, mus = unroll(problem, regulariser, state, layers, self.settings.checkpoint)
            count, converged = len(layers), False
        else:
            state, count, converged, history = converge(
                problem, regulariser, state, layers, stop, self.settings.penalty_growth
            )
            mus = [state.mu]
        record.once("mus", lambda: mus)
        return Solution(problem, state, regulariser, solution.iterations + count, converged, tuple(history))
