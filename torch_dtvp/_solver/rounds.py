"""The whole method: a pilot, then rounds of new maps followed by ADMM iterations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ground.prox import GLOBAL_SEARCH
from .admm import Layer, Objective, State, start
from .loops import Progress, Stop, converge, unroll
from .problem import Observation, Problem, build_problem
from .sources import Given, Proposal, Scene, Source, total_variation
from .strength import Calibration, Strength, discrepancy_radius, log_curvature

COLD_LAYERS = 5  # of each round; after them the root of the prox moves little


class Plan(NamedTuple):
    """How to restore. ``betas`` is (layers, 2); the layers are shared evenly among the rounds."""

    source: Source
    rounds: int
    betas: Tensor
    relaxation: float
    tau: Tensor | float | None  # None: from the pilot's degrees of freedom
    mu: Tensor | None  # None: from the discrepancy principle
    strength: float
    tv_pilot: int  # if positive, start at g and fit the maps after so many TV iterations, as the paper does
    inpainting: bool
    opponent_items: bool
    stop: Stop | None  # None: the layers and no more
    recompute: bool
    compiled: bool


class Outcome(NamedTuple):
    """The end of a round. The image and the maps cover the solver's grid."""

    state: State
    proposal: Proposal
    strength: Strength
    iterations: int
    converged: bool
    history: list[Progress]


def _choose_strength(plan: Plan, scene: Scene, proposal: Proposal, known: Strength | None) -> Strength:
    smoothing = scene.problem.smoothing
    if proposal.penalties is not None:
        strength = Strength(smoothing.log(), [smoothing.flatten(1).reciprocal()])
    else:
        strength = known or Strength(log_curvature(proposal.fields, scene.problem, scene.state.u), [])
    return strength if plan.mu is None else strength._replace(mus=[(plan.mu / strength.log_unit.exp()).flatten(1)])


def _layers(plan: Plan, problem: Problem, proposal: Proposal, mus: list[Tensor]) -> list[Layer]:
    """The betas are relative: beta_t to the curvature, which is one by now, and beta_r to the expected mu."""
    # With no blur to tie them to the data, missing pixels move only as fast as beta_t / beta_r allows.
    damping = 1 if plan.inpainting else 0
    expected_mu = (problem.smoothing.flatten(1) + damping).reciprocal() if plan.mu is None else mus[0]
    scales = torch.cat([torch.ones_like(expected_mu), expected_mu], dim=1)
    scales = scales if proposal.penalties is None else scales * proposal.penalties
    mus = [mu.expand_as(expected_mu) for mu in mus] or [torch.zeros_like(expected_mu)]
    return [
        Layer(betas[:, :1], betas[:, 1:], mus[min(index, len(mus) - 1)], index >= COLD_LAYERS)
        for index, betas in enumerate(plan.betas[:, None] * scales)
    ]


def _round(plan: Plan, scene: Scene, state: State, radius: Tensor, known: Strength | None) -> Outcome:
    source = plan.source if known is None or known.uniform is None else Given(known.uniform, GLOBAL_SEARCH)
    proposal = source(scene)
    if proposal.penalties is not None:
        stronger = proposal.fields.log_weight + 2 * math.log(plan.strength)
        proposal = proposal._replace(fields=proposal.fields._replace(log_weight=stronger))
    log_unit, mus, _ = _choose_strength(plan, scene, proposal, known)
    layers = _layers(plan, scene.problem, proposal, mus)

    fields = proposal.fields._replace(log_weight=proposal.fields.log_weight - log_unit)
    fields = fields.each(lambda field: field.expand_as(state.u[:, :1]).contiguous())
    log_strength, steps = fields.log_weight + fields.p.log(), proposal.newton_steps
    objective = Objective(scene.problem, fields, log_strength, radius, plan.relaxation, steps, plan.compiled)
    history: list[Progress] = []
    if plan.stop is None:
        state, mus = unroll(objective, state, layers, plan.recompute)
        iterations, converged = len(layers), False
    else:
        state, iterations, converged, history = converge(objective, state, layers, plan.stop)
        mus = [state.mu]
    strength = Strength(log_unit, mus, proposal.fields if proposal.from_whole_image else None)
    return Outcome(state, proposal, strength, iterations, converged, history)


def run(observation: Observation, plan: Plan, known: Calibration | None) -> tuple[Problem, Outcome, Calibration]:
    """Restore, taking what is not local from ``known`` as far as it goes."""
    problem, smoothings = build_problem(observation, None if known is None else known.smoothings)
    at_pilot = plan.tv_pilot == 0
    state = start(problem, problem.pilot() if at_pilot else problem.spectrum / problem.gains, at_pilot)
    radius = discrepancy_radius(problem, observation, plan.tau, state.residual)
    scene = Scene(problem, state, 0, None, observation.span, plan.opponent_items, plan.compiled)
    given = [] if known is None else known.strengths
    found: list[Strength] = []

    def advance(plan: Plan, scene: Scene, state: State) -> Outcome:
        outcome = _round(plan, scene, state, radius, given[len(found)] if given else None)
        found.append(outcome.strength)
        return outcome

    if not at_pilot:
        tv = total_variation(torch.zeros_like(observation.span))
        betas = plan.betas[:1].expand(plan.tv_pilot, 2)
        guide = advance(plan._replace(source=tv, betas=betas, mu=None, stop=None), scene, state)
        scene = scene._replace(state=guide.state)

    iterations = 0
    for index, betas in enumerate(plan.betas.tensor_split(plan.rounds)):
        stop = plan.stop if index == plan.rounds - 1 else None
        outcome = advance(plan._replace(betas=betas, stop=stop), scene, state)
        state, iterations = outcome.state, iterations + outcome.iterations
        scene = scene._replace(state=state, round=index + 1, memory=outcome.proposal.memory)
    return problem, outcome._replace(iterations=iterations), Calibration(smoothings, found)
