"""Between checked input and the solver: normalise, arrange the channels, run, and undo both."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.fusion import keep_freed_memory
from .._ground.maps import Fields, Maps
from .._ground.prox import GLOBAL_SEARCH
from .._solver.loops import Progress, Stop
from .._solver.problem import Observation, grid_shape
from .._solver.rounds import Outcome, Plan, run
from .._solver.sources import Given, Source, total_variation
from .._solver.strength import Calibration
from .checks import Inputs
from .presets import PRESETS
from .settings import Settings
from .units import Units, measure_units, usable_pixels


@dataclass(frozen=True, eq=False)
class Restoration:
    """What ``DTVpRestorer.solve`` found.

    Attributes:
        image: in the shape and the units of the input.
        maps: those of the last round, in the image's units.
        sigma: the noise level used, (B,).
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


class Job(NamedTuple):
    """A restorer's settings and parameters, as one call uses them."""

    settings: Settings
    betas: Tensor
    network: Source | None
    inpainting: bool  # pixels are missing, and there is no blur
    stop: Stop | None
    compiled: bool


class Shared(NamedTuple):
    """All that tiles must have in common."""

    units: Units
    calibration: Calibration


class Run(NamedTuple):
    image: Tensor
    on_grid: Tensor  # the image with the margin in which the solver extends it
    outcome: Outcome
    shared: Shared


def _is_colour(inputs: Inputs, settings: Settings) -> bool:
    # A change of colour basis commutes only with a blur that the channels share.
    one_blur = inputs.kernel is None or inputs.kernel.shape[1] == 1
    return settings.channels == "auto" and inputs.image.shape[1] == 3 and one_blur


def _fold(tensor: Tensor, batch: int, channels: int) -> Tensor:
    """Make each channel a batch item."""
    return tensor.expand(batch, channels, -1, -1).flatten(0, 1)[:, None]


def _mu_unit(units: Units, settings: Settings) -> Tensor:
    """The data term in the image's units, over that in units of the noise."""
    return torch.ones_like(units.sigma) if settings.noise == "poisson" else units.sigma.square()


def _source(job: Job, fields: Fields | None, observation: Observation, sigma: Tensor) -> Source:
    if fields is not None:
        height, width = observation.image.shape[-2:]
        shape = grid_shape(observation)
        fields = fields.each(lambda field: ops.grow_from_borders(field.expand(-1, -1, height, width), shape))
        return Given(fields.in_unit(sigma), GLOBAL_SEARCH)
    if job.network is not None:
        return job.network
    likelihood = PRESETS[job.settings.method].likelihood
    if likelihood is None:
        return total_variation(sigma.log())
    if job.inpainting and job.settings.method == "ml":
        # The pilot has a spike at every seen pixel, which the fit would take for heavy tails.
        likelihood = replace(likelihood, p_range=(2.0, 2.0))
    return replace(likelihood, window=job.settings.window or likelihood.window, detach=job.settings.detach_maps)


def _plan(job: Job, source: Source, mu: Tensor | None, opponent_items: bool) -> Plan:
    settings, preset = job.settings, PRESETS[job.settings.method]
    fixed_maps = isinstance(source, Given)
    return Plan(
        source=source,
        rounds=1 if fixed_maps else settings.rounds,
        betas=job.betas,
        relaxation=preset.relaxation,
        tau=preset.tau if settings.tau is None else settings.tau,
        mu=mu,
        tv_pilot=0 if fixed_maps else preset.tv_pilot,
        inpainting=job.inpainting,
        opponent_items=opponent_items,
        stop=job.stop,
        recompute=settings.checkpoint,
        compiled=job.compiled,
    )


def execute(inputs: Inputs, job: Job, shared: Shared | None = None) -> Run:
    """Restore a batch in one piece."""
    keep_freed_memory()
    settings, (batch, channels, height, width) = job.settings, inputs.image.shape
    seen = usable_pixels(inputs, settings)
    units = measure_units(inputs, seen, settings) if shared is None else shared.units
    image, kernel, fields = (inputs.image - units.mean) / units.sigma, inputs.kernel, inputs.fields

    colour = _is_colour(inputs, settings)
    own_maps = job.network is not None if fields is None else fields.p.shape[1] > 1
    apart = channels > 1 and (own_maps or settings.channels == "separate")
    rotate = apart and colour and (seen is None or seen.shape[1] == 1) and settings.noise == "gaussian"
    level = units
    if apart:
        image = _fold(ops.to_opponent(image) if rotate else image, batch, channels)
        kernel = None if kernel is None else _fold(kernel, batch, channels)
        seen = None if seen is None else _fold(seen, batch, channels)
        fields = None if fields is None else fields.each(lambda field: _fold(field, batch, channels))
        level = Units(*(_fold(value, batch, channels) for value in units))

    observation = Observation(
        image=image.contiguous(),
        kernel=kernel,
        seen=seen,
        periodic=settings.boundary == "periodic",
        colour=colour and not apart,
        noise=settings.noise,
        black=(settings.offset - level.mean) / level.sigma,
        span=level.span / level.sigma,
    )
    mu = None if settings.mu is None else settings.mu * _mu_unit(level, settings)
    plan = _plan(job, _source(job, fields, observation, level.sigma), mu, rotate)
    problem, outcome, calibration = run(observation, plan, None if shared is None else shared.calibration)

    image = problem.image(outcome.state.u).reshape(batch, channels, *problem.grid.shape)
    image = (ops.from_opponent(image) if rotate else image) * units.sigma + units.mean
    image = image.clamp_min(settings.offset) if settings.noise == "poisson" else image
    return Run(image[..., :height, :width].contiguous(), image, outcome, Shared(units, calibration))


def report(result: Run, settings: Settings, image: Tensor) -> Restoration:
    """Express a run's maps and figures in the image's units."""
    outcome, units = result.outcome, result.shared.units
    batch, _, height, width = result.image.shape

    def unfold(field: Tensor) -> Tensor:
        on_grid = field.expand_as(outcome.state.u[:, :1])
        return on_grid[..., :height, :width].reshape(batch, -1, height, width).contiguous()

    def by_item(values: Tensor, unit: Tensor | float = 1.0) -> Tensor:
        return (values.unflatten(-1, (batch, -1)) * unit).squeeze(-1)

    curvature = outcome.strength.log_unit.exp().view(batch, -1)
    mu_unit = curvature / _mu_unit(units, settings).flatten(1)
    scales = {"objective": curvature, "mu": mu_unit}
    columns = zip(Progress._fields, zip(*outcome.history, strict=True), strict=True)
    return Restoration(
        image=image,
        maps=outcome.proposal.fields.each(unfold).in_unit(1 / units.sigma).as_maps(),
        sigma=units.sigma.flatten(),
        mu=by_item(outcome.state.mu.flatten(), mu_unit),
        iterations=outcome.iterations,
        converged=outcome.converged,
        history={name: by_item(torch.stack(rows), scales.get(name, 1.0)) for name, rows in columns},
    )
