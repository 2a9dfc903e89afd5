"""The pilot: the minimiser of ``smoothing |D u|^2 + |K u - g|^2``, for noise of unit variance."""

import math

import torch
from torch import Tensor

from .._ground.operators import (
    from_opponent,
    multiplicity,
    shepard_fill,
    spectral_mean,
    squared_magnitude,
    to_opponent,
    weighted_mean,
)
from .calibration import Calibration
from .grid import Grid

_LOWEST_LOG_SMOOTHING, _SPACING, _CANDIDATES = -17.0, 1.0, 23
FILL_ITERATIONS = 12
FIRST_FILL = 8.0  # times SURE's first choice, which is too small
LEAST_GAIN = 0.05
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
    weighted, passing = weights * periodogram, power / (laplacian + 1e-12)

    def risk(index: Tensor | int) -> Tensor:
        smoothing = math.e ** (_LOWEST_LOG_SMOOTHING + _SPACING * index)
        rejected = smoothing / (passing + smoothing)
        terms = (rejected * torch.addcmul(-2 * weights, rejected, weighted)).sum((2, 3), keepdim=True)
        return terms if grid.colour else terms.mean(1, keepdim=True)

    with torch.no_grad():
        risks = torch.stack([risk(index) for index in range(_CANDIDATES)])
        best = risks.argmin(0).clamp(1, _CANDIDATES - 2).to(risks.dtype)
    # The vertex of the parabola through three candidates is continuous and differentiable in the data.
    left, middle, right = risk(best - 1), risk(best), risk(best + 1)
    curvature = torch.maximum(left - 2 * middle + right, (left - right).abs() / 2).clamp_min(1e-12)
    return (_LOWEST_LOG_SMOOTHING + _SPACING * (best + (left - right) / (2 * curvature))).exp()


def fill_unseen(image: Tensor, seen: Tensor, hat: Tensor, grid: Grid, steps: int) -> Tensor:
    """Give unseen pixels the values that the pilot predicts for them, so that they do not disturb it.

    These values minimise ``g' (I - hat) g``; conjugate gradients start from those in ``image``.
    """
    if grid.colour and seen.shape[1] == 1:  # then the opponent channels are independent problems
        return from_opponent(fill_unseen(to_opponent(image), seen, hat, grid._replace(colour=False), steps))
    unseen, rejection = 1 - seen, torch.complex(1 - hat, torch.zeros_like(hat))

    def apply(values: Tensor) -> Tensor:
        return unseen * grid.synthesise(rejection * grid.analyse(values))

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2, 3) if grid.colour else (2, 3), keepdim=True)

    direction = residual = -apply(image)
    size = dot(residual, residual)
    negligible = 1e-10 * size + 1e-15  # once converged, steps fade out and never divide zero by zero
    for _ in range(steps):
        response = apply(direction)
        step = size / (dot(direction, response).abs() + negligible)
        image, residual = image.addcmul(step, direction), residual.addcmul(step, response, value=-1)
        size, previous = dot(residual, residual), size
        direction = residual.addcmul(size / (previous + negligible), direction)
    return image


def fit_pilot(
    image: Tensor,
    seen: Tensor | None,
    transfer: Tensor,
    laplacian: Tensor,
    grid: Grid,
    exaggeration: float,
    brisk: bool,
    calibration: Calibration,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The image with its unseen pixels filled, the pilot's weight, each channel's gain, and the hat matrix."""
    power = squared_magnitude(transfer)

    def by_sure(image: Tensor) -> Tensor:
        # SURE must be told the true level: with a lower one it would fit the noise.
        variance = (1.0 if seen is None else weighted_mean(seen, None)) / exaggeration**2
        periodogram = squared_magnitude(grid.analyse(image)) / variance
        return sure_smoothing(periodogram, power, laplacian, grid) * exaggeration**2

    def steps(smoothing: Tensor) -> int:
        # The less noise, the more a seam matters. Asking for it waits for the device.
        return round(min(max(4 * float(smoothing.detach().min()) ** -0.3, 8), 32)) if brisk else FILL_ITERATIONS

    if seen is not None:
        # SURE takes the seams of a crude fill for fine detail, so choose and fill in turn.
        image = shepard_fill(image, seen)
        known = calibration.get("pilot_weights")
        rough = by_sure(image) if known is None else known
        image = fill_unseen(image, seen, hat_matrix(power, laplacian, FIRST_FILL * rough), grid, steps(rough))
    smoothings = calibration.once("pilot_weights", lambda: by_sure(image))

    # Scaling a channel by its gain makes the smallest weight the right one for it too.
    smoothing = smoothings.amin(1, keepdim=True)
    gains = (smoothing / smoothings).sqrt().clamp_min(LEAST_GAIN)
    hat = hat_matrix(power * gains.square(), laplacian, smoothing)
    return image if seen is None else fill_unseen(image, seen, hat, grid, steps(smoothing)), smoothing, gains, hat
