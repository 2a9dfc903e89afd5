"""Maximum likelihood for the generalised Gaussian in every window of an image at once.

A sample x enters through its moments ``(x1^2 + x2^2, x1^2 - x2^2, 2 x1 x2)``, in which
``(1 - rho^2) x' inverse(Sigma) x`` is linear. Summing moments couples channels, and adding to the first
one floors the quadratic form. An estimate is ``(log p, a, b, log_norm)``, the last being the logarithm
of the p-th power mean of the square root of that linear form.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.checks import apply_in_reverse_mode
from .._common.execution import (
    compiled_if_asked,
    current_mode,
    native_loops,
    needs_opaque_operators,
    reentrant_dispatch,
)
from .._common.ops import safe_sqrt
from .._prox.fields import Fields
from .._prox.root import LOG2_E

STRIP_SAMPLES = 800_000  # fewer, and the overhead of each call dominates; more, and a strip leaves the cache
GPU_STRIP_SAMPLES = 20_000_000  # there only memory limits them


class Search(NamedTuple):
    """The feasible set and the effort."""

    p_min: float
    p_max: float
    rho_max: float
    p_start: float  # moved into the range if need be
    rounds: int
    dimension: int = 2  # 1 fits the half generalised Gaussian to magnitudes
    tolerance: float = 0.0  # if positive, stop early, at the price of a host synchronisation


def moments(x: Tensor, y: Tensor) -> Tensor:
    """(B, C, H, W) components to (B, 3, H, W) moments."""
    xx, yy, xy = ((first * second).sum(1) for first, second in ((x, x), (y, y), (x, y)))
    return torch.stack([xx + yy, xx - yy, 2 * xy], dim=1)


def floored(planes: Tensor, floor: Tensor | float) -> Tensor:
    """Add ``floor`` to the energy, and enough besides that the linear form stays positive in rounding."""
    energy = planes[:, :1] * (1 + 4 * torch.finfo(planes.dtype).eps) + floor
    return torch.cat([energy, planes[:, 1:]], dim=1)


def _cap(a: Tensor, b: Tensor, rho_max: Tensor) -> tuple[Tensor, Tensor]:
    shrink = (rho_max / safe_sqrt(a * a + b * b).clamp_min(rho_max / 2)).clamp_max(1)
    return a * shrink, b * shrink


class _Windows(NamedTuple):
    """Overlapping windows, copied out across the image but not down it, so that they stay in cache."""

    columns: Tensor  # (3, H, window width, windows across all items)
    height: int
    stride: int

    @staticmethod
    def of(planes: Tensor, window: list[int], stride: int) -> "_Windows":
        return _Windows(
            planes.unfold(3, window[1], stride).permute(1, 2, 4, 0, 3).flatten(3).contiguous(), window[0], stride
        )

    def samples(self) -> Tensor:
        """A view, (3, windows down, samples, windows across)."""
        return self.columns.unfold(1, self.height, self.stride).movedim(4, 2).flatten(2, 3)


def _terms(samples: Tensor, estimate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's linear form, the logarithm of its size, and that size's p-th power."""
    (energy, cosine, sine), (log_p, a, b, log_norm) = samples, estimate[:, :, None]
    form = energy.addcmul(a, cosine, value=-1).addcmul(b, sine, value=-1)
    log_size = torch.add(-log_norm, form.log(), alpha=0.5)  # relative to the last mean, so that no power overflows
    return form, log_size, (LOG2_E * log_p.exp() * log_size).exp2()


def _weighted_means(samples: Tensor, estimate: Tensor) -> Iterator[Tensor]:
    """All that a round needs from the samples, for one log and one exp each. The scale needs only the first."""
    form, log_size, power = _terms(samples, estimate)
    yield power.mean(1)
    weight, tilted = power / form, power * log_size
    yield from (term.mean(1) for term in (tilted, tilted * log_size, weight * samples[1], weight * samples[2]))


