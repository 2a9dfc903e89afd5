"""What a network is shown of the problem, and how its outputs become maps."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.maps import Fields
from .admm import State
from .layout import Layout
from .local_fit import RHO_MAX
from .problem import Problem

BOLDER = 0.08  # the second view of the residual is smoothed this much less than the pilot
# Doubt of a measured level begins and is complete at so many times the white level, or at so many levels in the range.
NOT_WHITE, FAINT = (1.0, 1.3), (30.0, 70.0)
FEATURES, CONDITIONS, CIRCUMSTANCES = 6, 29, 8


class Blur(NamedTuple):
    filters: Tensor  # (B, 2, ...): two that deblur, with unit noise gain
    level: Tensor  # of the pilot's noise, at each place if the noise is uneven
    local: Tensor | float  # that unevenness
    conditions: Tensor


def describe(problem: Problem) -> Blur:
    filters = [problem.quadratic_filter(problem.smoothing * factor) for factor in (1, BOLDER)]
    levels = [problem.grid.mean(problem.power * each.square()).sqrt() for each in filters]
    spread = ops.from_spectrum(torch.complex(problem.hat, torch.zeros_like(problem.hat)), problem.grid.shape)
    spread = ops.pad(spread, 2, periodic=True)[..., :5, :5] / spread[..., :1, :1]
    scalars = torch.cat([problem.smoothing, *levels, problem.grid.mean(problem.hat)], dim=1).log() / 3
    conditions = torch.cat([scalars.flatten(1), spread.flatten(1)], dim=1)
    local = 1.0 if problem.local is None else problem.local.sqrt()
    return Blur(torch.cat(filters, dim=1) / torch.cat(levels, dim=1), levels[0] * local, local, conditions)


def _of_luminance(values: Tensor, layout: Layout) -> Tensor:
    return values[::3].repeat_interleave(3, dim=0) if layout.opponent_items else values


def circumstances(problem: Problem) -> Tensor:
    """How far each item departs from white noise of a known level under an exact kernel. All zeros if it does not."""
    noise, layout, zero = problem.noise, problem.layout, torch.zeros_like(problem.smoothing)
    excess, measured = (layout.spread(each, len(noise.mean)) + zero for each in (noise.excess, noise.measured))
    # A level that was found to be white is as good as known, unless it is so faint that a kernel's error could matter.
    blurred = ops.ramp(problem.grid.mean(problem.power), 1, 0.5)
    grounds = torch.maximum(ops.ramp(excess, *NOT_WHITE), blurred * ops.ramp(problem.span, *FAINT))
    doubt = measured * _of_luminance(grounds, layout)
    signal = doubt * (problem.span.log() - 4) / 2
    place = torch.arange(len(zero), device=zero.device).view_as(zero) % 3 if layout.opponent_items else zero
    flags = place > 0, zero + layout.opponent_items, zero + problem.inpainting, zero + noise.kernel_estimated
    levels = excess.log(), _of_luminance(excess, layout).log(), doubt, signal
    return torch.cat([*levels, *(flag.to(zero.dtype) for flag in flags)], dim=1).flatten(1)


def surroundings(problem: Problem) -> Tensor:
    """Where pixels are missing, and how the noise varies."""
    zero = problem.smoothing.new_zeros(len(problem.smoothing), 1, *problem.grid.shape)
    missing, uneven = (
        0 if problem.seen is None else 1 - problem.seen,
        0 if problem.local is None else problem.local.log() / 2,
    )
    return torch.cat([zero + missing, zero + uneven], dim=1)


def features(problem: Problem, state: State, blur: Blur) -> Tensor:
    """The gradient, its multiplier, and views of what the image leaves unexplained, each in units of its noise."""
    views = ops.from_spectrum(
        problem.back_project(problem.data.masked(state.residual)) * blur.filters, problem.grid.shape
    )
    slopes = (part / blur.level for part in (*ops.differences(state.u), state.x.multiplier, state.y.multiplier))
    parts = *slopes, views / blur.local
    # Linear at the size of the noise, and a square root for strong edges.
    return torch.cat([part * part.abs().add_(4).rsqrt_() for part in parts], dim=1)


def as_fields(outputs: Tensor, problem: Problem, blur: Blur, log_strength: Tensor) -> Fields:
    exponent, a, b, strength = outputs.split(1, dim=1)
    p = 1 + exponent.sigmoid()
    shrink = RHO_MAX * (1 + a * a + b * b).rsqrt()
    # An output of zero gives the pilot's curvature at a gradient of the size of its noise.
    log_weight = (
        (2 * strength + log_strength).clamp(-15, 15) + (problem.smoothing / 2).log() + (2 - p) * blur.level.log()
    )
    return Fields(p, a * shrink, b * shrink, log_weight)
