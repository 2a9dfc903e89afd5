"""What a network is shown of the problem, and how its outputs become maps."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.pilot import hat_matrix
from .._admm.problem import Layout, Problem
from .._admm.step import State
from .._common import ops
from .._common.execution import recomputed
from .._prox.fields import Fields
from .maps import RHO_MAX

SHARPER_VIEW = 0.08  # the second view of the residual is smoothed this much less than the pilot
# A measured level grows uncertain between these multiples of the white level, or these numbers of levels in the range.
NOT_WHITE, FAINT = (1.0, 1.3), (30.0, 70.0)
FEATURES, CONDITIONS, NOISE_CONDITIONS = 6, 29, 8


class Context(NamedTuple):
    """What stays the same in all rounds."""

    filters: Tensor  # (B, 2, ...): two that deblur, with unit noise gain
    local: Tensor | None  # the level of the noise here, over its mean
    level: Tensor  # of the pilot's noise
    conditions: Tensor


def describe(problem: Problem) -> Context:
    system, smoothing = problem.system, problem.pilot.weight
    filters = [(system.power + smoothing * factor * system.laplacian).reciprocal() for factor in (1, SHARPER_VIEW)]
    levels = [system.grid.mean(system.power * each.square()).sqrt() for each in filters]
    hat = hat_matrix(system.power, system.laplacian, smoothing)
    spread = ops.from_spectrum(torch.complex(hat, torch.zeros_like(hat)), system.grid.shape)
    spread = ops.pad(spread, 2, periodic=True)[..., :5, :5] / spread[..., :1, :1]
    scalars = torch.cat([smoothing, *levels, system.grid.mean(hat)], dim=1).log() / 3
    conditions = torch.cat([scalars.flatten(1), spread.flatten(1)], dim=1)
    local = None if problem.local is None else problem.local.sqrt()
    level = levels[0] if local is None else levels[0] * local
    return Context(torch.cat(filters, dim=1) / torch.cat(levels, dim=1), local, level, conditions)


def _of_luminance(values: Tensor, layout: Layout) -> Tensor:
    return values[::3].repeat_interleave(3, dim=0) if layout.opponent_items else values


def noise_conditioning(problem: Problem) -> Tensor:
    """How far each item departs from white noise of a known level under an exact kernel. All zeros if it does not."""
    noise, layout, zero = problem.noise, problem.layout, torch.zeros_like(problem.pilot.weight)
    excess, measured = (problem.spread(each) + zero for each in (noise.excess, noise.measured))
    # A level that was found to be white is as good as known, unless it is so faint that a kernel's error could matter.
    blurred = ops.ramp(problem.system.grid.mean(problem.system.power), 1, 0.5)
    evidence = torch.maximum(ops.ramp(excess, *NOT_WHITE), blurred * ops.ramp(problem.span, *FAINT))
    uncertainty = measured * _of_luminance(evidence, layout)
    signal = uncertainty * (problem.span.log() - 4) / 2
    place = torch.arange(zero.shape[0], device=zero.device).view_as(zero) % 3 if layout.opponent_items else zero
    flags = place > 0, zero + layout.opponent_items, zero + problem.inpainting, zero + noise.kernel_estimated
    levels = excess.log(), _of_luminance(excess, layout).log(), uncertainty, signal
    return torch.cat([*levels, *(flag.to(zero.dtype) for flag in flags)], dim=1).flatten(1)


def spatial_conditioning(problem: Problem) -> Tensor:
    """Where pixels are missing, and how the noise varies."""
    zero = torch.zeros_like(problem.pilot.estimate.u[:, :1])
    missing = 0 if problem.mask is None else 1 - problem.mask
    # The network was trained to make up for a pilot that ignores the variation.
    uneven = 0 if problem.local is None or problem.pilot.is_weighted else problem.local.log() / 2
    return torch.cat([zero + missing, zero + uneven], dim=1)


def features(problem: Problem, state: State, context: Context) -> Tensor:
    """The gradient, its multiplier, and views of what the image leaves unexplained, each in units of its noise."""

    def planes_of(u: Tensor, dual: Tensor, factor: Tensor, residual: Tensor) -> Tensor:
        unexplained = problem.system.adjoint_spectrum(problem.data.masked(residual))
        views = ops.from_spectrum(unexplained * context.filters, problem.system.grid.shape)
        views = views if context.local is None else views / context.local
        parts = *(ops.differences(u) / context.level), *(dual * (factor / context.level)), views
        # Linear at the size of the noise, and a square root for strong edges.
        return torch.cat([part * part.abs().add_(4).rsqrt_() for part in parts], dim=1)

    return recomputed(planes_of)(state.u, state.t.dual, state.t.factor, state.residual)


def as_fields(outputs: Tensor, problem: Problem, context: Context, log_strength: Tensor) -> Fields:
    exponent, a, b, strength = outputs.split(1, dim=1)
    p = 1 + exponent.sigmoid()
    shrink = RHO_MAX * (1 + a * a + b * b).rsqrt()
    # An output of zero gives the pilot's curvature at a gradient of the size of its noise.
    log_weight = (
        (2 * strength + log_strength).clamp(-15, 15) + (problem.pilot.weight / 2).log() + (2 - p) * context.level.log()
    )
    return Fields(p, a * shrink, b * shrink, log_weight)
