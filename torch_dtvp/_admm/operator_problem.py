"""The measurements of a general operator as a problem: free of its scale and of their unit, and with a pilot."""

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._noise.data_terms import Gaussian, Poisson
from .._noise.estimate import Noise
from .._observation import Measurements
from .._plan import Plan
from .._settings import Settings
from ..operators._iterative_system import IterativeSystem
from .discrepancy import operator_radius
from .pilot import fit_operator_pilot
from .problem import Problem
from .statistics import GlobalStatistics

LEAST_SMOOTHING = 0.1
LEAST_NOISE = 0.01  # relative to the data. With less, a few steps of conjugate gradients cannot keep ADMM stable
GUESSED_NOISE = 0.03  # relative to the data. With mu given and no sigma, it only scales the pilot and the betas


def _flat_image(system: IterativeSystem) -> Tensor:
    """The level of each channel that explains most of the data, (B, C, 1, 1). The regulariser is blind to it."""
    ones = system.observed.new_ones(system.matrix.shape)
    explained, response = (
        system.adjoint(each).mean((2, 3), keepdim=True) for each in (system.observed, system.forward(ones))
    )
    return explained * response / (response.square() + 1e-6)  # an operator may be blind to it too


def operator_problem(data: Measurements, settings: Settings, plan: Plan, statistics: GlobalStatistics) -> Problem:
    system = IterativeSystem.of(data.matrix, data.values, data.mask, plan.colour, settings.periodic)
    count, values = system.mask.sum(1, keepdim=True), data.values * system.mask

    def root_mean_square(rows: Tensor) -> Tensor:
        largest = rows.detach().abs().amax(1, keepdim=True) + 1e-30
        return largest * ops.safe_sqrt((rows / largest).square().sum(1, keepdim=True) / count.clamp_min(1))

    flat = _flat_image(system).expand(data.matrix.shape)
    centred = values - system.forward(flat)
    contrast = root_mean_square(centred) + 1e-4 * root_mean_square(values) + 1e-25
    sigma = GUESSED_NOISE * contrast if data.sigma is None else data.sigma.flatten(1)
    if settings.noise == "poisson":
        counts = (values - settings.offset + (settings.read_noise or 0) ** 2 / settings.gain) * system.mask
        mean_count = (counts.sum(1, keepdim=True) / count.clamp_min(1)).clamp_min(1e-3 * settings.gain)
        sigma = (settings.gain * mean_count).sqrt()
    noise_multiplier = plan.noise_multiplier.flatten(1)
    level = noise_multiplier * torch.maximum(sigma, LEAST_NOISE * contrast)
    system, mean = system._replace(observed=centred / level), system.to_channels(flat)[..., :1, :1]
    # The network meets each channel at the noise's own level.
    system, pilot, freedom = fit_operator_pilot(system, statistics.get("pilot_weights"), plan.estimator != "network")

    tau: Tensor | float | None = settings.preset.tau
    if settings.tau is not None:  # it refers to the given sigma, even if the level has been raised above that
        tau = settings.tau * (noise_multiplier * sigma / level).clamp_min(1e-3)
    mu_unit = (level / sigma if settings.noise == "poisson" else level).square()[..., None, None]
    unit, scale = (level * system.scale)[..., None, None], system.scale[..., None, None]
    span = (pilot.u.amax((1, 2, 3), keepdim=True) - pilot.u.amin((1, 2, 3), keepdim=True)).clamp_min(1)
    return Problem(
        system=system,
        pilot=pilot,
        data=Poisson(None, counts.clamp_min(0) / level, mean_count / level)
        if plan.law == "poisson"
        else Gaussian(None),
        mu=None if plan.mu is None else plan.mu * mu_unit,
        radius=operator_radius(pilot.residual, count, freedom, tau, noise_multiplier),
        least_smoothing=LEAST_SMOOTHING,
        noise=Noise.white(mean * scale, unit, sigma[..., None, None], span * unit),
        layout=plan.layout,
        unit=unit,
        mu_unit=mu_unit,
        span=span,
    )
