"""Choose the weight of the pilot, which minimises ``smoothing |D u|^2 + |A u - g|^2`` for noise of unit variance."""

import math

import torch
from torch import Tensor

from .._execution import native_loops
from .._plan import Plan
from .._tensor_ops import (
    from_opponent,
    laplacian_symbol,
    multiplicity,
    shepard_fill,
    spectral_mean,
    squared_magnitude,
    to_opponent,
    weighted_mean,
)
from ..operators._fourier_system import Grid
from ..operators._iterative_system import IterativeSystem
from .problem import Pilot
from .statistics import GlobalStatistics

_LOWEST_LOG_SMOOTHING, _SPACING, _CANDIDATES = -17.0, 1.0, 23
FIRST_FILL = 8.0  # times SURE's first choice, which is too small
LEAST_GAIN, LEAST_OPERATOR_GAIN = 0.05, 0.2
FIRST_SMOOTHING, LARGEST_SMOOTHING = 0.1, 1e3  # for a general operator
EVIDENCE_ROUNDS, EVIDENCE_STEPS = 4, 10
STOPPED = 1e-5  # |K|^2 under which no scene shows


def hat_matrix(power: Tensor, laplacian: Tensor, smoothing: Tensor) -> Tensor:
    """The filter that takes g to the pilot's ``K u``."""
    return power / (power + smoothing * laplacian)


def sure_smoothing(periodogram: Tensor, power: Tensor, laplacian: Tensor, grid: Grid) -> Tensor:
    """The weight that minimises Stein's unbiased risk estimate: one for each channel of a colour image."""
    # What lies where the blur leaves nothing is noise, whatever the level was thought to be.
    stopped = (STOPPED / (power + STOPPED)).square()
    floor = spectral_mean(stopped * periodogram, grid.shape) / (spectral_mean(stopped, grid.shape) + 0.03)
    periodogram = periodogram / floor.clamp_min(1)
    weights = multiplicity(grid.shape, power) / math.prod(grid.shape)
    axes = tuple(range(2, periodogram.dim()))
    weighted, passing = weights * periodogram, power / (laplacian + 1e-12)

    def risk(index: Tensor | int) -> Tensor:
        smoothing = math.e ** (_LOWEST_LOG_SMOOTHING + _SPACING * index)
        rejected = smoothing / (passing + smoothing)
        terms = (rejected * torch.addcmul(-2 * weights, rejected, weighted)).sum(axes, keepdim=True)
        return terms if grid.colour else terms.mean(1, keepdim=True)

    with torch.no_grad():
        risks = torch.stack([risk(index) for index in range(_CANDIDATES)])
        best = risks.argmin(0).clamp(1, _CANDIDATES - 2).to(risks.dtype)
    # The vertex of the parabola through three candidates is continuous and differentiable in the data.
    left, middle, right = risk(best - 1), risk(best), risk(best + 1)
    curvature = torch.maximum(left - 2 * middle + right, (left - right).abs() / 2).clamp_min(1e-12)
    return (_LOWEST_LOG_SMOOTHING + _SPACING * (best + (left - right) / (2 * curvature))).exp()


def fill_missing(
    image: Tensor, mask: Tensor, hat: Tensor, grid: Grid, steps: Tensor | int, observed: Tensor | None = None
) -> Tensor:
    """Give missing pixels the values that the pilot predicts for them, so that they do not disturb it.

    These values minimise ``g' (I - hat) g``; conjugate gradients start from those in ``image``. With ``observed``, the
    mask may hold weights under one, and ``mask / (1 - mask) (g - observed)^2`` is added: the weighted pilot follows.
    A number of ``steps`` for each item waits for the device.
    """
    if grid.colour and mask.shape[1] == 1:  # then the opponent channels are independent problems
        image, observed = to_opponent(image), None if observed is None else to_opponent(observed)
        return from_opponent(fill_missing(image, mask, hat, grid._replace(colour=False), steps, observed))
    missing, rejection = 1 - mask, torch.complex(1 - hat, torch.zeros_like(hat))

    def rejected(values: Tensor) -> Tensor:
        return grid.inverse(rejection * grid.transform(values))

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(tuple(range(1 if grid.colour else 2, first.dim())), keepdim=True)

    pull = 0 if observed is None else mask / (missing + 1e-6) * (observed - image)
    direction = residual = pull - rejected(image)
    size = dot(residual, missing * residual)  # ``missing`` is the preconditioner
    negligible = 1e-10 * size + 1e-15  # once converged, steps fade out and never divide zero by zero
    move, native = (
        missing * direction,
        None if grid.colour or observed is not None else native_loops(image, residual, mask),
    )
    if native:
        image, move, residual = (each.clone(memory_format=torch.contiguous_format) for each in (image, move, residual))
    for index in range(steps if isinstance(steps, int) else int(steps.max())):
        response = rejected(move) if observed is None else rejected(move).addcmul(mask, direction)
        step = (index < steps) * size / (dot(move, response).abs() + negligible)
        if native:
            size = native.fill_step(image, move, residual, response, missing, step, size + negligible)
            continue
        image, residual = image.addcmul(step, move), residual.addcmul(step, response, value=-1)
        size, previous = dot(residual, missing * residual), size
        direction = residual.addcmul(size / (previous + negligible), direction)
        move = missing * direction
    return image


