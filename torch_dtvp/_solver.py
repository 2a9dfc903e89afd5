"""The whole method: measure the noise, make a pilot, and then estimate maps and iterate in turn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ._admm.blur_problem import blur_problem
from ._admm.layer import Layer
from ._admm.loops import Progress, Stop, converge, unroll
from ._admm.operator_problem import operator_problem
from ._admm.penalties import normalised, penalties_for
from ._admm.plug_and_play import plug_and_play
from ._admm.problem import Problem
from ._admm.regulariser import Regulariser, total_variation
from ._admm.statistics import GlobalStatistics
from ._admm.step import State, initial_state
from ._admm.volume_problem import volume_problem
from ._execution import full_precision
from ._maps.estimators import Fitted, Given, MapEstimator, Stronger
from ._maps.posterior import PosteriorFitted
from ._maps.trivariate import TrivariateFitted
from ._noise.estimate import Noise
from ._noise.measure import measure, without_impulses
from ._observation import Measurements, Observation
from ._plan import Plan, make_plan
from ._prox.fields import Fields
from ._prox.function import GLOBAL_SEARCH
from ._settings import Settings
from .operators._fourier_system import FourierSystem
from .operators._iterative_system import IterativeSystem

UNEXPLAINED = 2.0  # a residual, in units of the noise
PLUG_AND_PLAY_BETAS = 0.7, 2.0  # for ``solve`` to go on with the denoiser's last maps


class Solution(NamedTuple):
    """Where the method stands after a round. The image and the maps cover the solver's grid."""

    problem: Problem
    state: State
    regulariser: Regulariser | None = None  # of the last round
    iterations: int = 0
    converged: bool = False
    history: tuple[Progress, ...] = ()
    iterates: tuple[Tensor, ...] = ()  # each layer's u, if the solver keeps them

    def image(self, cropped: bool = True) -> Tensor:
        return self.problem.result(self.state.u, cropped)

    def maps(self) -> tuple[Any, Tensor]:
        """The last round's maps and their mu for each of the solver's items, in the user's units."""
        problem, regulariser, u = self.problem, self.regulariser, self.state.u
        assert regulariser is not None
        fields = regulariser.fields.in_unit(1 / problem.unit)
        fields = fields.each(lambda field: problem.system.crop(field.expand_as(u[:, : fields.p.shape[1]])))
        return fields, self.state.mu.view_as(problem.pilot.weight) * regulariser.log_unit.exp() / problem.mu_unit


