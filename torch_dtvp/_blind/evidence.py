"""How probable a picture is under a kernel, the scene being integrated out; and the kernel that raises that most.

Each gradient is Gaussian with a variance of its own, which is this package's model at p = 2 with a weight for
each pixel. Expectation-maximisation finds the variances and the kernel in turn (Levin et al., 2011). The scene's
uncertainty is what keeps the kernel from collapsing to a point. It is taken as that of a stationary problem with
the pixel's own weight, which a table of a few weights gives.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from . import parts, support
from .canvas import Canvas, Plane, weighted_laplacian
from .sketch import cartoon, ink_cost

LEAST_NOISE = 0.0045  # no kernel is the same all over a real picture
LEAST_GRADIENT = 0.001
FIRST_LOG_WEIGHT, LOG_WEIGHT_STEP, WEIGHTS = -8.0, 1.5, 9  # the table
CG_STEPS = 10
UNCERTAINTY = 1.5  # the factor with which it enters the kernel's fit
WHITENING = 0.4  # the fit weighs frequencies by this power of the Laplacian, which speeds it up
MOMENTUM = 0.8
INK_SHARE = 0.14  # of a page's cost as ink on paper, beside its evidence; fitted to simulated pages
TIDY_EVERY, FAINT, ISLAND = 8, 0.015, 0.02


class _Posterior(NamedTuple):
    """About the scene."""

    spectrum: Tensor  # of its mean
    variance: Tensor  # of each gradient
    weights: Tensor  # each pixel's


def _noise_variance(canvas: Canvas) -> float:
    return max(canvas.sigma, LEAST_NOISE) ** 2


def first_posterior(canvas: Canvas, transfer: Tensor) -> _Posterior:
    spectrum, _ = cartoon(canvas, canvas.data, transfer, min(max(2e-3, 15 * _noise_variance(canvas)), 1.0))
    return _Posterior(spectrum, torch.full_like(canvas.data, _noise_variance(canvas)), canvas.mask)


def _table(canvas: Canvas) -> Tensor:
    """The regulariser's symbol for each weight of the table."""
    steps = torch.arange(WEIGHTS, dtype=canvas.data.dtype, device=canvas.data.device)
    return (FIRST_LOG_WEIGHT + LOG_WEIGHT_STEP * steps).exp()[:, None, None] * canvas.laplacian


def _positions(weights: Tensor) -> Tensor:
    return ((weights.log() - FIRST_LOG_WEIGHT) / LOG_WEIGHT_STEP).clamp(0, WEIGHTS - 1.001)


def _looked_up(means: Tensor, weights: Tensor) -> Tensor:
    positions = _positions(weights)
    means, below = means.flatten(), positions.long()
    return torch.lerp(means[below], means[below + 1], positions.frac())


def _updated(canvas: Canvas, posterior: _Posterior, transfer: Tensor) -> tuple[_Posterior, Tensor]:
    """New weights and a new scene; and the scene's variance at each frequency."""
    noise, power, spectrum = _noise_variance(canvas), ops.squared_magnitude(transfer), posterior.spectrum
    along_x, along_y = ops.differences(canvas.image(spectrum))
    weights = noise / ((along_x.square() + along_y.square()) / 2 + posterior.variance + LEAST_GRADIENT**2)
    covariances = noise / (power + _table(canvas))
    variance = _looked_up((ops.spectral_mean(covariances * canvas.laplacian, canvas.shape) / 2).log(), weights).exp()
    sample = (slice(None, None, 3),) * 2
    distances = _positions(weights[sample]) - torch.arange(WEIGHTS, device=weights.device)[:, None, None]
    shares = ((1 - distances.abs()).clamp_min(0) * canvas.mask[sample]).mean((1, 2), keepdim=True)

    # Scaled so that plain sums over the half spectrum are those over the whole. Complex factors spare a conversion.
    scale = ops.multiplicity(canvas.shape, power).sqrt()
    preconditioner = (power + weights.log().mean().exp() / 2 * canvas.laplacian).reciprocal()
    to_scaled, unscaled, power, preconditioner = (
        each.to(spectrum.dtype) for each in (scale, 1 / scale, power, preconditioner)
    )

    def normal(direction: Tensor) -> Tensor:
        penalised = ops.to_spectrum(weighted_laplacian(canvas.image(direction * unscaled), weights))
        return penalised.mul_(to_scaled).addcmul_(power, direction)

    def dot(first: Tensor, second: Tensor) -> float:
        return float(torch.view_as_real(first).flatten() @ torch.view_as_real(second).flatten()) + 1e-30

    residual = to_scaled * transfer.conj() * ops.to_spectrum(canvas.refilled(spectrum * transfer))
    spectrum = spectrum * to_scaled
    residual -= normal(spectrum)
    solver = ops.ConjugateGradients(dot)
    for _ in range(CG_STEPS):
        direction = solver.direction(residual, preconditioner * residual)
        response = normal(direction)
        step = solver.step_length(dot(direction, response))
        residual.sub_(response, alpha=step)
        spectrum.add_(direction, alpha=step)
    spectrum = spectrum * unscaled
    return _Posterior(spectrum, variance, weights), (shares * covariances).sum(0)


