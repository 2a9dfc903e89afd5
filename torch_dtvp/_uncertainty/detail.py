"""The error of a result's detail: samples of the posterior, under a prior that is wide where the result has some."""

from dataclasses import replace

import torch
from torch import Tensor

from .._admm.linear_system import Estimate, LinearSystem, local_levels
from .._common import ops
from .sampler import REACH, Sampler

STRAIGHT_EDGE = 0.2  # of its energy counts, since the method smooths along it
UNSEEN_DETAIL = 0.4  # of the typical energy of the gradients: an area that comes out flat may have lost so much
HOLE_SHARE = 2.0  # a hole gets so many times the energy within reach
LEAST_RESPONSE = 0.03  # of the data in a hole, which its rim still informs
FINEST = 4.0  # the value of D'D at which the spectrum of a scene's gradients has fallen to half
LOG_VARIANCES = -16.0, 14.0, 16  # of the scene's gradients, in units of the noise: the first, the last, how many
TOLERANCE = 3e-4


def _coherence(gradients: Tensor) -> Tensor:
    """From the structure tensor: one along a straight edge, and zero where the gradients have no direction."""
    dims = len(gradients)
    squares = [ops.nearby_mean(part.square()) for part in gradients]
    total = sum(squares, torch.finfo(gradients.dtype).eps)
    mixed = [ops.nearby_mean(gradients[i] * gradients[j]) for i in range(dims) for j in range(i)]
    norm = sum(((each / total).square() for each in squares + 2 * mixed), torch.zeros_like(gradients[0]))
    return ((dims * norm - 1) / (dims - 1)).clamp(0, 1)


def _gradient_energy(sampler: Sampler, seen: Tensor) -> Tensor:
    """Around each pixel of the result. ``seen`` is one where the data are as good as usual, and zero in a hole."""
    ahead = sampler.system.differences(sampler.u)
    behind = torch.stack([part.roll(1, -1 - index) for index, part in enumerate(ahead)])
    energy = ops.nearby_mean((ahead.square() + behind.square()).sum(0) / 2)
    around = sampler.filtered(energy, sampler.gaussian(REACH)).clamp_min(0)
    straight = seen * _coherence(ahead + behind).square() if sampler.is_blur else 0  # a scan may miss a whole direction
    energy = energy * (1 - (1 - STRAIGHT_EDGE) * straight) + HOLE_SHARE * (1 - seen).square() * around + 1e-9
    return energy + UNSEEN_DETAIL * sampler.mean(energy.log()).exp()


def _scene_variance(system: LinearSystem, energy: Tensor) -> Tensor:
    """The variance of a stationary scene's gradients, of which the nearest convolution would restore that energy."""
    logarithms = torch.linspace(*LOG_VARIANCES, dtype=energy.dtype, device=energy.device)
    grid, power, laplacian = system.grid, system.power * (system.laplacian > 0), system.laplacian + 1e-12
    spectrum = 1 / (FINEST + laplacian)
    passed = power * spectrum / ops.spectral_mean(spectrum, grid.shape)
    restored = [ops.spectral_mean(c * passed / (power + laplacian / c), grid.shape) for c in logarithms.exp()]
    known = (torch.cat(restored, 2).flatten(2) + 1e-30).log().expand(*energy.shape[:2], -1)
    return ops.interpolated(energy.log(), known, logarithms.expand_as(known)).exp()


def fit_prior(sampler: Sampler, response: Tensor) -> tuple[Tensor, Tensor]:
    """The precision of the scene's gradients at each pixel, and their variance over that of the noise there."""
    usual = sampler.mean(response)
    response = torch.maximum(response, LEAST_RESPONSE * usual)
    signal = _scene_variance(sampler.system, response * _gradient_energy(sampler, (response / usual).clamp_max(1)))
    return response / signal, signal


def errors_of_detail(sampler: Sampler, precision: Tensor, signal: Tensor) -> list[Tensor]:
    """Under a prior of independent gradients."""
    system, u = sampler.system, sampler.u

    def quadratic(error: Tensor) -> Tensor:
        return system.differences_adjoint(precision * system.differences(error))

    # Locally the matrix is ``precision (signal A'A + D'D)``.
    levels, windows = local_levels(signal)
    scaled = replace(system, levels=(levels, windows * precision.rsqrt()))
    zero, errors = Estimate(torch.zeros_like(u), torch.zeros_like(system.observed)), []
    steps = sampler.steps // 2  # detail converges sooner than shapes do
    for seed in sampler.seeds:
        of_prior = sampler.white(40 + seed, (u.dim() - 2, *u.shape[1:])).movedim(1, 0)
        noises = system.differences_adjoint(precision.sqrt() * of_prior), sampler.data_noise(30 + seed)
        errors.append(scaled.minimise(zero, quadratic, system.laplacian + 1e-3, *noises, steps, TOLERANCE).u)
    return errors