class Solver(NamedTuple):
    settings: Settings
    betas: Tensor  # (layers, 2), shared evenly among the rounds
    network: MapEstimator | None
    stop: Stop | None = None  # None: the layers and no more
    inference: bool = False  # no gradient is wanted, and the device may be waited for
    extra_layers: int = 0  # the last layer is repeated so often
    modules: Sequence[nn.Module] = ()  # one for each row of betas, if their hooks are to fire
    keep_iterates: bool = False
    report: Callable[[float], object] | None = None  # is told the share of the rounds that is done

    def plan(self, data: Observation | Measurements) -> Plan:
        return make_plan(data, self.settings, len(self.betas), self.inference)

    def measure(self, observation: Observation) -> tuple[Observation, Noise]:
        """The picture without its impulses, and its noise."""
        observation = without_impulses(observation, self.settings)
        return observation, measure(observation, self.settings, self.plan(observation))

    def run(
        self,
        data: Observation | Measurements,
        statistics: GlobalStatistics | None = None,
        noise: Noise | None = None,
        init: Tensor | None = None,
    ) -> Solution:
        """Restore a batch in one piece. A tile brings the statistics and the noise of its whole picture."""
        statistics = statistics or GlobalStatistics()
        if isinstance(data, Observation) and self.settings.dims == 3:
            plan = self.plan(data)
            problem = volume_problem(data, self.settings, plan, statistics)
        elif isinstance(data, Observation):
            data, noise = self.measure(data) if noise is None else (data, noise)
            plan = self.plan(data)
            problem = blur_problem(data, noise, self.settings, plan, statistics)
        else:
            plan = self.plan(data)
            problem = operator_problem(data, self.settings, plan, statistics)
            if plan.estimator == "network":
                return self._plug_and_play(problem, plan, init)

        solution, guide = self._begin(problem, plan, init, statistics.section("pilot"))
        estimator = self._estimator(problem, plan, data.maps)
        for index, betas in enumerate(self.betas.tensor_split(plan.rounds)):
            record, is_last = statistics.section(f"round {index}"), index == plan.rounds - 1
            regulariser = normalised(estimator(problem, guide, solution.regulariser, record), problem, guide, record)
            solution = self._iterate(solution, regulariser, betas, plan, record, is_last)
            guide = solution.state
            if self.report is not None:
                self.report((index + 1) / plan.rounds)
        return solution

    def _estimator(self, problem: Problem, plan: Plan, maps: Fields | None) -> MapEstimator:
        if maps is not None:
            on_grid = maps.each(
                lambda field: problem.system.extend(plan.layout.spread(field, problem.noise.sigma.shape[0]))
            )
            return Given(Regulariser(on_grid.in_unit(problem.unit), GLOBAL_SEARCH))
        if self.network is not None:
            return Stronger(self.network, plan.layout.spread(plan.strength, plan.strength.shape[0]))
        if plan.estimator == "trivariate":
            return TrivariateFitted(self.settings.tau is None, self.settings.detach_maps)
        if plan.likelihood is None:
            channels = problem.pilot.u.shape[1] if self.settings.channels == "separate" else 1
            return Given(total_variation(problem.unit.log().repeat_interleave(channels, 1)))
        if plan.estimator == "posterior":
            return PosteriorFitted(plan.likelihood, sets_strength=self.settings.tau is None)
        return Fitted(plan.likelihood)

    def _begin(
        self, problem: Problem, plan: Plan, init: Tensor | None, record: GlobalStatistics
    ) -> tuple[Solution, State]:
        """Where the iterations start, and the image to which the first maps are fitted."""
        if init is not None or not plan.tv_pilot:
            state = initial_state(problem, *problem.starting_at(init), is_pilot=True)
            return Solution(problem, state), state
        # The paper starts at the observation, and its pilot is a few iterations of TV.
        system = problem.system
        assert isinstance(system, FourierSystem)
        state = initial_state(problem, *system.image_and_residual(system.spectrum / system.gains), is_pilot=False)
        tv = normalised(total_variation(0 * problem.span), problem, state, record)
        free, betas = Solution(problem._replace(mu=None), state), self.betas[:1].expand(plan.tv_pilot, 2)
        unwatched = self._replace(modules=(), keep_iterates=False)
        return Solution(problem, state), unwatched._iterate(free, tv, betas, plan, record, is_last=False).state

    def _iterate(
        self,
        solution: Solution,
        regulariser: Regulariser,
        betas: Tensor,
        plan: Plan,
        record: GlobalStatistics,
        is_last: bool,
    ) -> Solution:
        """One round of ADMM with fixed maps."""
        problem, state, settings = solution.problem, solution.state, self.settings
        regulariser = regulariser._replace(newton_steps=min(regulariser.newton_steps, plan.effort.newton_steps))
        schedule = penalties_for(
            problem, regulariser, betas, settings.preset.relaxation, plan.effort.cold_layers, record.get("mus")
        )
        modules: Sequence[Any] = self.modules[solution.iterations :] or [None] * len(schedule)
        layers = [
            Layer(each._replace(overwrite=self.inference), module)
            for each, module in zip(schedule, modules, strict=False)
        ]
        history: list[Progress] = []
        iterates: list[Tensor] = []
        if is_last and self.stop is not None:
            state, count, converged, history = converge(
                problem, regulariser, state, layers, self.stop, settings.penalty_growth
            )
            mus = [state.mu]
        else:
            layers += [layer.repeated() for layer in layers[-1:]] * (self.extra_layers if is_last else 0)
            state, mus, iterates = unroll(problem, regulariser, state, layers, settings.checkpoint, self.keep_iterates)
            count, converged = len(layers), False
        record.once("mus", lambda: mus)
        count, iterates = solution.iterations + count, [*solution.iterates, *iterates]
        return Solution(problem, state, regulariser, count, converged, tuple(history), tuple(iterates))

    def _plug_and_play(self, problem: Problem, plan: Plan, init: Tensor | None) -> Solution:
        """The network knows only blur and noise, so under another operator the whole method serves as a denoiser."""
        as_denoiser = replace(self.settings, noise="gaussian", gain=1, offset=0, read_noise=None, checkpoint=False)
        denoiser = self._replace(settings=as_denoiser, stop=None)

        def denoise(u: Tensor, level: Tensor) -> tuple[Tensor, Fields, tuple[Tensor, ...]]:
            solution = denoiser.run(
                Observation(problem.system.to_channels(u), None, level, None, None, strength=plan.strength)
            )
            fields, mu = solution.maps()
            fields = fields._replace(log_weight=fields.log_weight - mu.log()).each(solution.problem.layout.gather)
            image, *iterates = (
                problem.system.from_channels(solution.problem.result(each))
                for each in (solution.state.u, *solution.iterates)
            )
            return image, fields, tuple(iterates)

        state, regulariser, iterates = plug_and_play(problem, denoise, init, self.settings.checkpoint)
        if self.stop is None:
            return Solution(problem, state, regulariser, iterates=iterates)
        record, betas = GlobalStatistics(), self.betas.new_tensor([PLUG_AND_PLAY_BETAS])
        regulariser = normalised(regulariser, problem, state, record)
        return self._iterate(Solution(problem, state), regulariser, betas, plan, record, is_last=True)


@torch.no_grad()
def about_fit(solution: Solution, settings: Settings) -> str | None:
    """A warning, if the result of a general operator does not explain its measurements. This waits for the device."""
    system, u = solution.problem.system, solution.state.u
    assert isinstance(system, IterativeSystem)
    # The operator is asked again, since the iterations' own residual holds only if it is linear.
    with full_precision(u.device):
        energy = (system.forward(u) - system.observed).square().sum(1) / system.mask.sum(1).clamp_min(1)
    misfit = float(energy.sqrt().nan_to_num(math.inf).max())
    if misfit < UNEXPLAINED * max(1, settings.tau or 1, settings.strength**0.5, settings.strength**-0.5):
        return None
    if settings.mu is not None and (energy <= system.observed.square().sum(1) / system.mask.sum(1).clamp_min(1)).all():
        return None
    return (
        f"the result misses the measurements by {misfit:.3g} times the noise, so it cannot be trusted. "
        "Check that the operator and its adjoint are right, and that the noise is not stronger than stated."
    )
