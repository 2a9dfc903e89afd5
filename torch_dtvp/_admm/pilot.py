"""Choose the weight of the pilot, which minimises ``smoothing |D u|^2 + |A u - y|^2`` for noise of unit variance."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._common import ops
from .._common.execution import recomputed
from .linear_system import DITHER, Estimate, Grid, LinearSystem, dot, local_levels
from .operator_system import OperatorSystem
from .problem import Pilot

_LOWEST_LOG_SMOOTHING, _SPACING, _CANDIDATES = -17.0, 1.0, 23
MOST_TERMS = 400_000  # of SURE's sums for one item, that are held at a time
FILL_STEPS = 12  # of conjugate gradients for missing pixels, where their number may not follow the noise
FIRST_FILL = 8.0  # times SURE's first choice, which the seams of a crude fill make too small
LEAST_OPERATOR_GAIN = 0.2
FIRST_SMOOTHING, LARGEST_SMOOTHING = 0.1, 1e3  # for a general operator
EVIDENCE_ROUNDS = 4
WEIGHTED_STEPS = 10


def hat_matrix(power: Tensor, laplacian: Tensor, smoothing: Tensor) -> Tensor:
    """The filter that takes y to the pilot's ``A u``."""
    return power / (power + smoothing * laplacian)


def sure_smoothing(periodogram: Tensor, power: Tensor, laplacian: Tensor, grid: Grid) -> Tensor:
    """The weight that minimises Stein's unbiased risk estimate: one for each channel of a colour image."""
    # What lies where the blur leaves nothing is noise, whatever the level was thought to be.
    stopped = ops.stopband(power, ops.ERASED).square()
    floor = ops.spectral_mean(stopped * periodogram, grid.shape) / (ops.spectral_mean(stopped, grid.shape) + 0.03)
    periodogram = periodogram / floor.clamp_min(1)
    weights, axes = ops.multiplicity(grid.shape, power) / math.prod(grid.shape), tuple(range(-len(grid.shape), 0))
    weighted = weights * periodogram
    passing, indices = power / (laplacian + 1e-12), torch.arange(_CANDIDATES, dtype=power.dtype, device=power.device)

    def risks(indices: Tensor) -> Tensor:
        smoothings = (_LOWEST_LOG_SMOOTHING + _SPACING * indices).exp()
        rejected = smoothings / (passing + smoothings)
        terms = (rejected * torch.addcmul(-2 * weights, rejected, weighted)).sum(axes, keepdim=True)
        return terms if grid.colour else terms.mean(2, keepdim=True)

    indices = indices.view(-1, *[1] * weighted.dim())
    with torch.no_grad():
        found = torch.cat([risks(part) for part in indices.split(max(1, MOST_TERMS // weighted[0].numel()))])
        best = found.argmin(0).clamp(1, _CANDIDATES - 2).to(power.dtype)
    # The vertex of the parabola through three candidates is continuous and differentiable in the data.
    left, middle, right = recomputed(risks)(best + (indices[:3] - 1))
    curvature = torch.maximum(left - 2 * middle + right, (left - right).abs() / 2).clamp_min(1e-12)
    return (_LOWEST_LOG_SMOOTHING + _SPACING * (best + (left - right) / (2 * curvature))).exp()


def fill_missing(
    image: Tensor, mask: Tensor, hat: Tensor, grid: Grid, steps: Tensor | int, observed: Tensor | None = None
) -> Tensor:
    """Give missing pixels the values that the pilot predicts for them, so that they do not disturb it.

    These values minimise ``y' (I - hat) y``; conjugate gradients start from those in ``image``. With ``observed``, the
    mask may hold weights under one, and ``mask / (1 - mask) (y - observed)^2`` is added: the weighted pilot follows.
    A number of ``steps`` for each item waits for the device.
    """
    if grid.colour and mask.shape[1] == 1:  # then the opponent channels are independent problems
        image, observed = ops.to_opponent(image), None if observed is None else ops.to_opponent(observed)
        return ops.from_opponent(fill_missing(image, mask, hat, grid._replace(colour=False), steps, observed))
    missing, rejection = 1 - mask, torch.complex(1 - hat, torch.zeros_like(hat))

    def rejected(values: Tensor) -> Tensor:
        return grid.inverse(rejection * grid.transform(values))

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(tuple(range(1 if grid.colour else 2, first.dim())), keepdim=True)

    pull = None if observed is None else mask / (missing + 1e-6)
    residual = -rejected(image) if pull is None or observed is None else pull * (observed - image) - rejected(image)
    solver, scaling = ops.ConjugateGradients(dot), missing
    if grid.colour:  # dither the preconditioner, since a grey picture excites no chrominance
        scaling = missing * (1 + DITHER * ops.pseudo_random((3, 1, 1), 0, missing))
    for index in range(steps if isinstance(steps, int) else int(steps.max())):
        direction = solver.direction(residual, scaling * residual)
        response = rejected(direction) if pull is None else rejected(direction).addcmul(pull, direction)
        length = solver.step_length(dot(direction, response))
        length = length if isinstance(steps, int) else length * (index < steps)
        image, residual = image.addcmul(length, direction), residual.addcmul(length, response, value=-1)
    return image


def weighted_pilot(
    system: LinearSystem, start: Tensor, weights: Tensor, nearby: Tensor, smoothing: Tensor
) -> tuple[Estimate, Tensor]:
    """The pilot under a map of sigma, and at each pixel the share of the data that it reproduces.

    ``weights`` are (B, N). ``nearby`` is their local mean, from which the preconditioner takes its levels.
    """
    levels, windows = local_levels(nearby)
    weighted = replace(system, levels=(levels, windows), weights=weights)
    estimate = weighted.smooth(system.at(start), smoothing, torch.zeros_like(smoothing), 0, 0, WEIGHTED_STEPS)
    shares = ops.spectral_mean(hat_matrix(levels * system.power, system.laplacian, smoothing), system.grid.shape)
    return estimate, (windows.square() * shares.mean(2, keepdim=True)).sum(0)


def equalised(smoothings: Tensor, least_gain: float) -> tuple[Tensor, Tensor]:
    """The smallest of the channels' weights, and the gain by which it becomes the right one for each."""
    smoothing = smoothings.amin(1, keepdim=True)
    return smoothing, (smoothing / smoothings).sqrt().clamp_min(least_gain)


def _dof_fraction(system: OperatorSystem, smoothing: Tensor) -> Tensor:
    """The share of each channel's pixels that the data determine, as far as the operator is a convolution."""
    hat = system.diagonal / (system.raw_power + smoothing * system.laplacian)
    return ops.spectral_mean(hat, system.grid.shape).clamp_min(1e-6)


def evidence_weights(system: OperatorSystem, u: Tensor, weights: Tensor) -> Tensor:
    """Better weights for the pilot, given the u that these gave in units of the noise.

    SURE would need a solve for each candidate. MacKay's (1992) update for the evidence needs only the last image.
    """
    energy = ops.weighted_mean(system.differences(u).square().sum(0), None, 2)
    both = torch.stack([energy, _dof_fraction(system, weights)])
    energy, share = both if system.grid.colour else both.mean(2, keepdim=True)
    return (energy / share + 1 / LARGEST_SMOOTHING).reciprocal()


def from_empty_ground(system: OperatorSystem, ground: Tensor) -> Estimate:
    """One step of steepest descent. What few measurements see, such as the corners of a truncated scan, stays low."""
    u, residual = system.at(ground)
    measured = system.forward(descent := -system.adjoint(residual))
    length = dot(descent, descent) / (dot(measured, measured).view_as(dot(u, u)) + 1e-30)
    return Estimate(u + length * descent, residual + length.flatten(1) * measured)


def fit_operator_pilot(
    system: OperatorSystem, start: Estimate | None, known: Tensor | None, equalise: bool, steps: int
) -> tuple[OperatorSystem, Pilot]:
    """The system with its channels' gains, and its pilot. With no ``start`` that begins at the best flat image."""
    found = start or Estimate(system.observed.new_zeros(system.matrix.shape), -system.observed)
    zero = torch.zeros_like(ops.weighted_mean(found.u, None))
    smoothings = zero + FIRST_SMOOTHING if known is None else known
    for index in range(EVIDENCE_ROUNDS):
        if index and known is None:
            smoothings = evidence_weights(system, found.u, smoothings)
        found = system.smooth(found, smoothings, zero, 0, 0, steps)
    smoothing, gains = equalised(smoothings, LEAST_OPERATOR_GAIN if equalise else 1.0)
    pilot = Pilot(
        found._replace(u=found.u / gains),
        smoothing,
        smoothings,
        _dof_fraction(system, smoothings).mean(1, keepdim=True),
    )
    return replace(system, gains=gains, power=system.power * gains.square()), pilot
