"""Between checked input and the solver: normalise, arrange the channels, run, and undo both."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.fusion import keep_freed_memory
from .._ground.maps import Fields, Maps
from .._ground.prox import GLOBAL_SEARCH
from .._solver.impulses import find_impulses
from .._solver.loops import Progress, Stop
from .._solver.noise import Noise, mean_and_contrast, measure_noise
from .._solver.problem import Observation, Problem, grid_shape
from .._solver.rounds import Outcome, Plan, run
from .._solver.sources import Given, Source, total_variation
from .._solver.strength import Calibration
from .checks import Inputs
from .presets import PRESETS
from .settings import Settings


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

    noise: Noise
    calibration: Calibration | None


class Run(NamedTuple):
    image: Tensor
    on_grid: Tensor  # the image with the margin in which the solver extends it
    outcome: Outcome
    shared: Shared
    problem: Problem


def _is_colour(inputs: Inputs, settings: Settings) -> bool:
    # A change of colour basis commutes only with a blur that the channels share.
    one_blur = inputs.kernel is None or inputs.kernel.shape[1] == 1
    return settings.channels == "auto" and inputs.image.shape[1] == 3 and one_blur


def _fold(tensor: Tensor, batch: int, channels: int) -> Tensor:
    """Make each channel a batch item."""
    return tensor.expand(batch, channels, -1, -1).flatten(0, 1)[:, None]


def _mu_unit(noise: Noise, unit: Tensor, settings: Settings) -> Tensor:
    """The data term in the image's units, over that in units of the noise."""
    return (unit / noise.sigma if settings.noise == "poisson" else unit).square()


def usable_pixels(inputs: Inputs, settings: Settings) -> Tensor | None:
    """One where a pixel was observed and is no impulse, else zero. None if all count."""
    seen = None if inputs.seen is None else inputs.seen.to(inputs.image.dtype)
    if settings.noise != "impulse":
        return seen
    mean, contrast = (part.mean(1, keepdim=True) for part in mean_and_contrast(inputs.image, seen))
    sigma = None if inputs.sigma is None else inputs.sigma / contrast
    sound = (~find_impulses((inputs.image - mean) / contrast, seen, sigma)).to(inputs.image.dtype)
    return sound if seen is None else sound * seen


def _exaggeration(inputs: Inputs, settings: Settings) -> float:
    """The network must be told the true noise level, so its strength acts on the weights instead."""
    return 1.0 if settings.method == "learned" and inputs.fields is None else settings.strength**0.5


def measure(inputs: Inputs, seen: Tensor | None, settings: Settings) -> Noise:
    colour, sigma, counted = _is_colour(inputs, settings), inputs.sigma, settings.noise == "poisson"
    if counted:
        mean = ops.weighted_mean(inputs.image, seen).clamp_min(settings.offset + 1e-3 * settings.gain)
        sigma = (settings.gain * (mean - settings.offset)).sqrt()
    # Whoever states the objective means the channels as they are.
    stated = (settings.mu, settings.tau) != (None, None) or (inputs.fields is not None and not colour)
    periodic, one_level = settings.boundary == "periodic", stated or counted
    noise = measure_noise(
        inputs.image, inputs.kernel, sigma, seen, periodic=periodic, colour=colour, one_level=one_level
    )
    if settings.tau is not None:
        noise = noise._replace(measured=torch.zeros_like(noise.measured))
    noise = noise._replace(mean=mean) if counted else noise
    return noise._replace(levels=_exaggeration(inputs, settings) * noise.levels)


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


