"""A blurred or noisy picture as a problem: whitened, laid on the FFT grid, and with its pilot."""

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._noise.data_terms import HUBER_THRESHOLD, Gaussian, Huber, Poisson, Weighted
from .._noise.estimate import Noise
from .._observation import Observation
from .._plan import Plan
from .._settings import Settings
from ..operators._fourier_system import FourierSystem, Grid, with_margin
from .discrepancy import blur_radius
from .pilot import fit_blur_pilot
from .problem import Pilot, Problem
from .statistics import GlobalStatistics


def blur_problem(
    observation: Observation, noise: Noise, settings: Settings, plan: Plan, statistics: GlobalStatistics
) -> Problem:
    layout, extent = plan.layout, (observation.image.shape[2], observation.image.shape[3])

    def spread(tensor: Tensor) -> Tensor:
        return layout.spread(tensor, observation.image.shape[0])

    def spread_weights(weights: Tensor) -> Tensor:
        return spread(weights.mean(1, keepdim=True) if layout.opponent_items else weights)

    image, mask = layout.to_items(noise.whiten(observation.image)), observation.trust()
    kernel = image.new_ones(1, 1, 1, 1) if observation.kernel is None else spread(observation.kernel)
    mask = None if mask is None else spread_weights(mask)
    image, mask = with_margin(image, kernel, mask, settings.periodic, plan.effort.grid_multiple)
    grid = Grid((image.shape[2], image.shape[3]), plan.colour and not layout.per_channel)
    transfer = ops.transfer_function(kernel, grid.shape)
    observed, is_weighted = image, observation.precision is not None
    image, smoothing, gains, hat = fit_blur_pilot(image, mask, transfer, grid, plan, statistics, is_weighted)
    system = FourierSystem.of(image, grid, extent, transfer, gains, mask is None and settings.noise == "gaussian")
    pilot = system.image_and_residual(system.spectrum * (system.transfer.conj() * system.quadratic_filter(smoothing)))

    # A stated objective refers to the given sigma, even if the level has been raised above it.
    unit = noise.unit(layout.per_channel)
    sigma = (plan.noise_multiplier * noise.sigma / unit).clamp(1e-3, 1)
    sigma = spread(sigma if settings.states_objective else torch.ones_like(unit))
    tau = settings.preset.tau if settings.tau is None else settings.tau * sigma.flatten(1)
    mu_unit = spread((unit / noise.sigma if settings.noise == "poisson" else unit).square())

    flat_mask = None if mask is None else mask.expand_as(image).flatten(1)
    data = Huber(flat_mask, HUBER_THRESHOLD * sigma.flatten(1)) if plan.law == "impulse" else Gaussian(flat_mask)
    if plan.law == "poisson":
        assert noise.black_level is not None
        level = spread((noise.mean[:, :1] - noise.black_level) / unit)
        data = Poisson(flat_mask, (image + level).clamp_min(0).flatten(1), level.flatten(1))
    problem = Problem(
        system=system,
        pilot=Pilot(*pilot, smoothing),
        data=data,
        mu=None if plan.mu is None else spread(plan.mu) * mu_unit,
        radius=blur_radius(
            system.spectrum, mask, hat, grid, tau, spread(noise.measured), spread(plan.noise_multiplier)
        ),
        least_smoothing=float(observation.inpainting and settings.mu is None),
        noise=noise,
        layout=layout,
        unit=spread(unit),
        mu_unit=mu_unit,
        span=spread(noise.span / unit),
        mask=mask,
        local=None if noise.local is None else system.extend(spread(noise.local)),
        inpainting=observation.inpainting,
    )
    if observation.precision is None:
        return problem
    shown = observation.precision if observation.mask is None else observation.precision * observation.mask
    return _weighted(problem, observed, ops.grow(spread_weights(shown), grid.shape), tau)


def _weighted(problem: Problem, observed: Tensor, precision: Tensor, tau: Tensor | float | None) -> Problem:
    """The pilot was fitted to data that had been moved towards it. The iterations get the true data and weights."""
    system, pilot, trust = problem.system, problem.pilot, problem.mask
    assert trust is not None
    trust, weights, g = (each.expand_as(observed).flatten(1) for each in (trust, precision, observed))
    g = torch.where(weights > 0, g, system.observed)
    residual = pilot.residual + system.observed - g
    # The radius has counted each pixel only as far as it is trusted.
    counted = trust * (pilot.residual.square() if tau is None else weights * residual.square())
    uncounted = (weights * residual.square() - counted).sum(1, keepdim=True)
    if problem.local is not None:  # the network's maps allow for that much
        weights = weights * problem.local.expand_as(observed).flatten(1)
    return problem._replace(
        system=system._replace(observed=g),
        pilot=pilot._replace(residual=residual),
        data=Weighted(weights),
        radius=ops.safe_sqrt(problem.radius.square() + uncounted * (1 if tau is None else tau**2)),
        mask=trust.view_as(observed)[:, :1] if problem.local is None else weights.view_as(observed).clamp_max(1),
    )
