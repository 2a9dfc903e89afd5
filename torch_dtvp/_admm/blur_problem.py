"""A blurred or noisy picture as a problem: whitened, laid on the FFT grid, and with its pilot."""

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._noise.data_terms import HUBER_THRESHOLD, Gaussian, Huber, Poisson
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
        return layout.spread(tensor, len(observation.image))

    image, mask = layout.to_items(noise.whiten(observation.image)), observation.weights()
    kernel = image.new_ones(1, 1, 1, 1) if observation.kernel is None else spread(observation.kernel)
    mask = None if mask is None else spread(mask)
    image, mask = with_margin(image, kernel, mask, settings.periodic, plan.effort.grid_multiple)
    grid = Grid((image.shape[2], image.shape[3]), plan.colour and not layout.per_channel)
    transfer = ops.transfer_function(kernel, grid.shape)
    image, smoothing, gains, hat = fit_blur_pilot(image, mask, transfer, grid, plan, statistics)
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
    return Problem(
        system=system,
        pilot=Pilot(*pilot, smoothing),
        data=data,
        mu=None if settings.mu is None else settings.mu * mu_unit,
        radius=blur_radius(system.spectrum, mask, hat, grid, tau, spread(noise.measured), plan.noise_multiplier),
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