def _equalised(smoothings: Tensor, least_gain: float) -> tuple[Tensor, Tensor]:
    """The smallest of the channels' weights, and the gain by which it becomes the right one for each."""
    smoothing = smoothings.amin(1, keepdim=True)
    return smoothing, (smoothing / smoothings).sqrt().clamp_min(least_gain)


def fit_blur_pilot(
    image: Tensor,
    mask: Tensor | None,
    transfer: Tensor,
    grid: Grid,
    plan: Plan,
    statistics: GlobalStatistics,
    is_weighted: bool = False,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The image with its missing pixels filled, the pilot's weight, each channel's gain, and the hat matrix."""
    power, laplacian = squared_magnitude(transfer), laplacian_symbol(grid.shape, image)
    noise_multiplier = plan.layout.spread(plan.noise_multiplier, plan.noise_multiplier.shape[0])

    def by_sure(image: Tensor) -> Tensor:
        # SURE must be told the true level: with a lower one it would fit the noise.
        variance = (1.0 if mask is None else weighted_mean(mask, None)) / noise_multiplier**2
        periodogram = squared_magnitude(grid.transform(image)) / variance
        return sure_smoothing(periodogram, power, laplacian, grid) * noise_multiplier**2

    def steps(smoothing: Tensor) -> Tensor | int:
        if plan.effort.fill_steps:
            return plan.effort.fill_steps
        # The less noise, the more a seam matters. The channels of a picture share a count, but a batch does not.
        least = plan.layout.gather(smoothing.detach()).amin(1, keepdim=True)
        return plan.layout.spread((4 * least**-0.3).clamp(8, 32).round(), least.shape[0])

    observed = image if is_weighted else None
    if mask is not None:
        # SURE takes the seams of a crude fill for fine detail, so choose and fill in turn.
        image = shepard_fill(image, mask)
        known = statistics.get("pilot_weights")
        if known is None or plan.effort.fill_steps:  # a tile knows its weight, and its halo is thrown away
            rough = by_sure(image) if known is None else known
            image = fill_missing(
                image, mask, hat_matrix(power, laplacian, FIRST_FILL * rough), grid, steps(rough), observed
            )
    smoothings = statistics.once("pilot_weights", lambda: by_sure(image))

    smoothing, gains = _equalised(smoothings, LEAST_GAIN)
    hat = hat_matrix(power * gains.square(), laplacian, smoothing)
    image = image if mask is None else fill_missing(image, mask, hat, grid, steps(smoothing), observed)
    return image, smoothing, gains, hat


def degrees_of_freedom(system: IterativeSystem, smoothing: Tensor) -> Tensor:
    """The share of each channel's pixels that the data determine, as far as the operator is a convolution."""
    hat = system.diagonal / (system.power + smoothing * system.laplacian)
    return spectral_mean(hat, (system.matrix.shape[2], system.matrix.shape[3])).clamp_min(1e-6)


def fit_operator_pilot(
    system: IterativeSystem, known: Tensor | None, equalise: bool
) -> tuple[IterativeSystem, Pilot, Tensor]:
    """The system with its channels' gains, the pilot, and its degrees of freedom as (B, 1).

    SURE would need a solve for each candidate. MacKay's (1992) update for the evidence needs only the last image.
    """
    start = system.observed.new_zeros(system.matrix.shape), -system.observed
    smoothings = torch.full_like(system.scale[..., None, None], FIRST_SMOOTHING) if known is None else known
    for index in range(EVIDENCE_ROUNDS):
        if index and known is None:
            energy = torch.stack(system.differences(start[0])).square().sum(0).mean((2, 3), keepdim=True)
            ratio = torch.stack([energy, degrees_of_freedom(system, smoothings)])
            energy, freedom = ratio if system.colour else ratio.mean(2, keepdim=True)
            smoothings = (energy / freedom + 1 / LARGEST_SMOOTHING).reciprocal()
        start = system.smooth(start, smoothings, 0, 0, EVIDENCE_STEPS)
    freedom = degrees_of_freedom(system, smoothings).sum((1, 2)) * math.prod(system.matrix.shape[2:])
    smoothing, gains = _equalised(smoothings, LEAST_OPERATOR_GAIN if equalise else 1.0)
    return system._replace(gains=gains), Pilot(start[0] / gains, start[1], smoothing), freedom
