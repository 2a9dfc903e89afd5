"""A model of any measurements' noise, fitted to the residual of a restoration. It sees only their axes and values.

It is an affine map that makes the noise white. Tensors hold one item. The parts of complex values lie on a last axis.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .stripes import OUTLIER, Axes, Stripes, named

# From these sizes a departure from white noise is a fault. The errors of a fit to sound data stay under them.
UNEVEN = 4.0, 2.0  # the level's rise with the predicted value: in sound data, and once another fault is known
NOISY_LINE = 3.0  # the level at one index, over the usual one
CORRELATED = 2.0  # the level of the noisiest mixture of channels, over the median one's
GROSS = 10.0  # an outlier, in units of the noise

BINS, FEWEST_IN_A_BIN = 16, 30
LEVELS = 0.2, 4.0  # over the typical one, so that no value is believed outright, or ignored
MOST_CHANNELS, SAMPLES_A_CHANNEL = 128, 30
STRIPE_WEIGHT = 0.25  # the least weight of a line's mean. With less, conjugate gradients would not settle it
Mixing = tuple[Axes, Tensor]  # short axes, and the symmetric matrix that decorrelates them


class Evidence(NamedTuple):
    """What a restored image leaves of the measurements."""

    shown: Tensor
    predicted: Tensor
    residual: Tensor  # it holds the faults, but also what the image's prior has lost
    rough: Tensor  # that of the image's running median, which has not taken in a thin ring or line
    unexplained: Tensor | None  # what a fit with next to no prior leaves, and so no scene can have caused
    is_complex: bool


class FittedNoise(NamedTuple):
    """``whiten(y - offset)`` has white noise of the standard deviation ``level``."""

    level: float
    weights: Tensor
    offset: Tensor
    mixing: Mixing | None = None
    stripes: Sequence[tuple[Stripes, Tensor]] = ()  # with the v for which ``x - v sum(v x)`` lowers their weight
    findings: Mapping[object, str] = MappingProxyType({})  # each fault, in words

    def whiten(self, values: Tensor) -> Tensor:
        return _less_stripes(self.weights * _mixed(values, self.mixing), self.stripes)

    def whiten_adjoint(self, values: Tensor) -> Tensor:
        return _mixed(self.weights * _less_stripes(values, self.stripes[::-1]), self.mixing)


def _less_stripes(values: Tensor, stripes: Sequence[tuple[Stripes, Tensor]]) -> Tensor:
    for own, vectors in stripes:
        values = values - vectors * (vectors * values).sum(own.axes, keepdim=True)
    return values


def _stripe_vectors(stripes: Stripes, pattern: Tensor) -> Tensor:
    """The stripe counts as noise of its line's mean, so that the solver's prior has the last word on it."""
    kept = (1 - stripes.shares).sqrt().clamp_min(STRIPE_WEIGHT)
    return pattern * ((1 - kept) / (pattern.square().sum(stripes.axes, keepdim=True) + 1e-30)).sqrt()


def _moved_last(values: Tensor, axes: Axes) -> Tensor:
    return values.movedim(axes, tuple(range(-len(axes), 0)))


def _mixed(values: Tensor, mixing: Mixing | None) -> Tensor:
    if mixing is None:
        return values
    (axes, matrix), moved = mixing, _moved_last(values, mixing[0])
    return (moved.flatten(-len(axes)) @ matrix).view(moved.shape).movedim(tuple(range(-len(axes), 0)), axes)


def _levels(residual: Tensor, shown: Tensor, axes: Axes) -> Tensor:
    """The standard deviation over those axes, to which an outlier adds little."""
    squares, count = residual.square() * shown, shown.sum(axes, keepdim=True).clamp_min(1)
    variance = squares.new_tensor(ops.robust_level(residual[shown]) ** 2)
    for _ in range(5):
        variance = torch.minimum(squares, OUTLIER**2 * variance).sum(axes, keepdim=True) / count
    return variance.sqrt() + 1e-12


def _by_channel(residual: Tensor, shown: Tensor) -> tuple[Mixing | None, float]:
    """The mixing, and the most that it lowers. It raises nothing, since the fit has absorbed some of the noise."""
    most = min(MOST_CHANNELS, (int(shown.count_nonzero()) / SAMPLES_A_CHANNEL) ** 0.5)
    axes: Axes = ()
    for axis in sorted(range(shown.dim()), key=shown.size):
        is_whole = torch.equal(shown.all(axis), shown.any(axis))
        axes += (axis,) * (is_whole and 1 < shown.size(axis) <= most / math.prod(map(shown.size, axes)))
    if not axes:
        return None, 1.0
    rows, is_shown = (_moved_last(each, axes).flatten(-len(axes)) for each in (residual, shown))
    rows, matrix = rows[is_shown[..., 0]], torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    for _ in range(3):
        sizes = (rows @ matrix).norm(dim=1, keepdim=True) + 1e-20
        inliers = rows * (1.5 * sizes.median() / sizes).clamp_max(1)
        variances, vectors = torch.linalg.eigh((inliers.T @ inliers).cpu().double())
        excess = (variances / (variances.median() + 1e-300)).clamp(1, 1e6).sqrt()
        matrix = (vectors / excess @ vectors.T).to(rows.dtype).to(rows.device)
    return (axes, matrix), float(excess.max())


def in_bins(values: Tensor, others: Tensor, most: int = BINS) -> tuple[Tensor, Tensor]:
    """The medians of bins of the values that are equally full, and a row of the others for each."""
    values, order = ops.few_of(values).sort()
    count = min(most, max(len(order) // FEWEST_IN_A_BIN, 1))
    values, others = (each[len(order) % count :].view(count, -1) for each in (values, ops.few_of(others)[order]))
    return values[:, values.shape[1] // 2], others


def _by_value(residual: Tensor, predicted: Tensor, shown: Tensor) -> tuple[Tensor, float, float]:
    """Each measurement's level over the typical one; that one; and how far it rises or falls with the value."""
    values, binned = in_bins(predicted[shown], residual[shown])
    levels = _levels(binned, torch.ones_like(binned, dtype=torch.bool), (1,))[:, 0]
    typical = levels.square().mean().sqrt()
    levels = (levels / typical).clamp(*LEVELS).log()
    # Edges raise the residual at some values too, but not from one end to the other.
    rise = (levels[-2:].mean() - levels[:2].mean()).abs().exp()
    return ops.interpolated(predicted, values, levels).exp(), float(typical), float(rise)


