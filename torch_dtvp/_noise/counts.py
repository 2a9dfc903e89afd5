"""What the values of an operator's measurements tell before any fit: counts, and zeros that were never measured."""

import torch
from torch import Tensor

from .._common import ops
from .fitted import in_bins

MOST_COUNTS = 1e5  # in one measurement. With more, float32 no longer shows that they are whole
VARIANCES = 0.75, 1.5  # over the mean, at each brightness. The scene's own roughness adds to them
TAPER = 0.6  # the values beside padding, over those a little further off. At an object's outline it is less


def gain_of_counts(y: Tensor, shown: Tensor) -> float | None:
    """The step of one item's values, if they are whole multiples of it whose variance follows their mean."""
    steps = ops.few_of(y[shown]).cpu().double().unique()
    if len(steps) < 2 or steps[0] < 0 or steps[-1] > MOST_COUNTS * (gain := steps.diff().min()):
        return None
    counts = torch.cat([steps.new_zeros(1), steps]).diff().div(gain).round().cumsum(0)
    if ((gain := steps[-1] / counts[-1]) * counts - steps).abs().max() > 0.05 * gain:
        return None
    for axis in (axis for axis, length in enumerate(y.shape) if length > 2):
        left, middle, right = (y / float(gain)).unfold(axis, 3, 1)[shown.unfold(axis, 3, 1).all(-1)].unbind(-1)
        means = (left + middle + right) / 3
        ratios = ((left - 2 * middle + right).square() / (6 * means))[means > 0.1]
        # A ratio has a mean of one. Edges and outliers are cut off.
        variances = in_bins(means[means > 0.1], ratios, 4)[1].clamp_max(9).mean(1) if len(ratios) else None
        if variances is not None and VARIANCES[0] < variances.min() and variances.max() < VARIANCES[1]:
            return float(gain)
    return None


def unmeasured_zeros(y: Tensor, shown: Tensor, is_complex: bool) -> Tensor:
    """Runs of exact zeros that noisy values meet abruptly, in one item."""
    size = y.abs().amax(-1, keepdim=True).expand_as(y) if is_complex else y.abs()
    zeros, axes = shown & (size == 0), [axis for axis in range(y.dim()) if y.shape[axis] >= ops.RUN]
    runs = rim = further = torch.zeros_like(zeros)
    for axis in axes if zeros.any() else ():
        runs = runs | ops.in_runs(zeros, axis)
    if not runs.any():
        return runs
    for axis, sign in ((axis, sign) for axis in axes for sign in (1, -1)):
        rim, further = rim | ops.shifted(runs, sign, axis), further | ops.shifted(runs, 4 * sign, axis)
    rim, further = rim & shown & ~zeros, further & shown & ~zeros & ~rim
    # Where noise is clipped, or counts are few, zeros also lie on their own.
    is_padding = 20 * (zeros & ~runs).sum() < rim.sum() and size[rim].median() > TAPER * size[further].median()
    return runs & is_padding