def _plan(job: Job, source: Source, mu: Tensor | None, tau_unit: Tensor, opponent_items: bool) -> Plan:
    settings, preset = job.settings, PRESETS[job.settings.method]
    fixed_maps = isinstance(source, Given)
    return Plan(
        source=source,
        rounds=1 if fixed_maps else settings.rounds,
        betas=job.betas,
        relaxation=preset.relaxation,
        tau=preset.tau if settings.tau is None else settings.tau * tau_unit.flatten(1),
        mu=mu,
        strength=settings.strength,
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
    noise = measure(inputs, seen, settings) if shared is None else shared.noise
    image, kernel, fields, local = noise.whiten(inputs.image), inputs.kernel, inputs.fields, noise.local

    colour = _is_colour(inputs, settings)
    own_maps = job.network is not None if fields is None else fields.p.shape[1] > 1
    apart = channels > 1 and (own_maps or settings.channels == "separate")
    rotate = apart and colour and (seen is None or seen.shape[1] == 1) and settings.noise == "gaussian"
    unit = noise.unit(apart)
    black = (settings.offset - noise.mean[:, :1]) / unit
    figures = [unit, black, noise.span / unit, noise.measured, _mu_unit(noise, unit, settings), noise.sigma / unit]
    if apart:
        image = _fold(ops.to_opponent(image) if rotate else image, batch, channels)
        kernel, seen, local = (None if part is None else _fold(part, batch, channels) for part in (kernel, seen, local))
        fields = None if fields is None else fields.each(lambda field: _fold(field, batch, channels))
        figures = [_fold(figure, batch, channels) for figure in figures]
    unit, black, span, measured, mu_unit, tau_unit = figures

    stated = (settings.mu, settings.tau) != (None, None)
    tau_unit = (_exaggeration(inputs, settings) * tau_unit).clamp(1e-3, 1) if stated else torch.ones_like(unit)
    observation = Observation(
        image=image.contiguous(),
        kernel=kernel,
        seen=seen,
        periodic=settings.boundary == "periodic",
        colour=colour and not apart,
        noise=settings.noise,
        black=black,
        span=span,
        local=local,
        measured=measured,
        sigma=tau_unit,
        strength=_exaggeration(inputs, settings),
    )
    mu = None if settings.mu is None else settings.mu * mu_unit
    plan = _plan(job, _source(job, fields, observation, unit), mu, tau_unit, rotate)
    problem, outcome, calibration = run(observation, plan, None if shared is None else shared.calibration)

    image = problem.image(outcome.state.u).reshape(batch, channels, *problem.grid.shape)
    image = noise.unwhiten(ops.from_opponent(image) if rotate else image)
    image = image.clamp_min(settings.offset) if settings.noise == "poisson" else image
    return Run(image[..., :height, :width].contiguous(), image, outcome, Shared(noise, calibration), problem)


def report(result: Run, settings: Settings, image: Tensor) -> Restoration:
    """Express a run's maps and figures in the image's units."""
    outcome, noise = result.outcome, result.shared.noise
    batch, _, height, width = result.image.shape

    def unfold(field: Tensor) -> Tensor:
        on_grid = field.expand_as(outcome.state.u[:, :1])
        return on_grid[..., :height, :width].reshape(batch, -1, height, width).contiguous()

    def by_item(values: Tensor, unit: Tensor | float = 1.0) -> Tensor:
        return (values.unflatten(-1, (batch, -1)) * unit).squeeze(-1)

    curvature = outcome.strength.log_unit.exp().view(batch, -1)
    unit = noise.unit(apart=curvature.shape[1] > 1)
    mu_unit = curvature / _mu_unit(noise, unit, settings).flatten(1)
    scales = {"objective": curvature, "mu": mu_unit}
    columns = zip(Progress._fields, zip(*outcome.history, strict=True), strict=True)
    return Restoration(
        image=image,
        maps=outcome.proposal.fields.each(unfold).in_unit(1 / unit).as_maps(),
        sigma=noise.sigma.flatten(),
        mu=by_item(outcome.state.mu.flatten(), mu_unit),
        iterations=outcome.iterations,
        converged=outcome.converged,
        history={name: by_item(torch.stack(rows), scales.get(name, 1.0)) for name, rows in columns},
    )