def _digamma_and_slope(x: Tensor) -> tuple[Tensor, Tensor]:
    """ONNX has neither, so an export takes asymptotic series, good to 1e-7 and 1e-5 from x = 1 on."""
    if not torch.compiler.is_exporting():
        return torch.digamma(x), torch.polygamma(1, x)
    first, second, third, inverse = ((x + shift).reciprocal() for shift in range(4))
    square = inverse * inverse
    value = (x + 3).log() - inverse / 2 - square * (1 / 12 - square * (1 / 120 - square / 252))
    slope = inverse + square * (1 / 2 + inverse * (1 / 6 - square / 30))
    return value - first - second - third, slope + first * first + second * second + third * third


def _refine(means: Iterable[Tensor], estimate: Tensor, bounds: Tensor, dimension: int) -> Tensor:
    """One round: a majorisation step in (a, b) and a bounded Newton step in log p."""
    log_p, a, b, log_norm = estimate.unbind(0)
    p = log_p.exp()
    mass, first, second, cosine, sine = means

    energy = mass + a * cosine + b * sine
    next_a, next_b = _cap(cosine / energy, sine / energy, bounds[2])
    damping = (2 / p).clamp_max(1)  # the step majorises only up to p = 2

    shape, mean, log_mass = dimension / p, first / mass, mass.log()
    digamma, trigamma = _digamma_and_slope(1 + shape)
    slope = p * mean - log_mass + shape.log() - digamma
    curvature = p * p * (second / mass - mean * mean) + shape * trigamma - 1 - slope
    next_log_p = log_p - slope / torch.maximum(curvature, slope.abs() + 1e-6)
    return torch.stack(
        [
            next_log_p.clamp(bounds[0], bounds[1]),
            torch.lerp(a, next_a, damping),
            torch.lerp(b, next_b, damping),
            log_norm + log_mass / p,
        ]
    )


def _round(windows: _Windows, estimate: Tensor, bounds: Tensor, dimension: int) -> Tensor:
    return _refine(_weighted_means(windows.samples(), estimate), estimate, bounds, dimension)


def _bounds(search: Search, like: Tensor) -> Tensor:
    values = math.log(search.p_min), math.log(search.p_max), search.rho_max
    return torch.stack([like.new_full((), value) for value in values])


def _converge(windows: _Windows, search: Search) -> Tensor:
    bounds = _bounds(search, windows.columns)
    energy, cosine, sine = windows.samples().mean(2)
    a, b = _cap(cosine / energy, sine / energy, bounds[2])
    p_start = min(max(search.p_start, search.p_min), search.p_max)
    estimate = torch.stack([torch.full_like(a, math.log(p_start)), a, b, energy.log() / 2])
    for _ in range(search.rounds):
        previous, estimate = estimate, compiled_if_asked(_round, estimate)(windows, estimate, bounds, search.dimension)
        if search.tolerance and (estimate - previous)[:3].abs().max() < search.tolerance:
            break
    # Then the scale that belongs to these p, a and b.
    correction = next(_weighted_means(windows.samples(), estimate)).log() / estimate[0].exp()
    return torch.cat([estimate[:3], estimate[3:] + correction])


