"""Offsets and gains that are constant along some axes of the measurements: rings, flicker, a camera's columns.

A scene with such lines leaves them in the residual too, where its prior smooths them. So stripes count only if the data
also hold that part of them which no image can explain. ``weights`` are one over the noise, and zero where unobserved.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops

Axes = tuple[int, ...]

SHORTEST = 8  # values along a stripe, and stripes side by side
OUTLIER = 3.0  # in units of the noise
REWEIGHTINGS = 3
SMOOTHINGS = 9  # by a mean of three. What they keep of the stripes is no evidence, since an unfinished fit has it too
DENSE, LONE = 1.2, 6.0  # standard errors, from which the typical stripe counts, and from which a single one does
CLIP = 1.5  # times the typical stripe
PROOF = 4.0  # the unexplained part of the stripes, over what the noise alone would give


class Stripes(NamedTuple):
    """Tensors hold one value for each stripe, and broadcast to the measurements."""

    axes: Axes  # along which they are constant
    is_gain: bool
    sizes: Tensor
    scores: Tensor  # how far each stands out from its neighbours, in standard errors
    typical: float  # the robust standard deviation of the scores, if that counts; and else zero
    lone: Tensor  # True for those that count on their own

    @property
    def shares(self) -> Tensor:
        """Of each size, that is no noise. This is Wiener's factor."""
        return 1 - 1 / (self.lone * self.scores / OUTLIER).square().clamp_min(max(self.typical, 1) ** 2)

    def pattern(self, predicted: Tensor) -> Tensor:
        return predicted if self.is_gain else torch.ones_like(predicted)

    def values(self, predicted: Tensor) -> Tensor:
        """What they add to the measurements."""
        return self.shares * self.sizes * self.pattern(predicted)

    def refitted(self, residual: Tensor, rough: Tensor, predicted: Tensor, weights: Tensor) -> "Stripes":
        """The same stripes, as a better image shows them. Lone ones are measured in the ``rough`` residual."""
        found = fit_stripes(residual, predicted, weights, self.axes)
        whole = _fitted(weights * rough, weights * found.pattern(predicted), self.axes, found.is_gain)
        sizes = torch.where(self.lone, whole.sizes, found.sizes)
        return found._replace(sizes=sizes, typical=found.typical * (self.typical > 0), lone=self.lone)

    def in_words(self, dims: int) -> str:
        return f"{'gains' if self.is_gain else 'offsets'} that are constant along {named(self.axes, dims)}"

    def are_proven(self, values: Tensor, unexplained: Tensor, residual: Tensor) -> bool:
        """By a matched filter, given what a close fit leaves of their values and of the data, in units of the noise."""
        energy, count = unexplained.square().sum() + 1e-30, self.shares.count_nonzero()
        # The sizes were fitted to the same noise, which therefore matches too.
        chance = energy * (1 + count * energy / (values.square().sum() + 1e-30))
        return bool((unexplained * residual).sum() > PROOF * chance.sqrt())


def named(axes: Axes, dims: int) -> str:
    """Counted from the end, which holds with or without a batch axis. Beyond ``dims`` lie a complex value's parts."""
    own = [str(axis - dims) for axis in sorted(axes) if axis < dims]
    return f"{'axes' if len(own) > 1 else 'axis'} {' and '.join(own)}" if own else "the real and the imaginary part"


def directions(shape: Sequence[int]) -> Iterator[Axes]:
    """The sets of axes along which stripes can be told from noise, the largest first."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    for count in range(len(axes) - 1, 0, -1):
        for along in itertools.combinations(axes, count):
            length = math.prod(shape[axis] for axis in along)
            if min(length, math.prod(shape) // length) >= SHORTEST:
                yield along


def _smooth_part(sizes: Tensor, precision: Tensor) -> Tensor:
    both = torch.stack([sizes * precision, precision])
    for axis in [axis for axis, length in enumerate(sizes.shape, 1) if length >= SHORTEST] * SMOOTHINGS:
        both = (ops.shifted(both, -1, axis) + both + ops.shifted(both, 1, axis)) / 3
    return both[0] / (both[1] + 1e-30)


def _fitted(residual: Tensor, pattern: Tensor, axes: Axes, is_gain: bool) -> Stripes:
    """The multiple of the pattern in each line of a residual, both in units of the noise, by Huber's estimator."""
    weighted = pattern
    for _ in range(REWEIGHTINGS + 1):
        precision = (weighted * pattern).sum(axes, keepdim=True)
        sizes = (weighted * residual).sum(axes, keepdim=True) / (precision + 1e-30)
        weighted = pattern / (residual.addcmul(sizes, pattern, value=-1).abs_() / OUTLIER).clamp_min_(1)
    scores = (sizes - _smooth_part(sizes, precision)) * precision.sqrt()
    typical = ops.robust_level(scores[precision > 0])
    lone = scores.abs() > LONE
    for axis in (axis for axis, length in enumerate(lone.shape) if length >= SHORTEST):
        lone.movedim(axis, 0)[[0, -1]] = False  # a fit settles last at the ends
    return Stripes(axes, is_gain, sizes, scores, typical * (typical > DENSE), lone)


def fit_stripes(residual: Tensor, predicted: Tensor, weights: Tensor, axes: Axes) -> Stripes:
    """Offsets or gains, whichever explain more."""
    residual = weights * residual
    both = _fitted(residual, weights, axes, False), _fitted(residual, weights * predicted, axes, True)
    return max(both, key=lambda each: float(each.scores.square().sum()) * (0.9 if each.is_gain else 1))


def typical_offsets(residual: Tensor, weights: Tensor, axes: Axes) -> Stripes:
    """Clipped to their typical size, since the largest may be the outline of a round object."""
    found = _fitted(weights * residual, weights, axes, False)
    scores = found.scores.clamp(-CLIP * found.typical, CLIP * found.typical)
    sizes = scores / (weights.square().sum(axes, keepdim=True) + 1e-30).sqrt()
    return found._replace(sizes=sizes, scores=scores, lone=torch.zeros_like(found.lone))
