"""The whole method: measure the noise, make a pilot, and then estimate maps and iterate in turn."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._admm.implicit import with_gradient
from .._admm.layer import Layer
from .._admm.loops import Progress, Stop, converge, unroll
from .._admm.penalties import penalties_for
from .._admm.plug_and_play import plug_and_play
from .._admm.problem import Problem
from .._admm.regulariser import Regulariser
from .._admm.statistics import Round, Statistics
from .._admm.step import State, initial_state
from .._admm.warm_start import SAME_MAPS, Saved, WarmStart, saved_regulariser
from .._common import ops
from .._maps.estimators import MapEstimator, TotalVariation
from .._noise.impulses import find_impulses
from .._noise.whitening import Noise
from .._problem.observation import Observation, Strength
from .._problem.picture.model import MARGIN, PictureBlur
from .._problem.plan import Plan
from .._problem.planning import make_plan
from .._problem.settings import Settings
from .._prox.fields import Fields
from .faint_channels import with_faint_channels_bypassed

PLUG_AND_PLAY_BETAS = 0.7, 2.0  # for ``solve`` to go on with the denoiser's last maps
NOTHING_KNOWN = Statistics()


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
        return fields, self.state.mu.view_as(
            problem.pilot.weight
        ) * regulariser.log_unit.exp() / problem.data_unit / problem.data_unit


class Solver(NamedTuple):
    settings: Settings
    betas: Tensor  # (layers, 2), shared evenly among the rounds
    network: MapEstimator | None
    stop: Stop | None = None  # None: the layers and no more
    inference: bool = False  # no gradient is wanted, and the device may be waited for
    may_wait: bool = False  # the device may be waited for, even if gradients are wanted
    extra_layers: int = 0  # the last layer is repeated so often
    modules: Sequence[nn.Module] = ()  # one for each row of betas, if their hooks are to fire
    keep_iterates: bool = False
    report: Callable[[float], object] | None = None  # is told the share of the rounds that is done
    saved: Saved | None = None  # by the solve that gave the observation's ``init``

    def run(self, observation: Observation, known: Statistics = NOTHING_KNOWN) -> Solution:
        """Restore a batch in one piece. A tile comes without impulses, and with what is ``known`` of its image."""
        if known.noise is None:
            observation = with_faint_channels_bypassed(self.without_impulses(observation))
        plan = self.plan(observation)
        problem = self.problem(observation, plan, known)
        init, warm = observation.init, None
        if self.stop is not None and init is not None:
            # A solve estimates its maps as it would from the pilot. Only its last round starts from the given image.
            warm, init = WarmStart.of(init, self.saved, problem, self.signature(observation)), None
            if warm.drift < SAME_MAPS and not self.stop.differentiable:
                return self._resume(problem, plan, warm)
        if plan.plug_and_play:
            return self._plug_and_play(problem, plan, observation._replace(init=init), warm)
        return self.run_rounds(problem, plan, known, init, warm)

    def run_rounds(
        self,
        problem: Problem,
        plan: Plan,
        known: Statistics = NOTHING_KNOWN,
        init: Tensor | None = None,
        warm: WarmStart | None = None,
    ) -> Solution:
        """Estimate maps and iterate in turn, from the pilot or ``init``. The last round may start from ``warm``."""
        solution, guide = self._begin(problem, plan, init, known)
        for index, betas in enumerate(self.betas.tensor_split(plan.rounds)):
            recorded = known.round(len(solution.rounds))
            regulariser = (recorded and recorded.regulariser) or plan.estimator(problem, guide, solution.regulariser)
            solution = self._iterate(solution, regulariser, betas, plan, recorded, index == plan.rounds - 1, warm)
            guide = solution.state
            if self.report is not None:
                self.report((index + 1) / plan.rounds)
        return solution

    def signature(self, observation: Observation) -> str | None:
        """All but the data that decides the estimated maps, to compare with another solve's. None if they are given."""
        options = self.settings, observation.strength, observation.bounds, self.betas
        return None if observation.maps is not None else repr(tree_map_only(Tensor, _checksum, options))

    def _resume(self, problem: Problem, plan: Plan, warm: WarmStart) -> Solution:
        """The last round again, with the saved maps. For the very same data the betas go on from where they were."""
        assert warm.saved is not None and self.stop is not None
        earlier = warm.saved["iterations"] if warm.drift == 0 else 0
        betas = self.betas.new_tensor([PLUG_AND_PLAY_BETAS]) if plan.plug_and_play else self.betas[-1:]
        start = Solution(problem, initial_state(problem, problem.pilot.estimate, is_pilot=True))
        solver = self._replace(stop=self.stop._replace(earlier_iterations=earlier))
        solution = solver._iterate(start, saved_regulariser(warm.saved), betas, plan, None, True, warm)
        return solution._replace(pilot_of_maps=warm.saved["pilot"], earlier_iterations=earlier)

    def plan(self, observation: Observation) -> Plan:
        return make_plan(
            observation,
            self.settings,
            self.network,
            len(self.betas),
            self.inference,
            self.may_wait,
            self.stop is not None,
        )

    def without_impulses(self, observation: Observation) -> Observation:
        if self.settings.noise != "impulse":
            return observation
        impulses = find_impulses(observation.y, observation.weights(), observation.sigma)
        y = observation.y.masked_fill(impulses, 0)
        return observation.only(~impulses)._replace(y=y, inpainting=observation.model.kernel is None, sensor=None)

    def measure_noise(self, observation: Observation) -> Noise:
        return observation.model.measure_noise(observation, self.plan(observation))

    def problem(self, observation: Observation, plan: Plan, known: Statistics) -> Problem:
        """The forward model's problem, with the caller's mu."""
        model, mu = observation.model, observation.strength.mu
        noise = known.noise or model.measure_noise(observation, plan)
        problem = model.problem(observation, noise, plan, known.pilot_weights)
        problem = problem._replace(scale=observation.scale, bypass=observation.bypass)
        if mu is None:
            return problem
        return problem._replace(log_mu=problem.spread(mu).log() + 2 * problem.data_unit.log())

    def caveats(self, observation: Observation, solution: Solution | None) -> list[str]:
        """The warnings that need no search of the result. They wait for the device."""
        model = observation.model
        reason = self.plan(observation).has_network and model.beyond_training(observation)
        untrained = reason and f"method='learned' is outside its trained range: {reason}. Compare with method='ml'."
        misfit = solution and model.misfit(observation, solution.problem, solution.state.u)
        return [message for message in (untrained, misfit) if isinstance(message, str)]

    def _begin(self, problem: Problem, plan: Plan, init: Tensor | None, known: Statistics) -> tuple[Solution, State]:
        """Where the iterations start, and the image to which the first maps are fitted."""
        if init is not None or not plan.tv_pilot:
            state = initial_state(problem, problem.starting_at(init), is_pilot=init is None)
            return Solution(problem, state, lacks_multipliers=init is not None), state
        # The paper starts at the observation, and its pilot is a few iterations of TV.
        system = problem.system
        state = initial_state(
            problem, system.at(system.from_channels(system.as_image(system.observed))), is_pilot=False
        )
        free, betas = Solution(problem._replace(log_mu=None), state), self.betas[:1].expand(plan.tv_pilot, 2)
        unwatched, tv = self._replace(modules=(), keep_iterates=False), TotalVariation()(problem, state, None)
        pilot = unwatched._iterate(free, tv, betas, plan, known.round(0), is_last=False)
        return Solution(problem, state, rounds=pilot.rounds), pilot.state

    def _iterate(
        self,
        solution: Solution,
        regulariser: Regulariser,
        betas: Tensor,
        plan: Plan,
        recorded: Round | None,
        is_last: bool,
        warm: WarmStart | None = None,
    ) -> Solution:
        """One round of ADMM with fixed maps. The last one of a solve may start ``warm``, from an image."""
        problem, state, settings, effort = solution.problem, solution.state, self.settings, plan.effort
        regulariser = regulariser if recorded is None else regulariser._replace(log_unit=recorded.log_unit)
        mus, shrinkage = None if recorded is None else recorded.mus, regulariser.shrinkage(state.u, effort.newton_steps)
        schedule = penalties_for(problem, regulariser, betas, settings.preset.relaxation, effort.cold_layers, mus)
        schedule[:1] = [first._replace(half_step=solution.lacks_multipliers) for first in schedule[:1]]
        modules: Sequence[Any] = self.modules[solution.iterations :] or [None] * len(schedule)
        pairs = zip(schedule, modules, strict=False)
        layers = [Layer(penalties._replace(overwrite=effort.overwrite), module) for penalties, module in pairs]
        history: list[Progress] = []
        iterates: list[Tensor] = []
        if is_last and self.stop is not None:
            if self.stop.differentiable:
                _check_convex(regulariser)
            with torch.set_grad_enabled(torch.is_grad_enabled() and not self.stop.differentiable):
                start = warm and warm.state(problem, regulariser, shrinkage, layers[-1].penalties, state)
                if start is not None:  # the earlier layers' betas are meant for a start that is far off
                    state, layers = start, layers[-1:]
                stop = self.stop._replace(is_warm=start is not None)
                state, count, converged, history, last = converge(problem, regulariser, shrinkage, state, layers, stop)
            if self.stop.differentiable and converged:
                state = with_gradient(problem, shrinkage, state, last, self.stop)
            mus = [state.mu]
        else:
            layers += [layer.repeated() for layer in layers[-1:]] * (self.extra_layers if is_last else 0)
            state, mus, iterates = unroll(problem, shrinkage, state, layers, settings.checkpoint, self.keep_iterates)
            count, converged = len(layers), False
        is_uniform = all(field[0, 0].numel() == 1 for field in regulariser.fields)
        rounds = (*solution.rounds, Round(regulariser.log_unit, mus, regulariser if is_uniform else None))
        count, iterates = solution.iterations + count, [*solution.iterates, *iterates]
        return Solution(problem, state, regulariser, rounds, count, converged, tuple(history), tuple(iterates))

    def _plug_and_play(
        self, problem: Problem, plan: Plan, observation: Observation, warm: WarmStart | None
    ) -> Solution:
        """The network knows only blur and noise, so under another operator the whole method serves as a denoiser."""
        # With no blur a mirrored margin serves as well as an unknown one, and spares half the FFTs.
        as_denoiser = replace(
            self.settings, boundary="periodic", noise="gaussian", gain=1, offset=0, read_noise=None, checkpoint=False
        )
        denoiser = self._replace(settings=as_denoiser, stop=None, report=None, saved=None)
        strength, (height, width) = Strength(observation.strength.factor), problem.system.grid.shape
        shape = [length if self.settings.periodic else ops.fast_length(length + MARGIN) for length in (height, width)]

        def denoise(u: Tensor, level: Tensor) -> tuple[Tensor, Fields, tuple[Tensor, ...]]:
            noisy = ops.grow_mirrored(problem.system.to_channels(u), shape)
            solution = denoiser.run(Observation(noisy, PictureBlur(), level, strength=strength))
            fields, mu = solution.maps()
            fields = fields._replace(log_weight=fields.log_weight - mu.log()).each(solution.problem.layout.gather)
            image, *iterates = (
                problem.project(problem.system.from_channels(solution.problem.result(each)[..., :height, :width]))
                for each in (solution.state.u, *solution.iterates)
            )
            return image, fields.each(lambda field: field[..., :height, :width]), tuple(iterates)

        state, regulariser, iterates = plug_and_play(problem, denoise, observation.init, self.settings.checkpoint)
        if self.stop is None:
            return Solution(problem, state, regulariser, iterates=iterates)
        betas = self.betas.new_tensor([PLUG_AND_PLAY_BETAS])
        return self._iterate(Solution(problem, state), regulariser, betas, plan, None, True, warm)


def _checksum(tensor: Tensor) -> int:
    return zlib.crc32(tensor.numpy(force=True).tobytes())


def _check_convex(regulariser: Regulariser) -> None:
    if (least := float(regulariser.fields.p.detach().min())) < 1:
        raise ValueError(
            f"differentiable=True, but the maps have p down to {least:.3g}, where the minimiser can jump: "
            "pass maps with p of 1 or more, choose method='ml', or differentiate forward"
        )