def _empty_estimates(planes: Tensor, window: list[int], stride: int) -> Tensor:
    rows, columns = ((size - extent) // stride + 1 for size, extent in zip(planes.shape[2:], window, strict=True))
    return planes.new_empty(planes.shape[0], 4, rows, columns)


def _strips(estimates: Tensor, window: list[int], stride: int) -> Iterator[tuple[slice, slice]]:
    """For each strip across all items: its rows of estimates, and the rows of planes that they read."""
    batch, _, rows, columns = estimates.shape
    if torch.compiler.is_exporting():  # the batch may have any size
        yield slice(None), slice(None)
        return
    most = STRIP_SAMPLES if estimates.is_cpu else GPU_STRIP_SAMPLES
    count = -(-rows // max(4, most // (window[0] * window[1] * columns * batch)))
    for strip in range(count):
        top, bottom = rows * strip // count, rows * (strip + 1) // count
        yield slice(top, bottom), slice(top * stride, (bottom - 1) * stride + window[0])


def _side_by_side(estimates: Tensor) -> Tensor:
    """(B, 4, rows, columns) in the order of the windows."""
    return estimates.movedim(0, 2).flatten(2)


def _search(settings: list[float]) -> Search:
    p_min, p_max, rho_max, p_start, rounds, dimension, tolerance = settings
    return Search(p_min, p_max, rho_max, p_start, int(rounds), int(dimension), tolerance)


def _fit(planes: Tensor, window: list[int], stride: int, settings: list[float]) -> Tensor:
    if not _search(settings).tolerance and (native := native_loops(planes)):
        return native.fit_windows(planes, window, stride, settings)
    estimates = _empty_estimates(planes, window, stride)
    for rows, source in _strips(estimates, window, stride):
        estimate = _converge(_Windows.of(planes[:, :, source], window, stride), _search(settings))
        estimates[:, :, rows] = estimate.unflatten(2, (planes.shape[0], -1)).movedim(2, 0)
    return estimates


def _gradient_of_means(grad: Tensor, moments: Tensor, estimate: Tensor, search: Search) -> Tensor:
    """Differentiate ``estimate = refine(means(samples, estimate), estimate)``. An active bound has no derivative.

    The means are differentiated by hand, since autograd would pass over all samples five times. Their third,
    the second moment, only sets the length of a step, and so does not move the fixed point and gets no gradient.
    """
    p, (mass, first, second, c, s, lc, ls, cc, cs, ss) = estimate[0].exp(), moments
    half, rest = p / 2, 1 - p / 2
    slopes = [  # of the other four means, for log p, a, b and log_norm
        (p * first, p * second, p * lc, p * ls),
        (-half * c, -half * lc - c / 2, rest * cc, rest * cs),
        (-half * s, -half * ls - s / 2, rest * cs, rest * ss),
        (-p * mass, -p * first - mass, -p * c, -p * s),
    ]
    jacobian, bounds = torch.stack([torch.stack(row) for row in slopes]), _bounds(search, estimate)
    back = torch.func.vjp(partial(_refine, bounds=bounds, dimension=search.dimension), moments[:5], estimate)[1]
    identity = torch.eye(4, dtype=grad.dtype, device=grad.device)
    of_means, direct = torch.func.vmap(back)(identity[..., None, None].expand(4, *estimate.shape))
    of_means = torch.cat([of_means[:, :2], of_means[:, 3:]], dim=1)
    rows = direct + (jacobian * of_means[:, None]).sum(2)
    # The series of inverse(I - rows), cut where the rounds were. The inverse itself is unbounded in a window that
    # has not converged, and is not the derivative of what was computed there.
    adjoint = grad
    for _ in range(search.rounds):
        adjoint = grad + (rows * adjoint[:, None]).sum(0)
    return (adjoint.nan_to_num(0, 0, 0)[:, None] * of_means).sum(0)


def _strip_gradient(
    grad: Tensor, planes: Tensor, estimate: Tensor, window: list[int], stride: int, search: Search
) -> Tensor:
    samples, to_planes, *_ = torch.func.vjp(lambda each: _Windows.of(each, window, stride).samples(), planes)
    form, log_size, power = _terms(samples, estimate)
    cosine, sine = samples[1:] / form
    tilted, along, across = power * log_size, power * cosine, power * sine
    products = (tilted, cosine), (tilted, sine), (along, cosine), (along, sine), (across, sine)
    terms = itertools.chain((power, tilted, tilted * log_size, along, across), (u * v for u, v in products))
    moments = torch.stack([term.mean(1) for term in terms])
    of_mass, of_first, of_c, of_s = _gradient_of_means(grad, moments, estimate, search)[:, :, None]
    log_p, a, b, _ = estimate[:, :, None]
    half, weight = log_p.exp() / 2, power / (form * form.shape[1])
    of_form = (half * of_mass + of_first / 2).addcmul(half * of_first, log_size)
    of_form = of_form.addcmul((half - 1) * of_c, cosine).addcmul((half - 1) * of_s, sine) * weight
    parts = of_form, (of_c * weight).addcmul(-a, of_form), (of_s * weight).addcmul(-b, of_form)
    return to_planes(torch.stack(parts))[0]


def _fit_backward(
    grad: Tensor, planes: Tensor, estimates: Tensor, window: list[int], stride: int, settings: list[float]
) -> Tensor:
    search = _search(settings)
    if native := native_loops(planes, grad, estimates):
        parts = grad, native.fit_means(planes, estimates, window, stride), estimates
        grad, moments, estimate = (part.transpose(0, 1).flatten(2) for part in parts)
        of_means = _gradient_of_means(grad, moments, estimate, search).transpose(0, 1)
        return native.fit_scatter(planes, estimates, of_means, window, stride).contiguous()
    result = planes.new_zeros(planes.shape)
    for rows, source in _strips(estimates, window, stride):
        incoming, estimate = _side_by_side(grad[:, :, rows]), _side_by_side(estimates[:, :, rows])
        result[:, :, source] += _strip_gradient(incoming, planes[:, :, source], estimate, window, stride, search)
    return result


# Operators, so that a user's torch.compile does not unroll the strips and the rounds.
_opaque_fit = torch.library.custom_op("torch_dtvp::fit", _fit, mutates_args=())
_opaque_fit.register_fake(lambda planes, window, stride, *_: _empty_estimates(planes, window, stride))


@torch.library.custom_op("torch_dtvp::fit_backward", mutates_args=())
def _opaque_backward(
    grad: Tensor, planes: Tensor, estimates: Tensor, window: list[int], stride: int, settings: list[float]
) -> Tensor:
    with reentrant_dispatch():
        return _fit_backward(grad, planes, estimates, window, stride, settings)


_opaque_backward.register_fake(lambda grad, planes, *_: planes.new_empty(planes.shape))


def _as_one_batch(function: Any, info: Any, in_dims: Any, *arguments: Any) -> tuple[Tensor, int]:
    """The ``vmap`` rule of a Function whose items are independent."""

    def folded(tensor: Tensor, axis: int | None) -> Tensor:
        return (tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)).flatten(
            0, 1
        )

    pairs = zip(arguments, in_dims, strict=True)
    result = function.apply(*(folded(each, axis) if isinstance(each, Tensor) else each for each, axis in pairs))
    return result.unflatten(0, (info.batch_size, -1)), 0


class _ImplicitFit(torch.autograd.Function):
    @staticmethod
    def forward(planes: Tensor, window: list[int], stride: int, settings: list[float]) -> Tensor:
        return (_opaque_fit if needs_opaque_operators() else _fit)(planes, window, stride, settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.settings, ctx.mode = inputs[1:], current_mode()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        backward = _opaque_backward if torch.compiler.is_compiling() else _FitGradient.apply
        with ctx.mode():
            return backward(grad, *ctx.saved_tensors, *ctx.settings), None, None, None

    @staticmethod
    def vmap(*arguments: Any) -> tuple[Tensor, int]:
        return _as_one_batch(_ImplicitFit, *arguments)


class _FitGradient(torch.autograd.Function):
    """It is there to raise in a second backward pass, where ``once_differentiable`` can stay silent."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return _fit_backward(*arguments)

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> None:
        raise NotImplementedError(
            "the estimator of the maps has no double backward: pass detach_maps=True, maps= or method='learned'"
        )

    @staticmethod
    def vmap(*arguments: Any) -> tuple[Tensor, int]:
        return _as_one_batch(_FitGradient, *arguments)


def fit_windows(planes: Tensor, window: tuple[int, int], stride: int, search: Search) -> Fields:
    """Fit every whole window of (B, 3, H, W) moments, whose first plane must be positive.

    The weight is ``m^(-p/2)``.
    """
    estimates = apply_in_reverse_mode(_ImplicitFit, planes, list(window), stride, [float(value) for value in search])
    log_p, a, b, log_norm = estimates.split(1, dim=1)
    p = log_p.exp().clamp(search.p_min, search.p_max)
    log_mass = p * (log_norm - torch.log1p(-a * a - b * b) / 2)
    return Fields(p, a, b, math.log(2 * search.dimension) - log_p - log_mass)