def normal_equations(canvas: Canvas, posterior: _Posterior, kernel: Tensor) -> tuple[_Posterior, Tensor, Tensor]:
    """A step for the scene; and then the power and the cross spectrum to which the kernel is fitted."""
    transfer, emphasis = ops.transfer_function(kernel, canvas.shape), canvas.laplacian**WHITENING
    posterior, covariance = _updated(canvas, posterior, transfer)
    blurred = posterior.spectrum * transfer
    target = blurred + ops.to_spectrum(canvas.inner * (canvas.data - canvas.image(blurred)))
    power = emphasis * (ops.squared_magnitude(posterior.spectrum) + UNCERTAINTY * covariance)
    return posterior, power, emphasis * posterior.spectrum.conj() * target


def refine(plane: Plane, kernel: Tensor, iterations: int, largest: int, breadth: float = 1.0) -> Tensor:
    kernel = support.normalised(support.resized(kernel, min(len(kernel) + 4, largest)))
    canvas = Canvas.of(parts.enough_for(plane, len(kernel), breadth), len(kernel))
    posterior, fitted = first_posterior(canvas, ops.transfer_function(kernel, canvas.shape)), kernel
    for iteration in range(iterations):
        posterior, power, cross = normal_equations(canvas, posterior, kernel)
        before, fitted = fitted, support.least_squares(power, cross, canvas.shape, kernel, 25, l1=0)
        momentum = MOMENTUM * min(1, iteration / 4) * (iteration < iterations - 2)
        kernel = support.normalised(torch.lerp(before, fitted, 1 + momentum).clamp_min(0))
        if (iterations - 1 - iteration) % TIDY_EVERY == 0:
            kernel = support.tidied(kernel, FAINT, ISLAND)
    return support.centred(kernel)


def negative_log_evidence(canvas: Canvas, kernel: Tensor, iterations: int = 6) -> Tensor:
    """Minus the log probability of the data, in nats at each pixel, up to a constant."""
    transfer = ops.transfer_function(kernel, canvas.shape)
    posterior = first_posterior(canvas, transfer)
    for _ in range(iterations):
        posterior, _ = _updated(canvas, posterior, transfer)
    along_x, along_y = ops.differences(canvas.image(posterior.spectrum))
    residual = canvas.image(posterior.spectrum * transfer) - canvas.data
    energy = residual.square() + posterior.weights * (along_x.square() + along_y.square())
    volumes = ops.spectral_mean((ops.squared_magnitude(transfer) / (_table(canvas) + 1e-6)).log1p(), canvas.shape)
    return canvas.inner * (energy / _noise_variance(canvas) + _looked_up(volumes, posterior.weights)) / 2


def cost_of_page(canvas: Canvas, kernel: Tensor, paper: float) -> Tensor:
    """On print the evidence alone favours too small a kernel, or a mirrored one. The ink alone favours a large one."""
    ink = ink_cost(canvas, kernel, paper) / (2 * _noise_variance(canvas))
    return negative_log_evidence(canvas, kernel) + INK_SHARE * ink
