"""Deblur a large photograph whose chrominances hold no fine detail, as in most JPEGs, at two sizes.

The luminance is restored as a grey picture. The chrominances come from restoring the colour picture at half its size,
and are enlarged along the luminance's edges by a guided filter (He, Sun and Tang, 2013).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks.findings import Outcome
from .._common import ops
from .._maps.estimators import Predicted
from .._noise.sensor import SAMPLE_SIDE, SAMPLES_A_SIDE
from .._noise.whitening import Noise
from .._problem.observation import Observation
from .._problem.solver import Solver
from .progress import Meter
from .tiling import run_tiled, tile_counts

EMPTY = 0.95, 0.8  # a chrominance has no fine detail if this share of it lies under so many times the noise
FLAT = 0.13  # of the contrast: a smaller change of the luminance tells nothing about the colour
TOWARDS_WHITE = 0.25  # told all of a correlated noise, the network smooths a grey picture more than a colour one
LOBES = 3  # of the Lanczos filter that halves the kernel


def has_coarse_chrominances(solver: Solver, observation: Observation, noise: Noise) -> bool:
    """Whether ``run_at_two_sizes`` serves the call, and halving the chrominances would lose nothing."""
    given = observation.sigma, observation.photons, observation.maps, observation.init, *observation.bounds[:2]
    is_plain = all(each is None for each in given) and not observation.strength.has_explicit_mu_or_tau
    law, blur = solver.settings.noise, observation.operator
    is_plain = is_plain and law._is_quadratic and law._is_built_in and blur.kernel is not None and not blur.periodic
    if not (is_plain and observation.strength.are_alike and isinstance(solver.estimator, Predicted) and noise.opponent):
        return False
    if (noise.scales != noise.scales[:, :1]).any():  # then the luminance is not the mean of the channels
        return False
    sample = ops.to_opponent(noise.whiten(ops.sample(observation.y.detach(), SAMPLE_SIDE, SAMPLES_A_SIDE)))
    finest = ops.cross_difference(sample[:, 1:]).abs() / 2
    return bool((ops.quantiles(finest, EMPTY[0])[0] < EMPTY[1]).all())


def _halved_kernel(kernel: Tensor) -> Tensor:
    def resampling(size: int) -> Tensor:
        fine, reach = torch.arange(size, dtype=kernel.dtype, device=kernel.device) - size // 2, size // 4 + 1
        distance = torch.arange(-reach, reach + 1, device=kernel.device)[:, None] - fine / 2
        return distance.sinc() * (distance / LOBES).sinc() * (distance.abs() < LOBES)

    halved = resampling(kernel.shape[2]) @ kernel @ resampling(kernel.shape[3]).T
    return halved / halved.sum((2, 3), keepdim=True)


def _at_half_size(observation: Observation) -> Observation:
    kernel, shown, y = observation.operator.kernel, observation.weights(), ops.halved(observation.y)
    assert kernel is not None
    small = observation.with_operator(kernel=_halved_kernel(kernel)).with_data(y)
    if shown is None:
        return small
    shown = ops.halved(shown)
    return small._replace(y=y / shown.clamp_min(0.25), mask=shown > 0)


def _in_colour(luminance: Tensor, half: Tensor, contrast: Tensor) -> Tensor:
    """The (B, 1, H, W) luminance with the chrominances of a picture of half its size."""

    def enlarged(plane: Tensor) -> Tensor:
        return F.interpolate(plane, scale_factor=2.0, mode="bicubic")[..., : luminance.shape[2], : luminance.shape[3]]

    coarse, result = ops.halved(luminance), luminance.repeat(1, 3, 1, 1)
    detail, mean = luminance - enlarged(coarse), ops.box_mean(coarse, 1)
    coarse, mean = (each - coarse.mean((2, 3), keepdim=True) for each in (coarse, mean))  # against cancellation
    variance = ops.box_mean(coarse.square(), 1) - mean.square() + (FLAT * contrast).square()
    for channel, colour in enumerate((half - half.mean(1, keepdim=True)).split(1, dim=1)):
        slope = (ops.box_mean(colour * coarse, 1) - ops.box_mean(colour, 1) * mean) / variance
        result[:, channel : channel + 1] += enlarged(colour).addcmul(enlarged(slope), detail)
    return result


def run_at_two_sizes(solver: Solver, observation: Observation, noise: Noise, meter: Meter) -> Outcome:
    """Restore a batch of colour pictures, whose noise has been measured. Its indicators are the luminance's."""
    small = _at_half_size(observation)
    half = run_tiled(
        solver, small, small.operator.measure_noise(small, solver), tile_counts(small, None), meter.part(0, 3)
    )
    del small
    grey = observation._replace(y=observation.y.mean(1, keepdim=True), sensor=None)
    # The colour picture tells the luminance's noise better than the grey one does.
    grey_noise = noise._replace(
        mean=noise.mean.mean(1, keepdim=True),
        scales=noise.scales[:, :1] / 3**0.5,
        levels=noise.levels[:, :1] / noise.excess[:, :1] ** TOWARDS_WHITE,
        excess=noise.excess[:, :1],
        opponent=False,
    )
    whole = run_tiled(solver, grey, grey_noise, tile_counts(grey, None), meter.part(1, 3, 2))
    del grey
    image = _in_colour(whole.image, half.image, noise.scales[:, :1])
    return Outcome(image, noise, whole.indicators, whole.converged and half.converged)