def _by_index(residual: Tensor, shown: Tensor, axis: int, least: float) -> Tensor:
    """The level at each index along an axis, over the usual one or the ``least``, as far as it is clearly higher."""
    others = tuple(other for other in range(shown.dim()) if other != axis)
    levels, count = _levels(residual, shown, others), shown.sum(others, keepdim=True)
    return (levels / levels[count > 0].median().clamp_min(least) / (3 * count.clamp_min(1).rsqrt()).exp()).clamp_min(1)


def fit_noise(evidence: Evidence, last: FittedNoise, proven: Sequence[Stripes], is_even: bool) -> FittedNoise:
    """The model that follows the ``last``. With ``is_even``, the user has said that the noise has one level.

    What a scene could have caused counts as a fault only if the unexplained residual shows it, or has shown it.
    """
    (shown, predicted, residual, rough, unexplained, is_complex), findings = evidence, dict[object, str]()
    dims, weights, offset = shown.dim() - is_complex, shown.to(residual.dtype), torch.zeros_like(residual)

    mixing, size = (None, 1.0) if is_even else _by_channel(residual - last.offset, shown)
    mixing = mixing if size > CORRELATED else None
    if mixing is not None:
        findings["channels"] = f"uneven or correlated noise along {named(mixing[0], dims)}"
    mixed = _mixed(residual - last.offset, mixing)
    level = ops.robust_level(mixed[shown])
    if not (is_even or is_complex):  # the noise of complex data is thermal
        levels, typical, size = _by_value(mixed, predicted, shown)
        if size > UNEVEN[bool(last.findings)]:
            findings["value"] = f"a noise level that changes {size:.1f}-fold with the value"
            weights, level = weights / levels, typical
    level = max(level, 1e-12 if last.findings else last.level)  # the pilot has absorbed much of the noise

    refitted, left = [], residual
    for stripes in proven:
        own = stripes.refitted(left, rough - offset, predicted, weights / level)
        left = left - own.values(predicted)
        refitted.append(own := own if stripes.axes in last.findings else stripes)  # new ones are partly in the image
        findings[own.axes], offset = own.in_words(dims), offset + own.values(predicted)
    mixed = _mixed(left, mixing)
    unexplained = None if unexplained is None else _mixed(unexplained - residual + left, mixing)

    axes = [axis for axis in range(dims) if shown.size(axis) > 1]
    for axis in axes if len(axes) > 1 and not is_even else ():
        levels = _by_index(weights * mixed, shown, axis, 0)
        is_shown = unexplained is not None and _by_index(weights * unexplained, shown, axis, level).max() > 1.5
        if (size := float(levels.max())) > NOISY_LINE and (is_shown or axis in last.findings):
            findings[axis] = f"up to {size:.1f} times the noise at some places along {named((axis,), dims)}"
            weights = weights / levels

    sizes = (weights * mixed).abs() / level
    is_shown = unexplained is not None and (weights * unexplained).abs().max() > GROSS * level
    if (count := int((sizes > 2 * OUTLIER).count_nonzero())) and (is_shown or last.findings):
        findings["outliers"] = f"{count:,} outlier{'s' * (count > 1)}"
        weights = weights / (sizes / OUTLIER).clamp_min(1)
    pairs = [(each, _stripe_vectors(each, weights * each.pattern(predicted))) for each in refitted]
    return FittedNoise(level, weights, offset, mixing, pairs, findings)
