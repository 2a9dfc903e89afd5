"""The estimator on its own: for samples, and for the gradients of an image."""

import math

import torch
from torch import Tensor

from .._common import checks, limits
from .._common.checks import ArrayLike, Level
from .._common.execution import compiling
from .._common.ops import central_gradient, nearest_power_of_two, safe_sqrt, weighted_mean
from .._prox.fields import Fields
from .bggd import BGGD
from .likelihood import Search, fit_windows, floored, moments
from .local_fit import NOISE_FLOOR, fit_locally, gradient_moments
from .maps import RHO_MAX, Maps, ellipse_e1, ellipse_theta, to_maps

FEW_SAMPLES = 256  # up to here the likelihood can have several maxima
SAMPLE_RHO_MAX = 0.9999
MAP_ROUNDS = 4


def _negative_log_likelihood(fit: Fields) -> Tensor:
    """For each sample, up to a constant."""
    return (
        torch.log1p(-fit.a.square() - fit.b.square()) / 2
        + torch.lgamma(1 + 2 / fit.p)
        + 2 / fit.p * (1 + math.log(2) - fit.log_weight)
    )


def fit_bggd(samples: ArrayLike, p_range: tuple[float, float] = (0.1, 2.0)) -> BGGD:
    """Fit a bivariate generalised Gaussian to samples, by maximum likelihood. It is differentiable once.

    It computes in float64, which MPS lacks.

    Args:
        samples: (..., N, 2). Each set of N gets its own fit.
        p_range: the least and the largest exponent that the fit may take.

    Returns:
        The distribution, whose parameters have the shape of the leading axes.

    Raises:
        ValueError: if the samples have another shape, or are not finite.

    Example:
        >>> from torch_dtvp import BGGD, fit_bggd
        >>> samples = BGGD(p=1.0, e1=1.5, theta=0.0, m=1.0).sample(20_000)
        >>> round(float(fit_bggd(samples).p), 1)
        1.0
    """
    checks.check_p_range(p_range)
    samples = checks.as_tensor("samples", samples)
    if samples.dim() < 2 or samples.shape[-1] != 2 or samples.numel() == 0:
        raise ValueError(f"samples has shape {tuple(samples.shape)}: pass (..., N, 2) with N of 1 or more")
    if checks.is_eager_cpu(samples):
        checks.require(samples.isfinite(), "samples", samples, "pass finite values")
    count = samples.shape[-2]
    # Small p spreads the samples' sizes over more than float32 can square.
    rows = samples.double().reshape(1, 1, -1, count, 2)
    unit = rows.detach().abs().amax((3, 4))[..., None].clamp_min(1e-100)
    planes = floored(moments(*(rows / unit[..., None]).unbind(-1)), 1e-60)

    def fit_from(p_start: float) -> Fields:
        search = Search(*p_range, SAMPLE_RHO_MAX, p_start, rounds=300, tolerance=1e-9 if count <= FEW_SAMPLES else 1e-7)
        return fit_windows(planes, (1, count), 1, search)

    best = fit_from(1.0)
    for p_start in p_range if count <= FEW_SAMPLES else ():
        other = fit_from(p_start)
        better = _negative_log_likelihood(other) < _negative_log_likelihood(best) - 1e-12
        best = Fields(*(torch.where(better, new, old) for new, old in zip(other, best, strict=True)))
    p, a, b, log_weight = best.in_unit(1 / unit).each(lambda field: field.reshape(samples.shape[:-2]))
    dtype = checks.working_dtype(samples)
    return BGGD(
        p.to(dtype),
        ellipse_e1(a, b).to(dtype),
        ellipse_theta(a.to(dtype), b.to(dtype)),
        (-2 * log_weight / p).exp().to(dtype),
    )


def estimate_maps(
    image: ArrayLike,
    window: int = 7,
    *,
    p_range: tuple[float, float] = (0.1, 2.0),
    sigma: Level | None = None,
    boundary: str = "unknown",
    compile: bool | None = None,
) -> Maps:
    """Estimate the maps of an image by maximum likelihood. It is differentiable once.

    A bivariate generalised Gaussian is fitted to the central differences in the window around every pixel.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W). Channels share the maps.
        window: the window's side, which is odd.
        p_range: the least and the largest exponent that the fit may take.
        sigma: gradients well under this level count as flat, which bounds the weight in flat areas.
            None takes a hundredth of the image's standard deviation.
        boundary: windows are mirrored at an "unknown" border, and wrap around a "periodic" one.
        compile: on a GPU, True passes the fit to ``torch.compile``. On a CPU, False turns the native loops off.

    Returns:
        Maps whose p and weight are (B, 1, H, W).

    Raises:
        ValueError: if a shape or a value is not valid.

    Example:
        >>> import torch
        >>> from torch_dtvp import estimate_maps
        >>> stripes = torch.arange(16.0).sin().expand(16, 16)
        >>> bool(estimate_maps(stripes).e1.min() > 1.9)
        True
    """
    checks.check_window(window)
    checks.check_p_range(p_range)
    checks.check_boundary(boundary)
    image = checks.as_tensor("image", image)
    limits.check_values("image", image.shape)
    readable, periodic = checks.is_eager_cpu(image), boundary == "periodic"
    batch = checks.as_batch(image)
    level = None if sigma is None else checks.check_sigma(sigma, batch, readable)
    if readable:
        checks.check_finite(batch)
    scale = nearest_power_of_two(batch)
    contrast = safe_sqrt(weighted_mean((batch / scale - weighted_mean(batch / scale, None)).square(), None))
    unit = scale * torch.where(contrast > 1e-15, contrast, 1)
    floor = NOISE_FLOOR * (1e-4 if level is None else (level / unit).square().clamp_min(1e-10))
    planes = gradient_moments(central_gradient(batch / unit, periodic), floor, directional=True)
    search = Search(*p_range, RHO_MAX, p_start=2.0, rounds=MAP_ROUNDS)
    with compiling(compile):
        fields = fit_locally(planes, window, 1, search, periodic)
    return to_maps(fields.in_unit(1 / unit))
