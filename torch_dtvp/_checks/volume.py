"""Say what is wrong with a stack, its PSF or its result, where nothing can mend it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._admm.problem import Problem
from .._admm.step import State
from .._common import ops
from .._common.checks import ArrayLike, as_tensor
from .._noise.misfit import is_too_wide
from .._noise.volume import Cells
from .._problem.observation import Observation
from .._problem.settings import Settings
from .._problem.volume.noise import level_under_blur
from ..kernels import _beads as beads
from .findings import Cause, Diagnostic, Outcome, VolumeIndicators, check_sigma
from .picture import FAINT

UNEXPLAINED, VISIBLE = 1.4, 0.03  # the indicators from which the PSF is doubted
LINE_SHIFT, LEAST_Z_SCORE = 0.25, 8.0  # in pixels, and in standard errors
TOO_WIDE = 0.005  # the gain from a narrower PSF, beyond any that a specimen has given
WRONG_SIGMA = 2.0  # the factor from which a given sigma draws a warning
MOST_PLANES, SAMPLE_SIDE = 16, 512  # of the sample in which the data are judged
SMALLEST_SIDE = 32  # under it, a plane's spectrum is mostly chance


def kernel_flaws(kernel: ArrayLike) -> list[str]:
    """Warnings about the PSF of a volume, as the caller gave it."""
    values = as_tensor("kernel", kernel).detach().cpu().float().numpy()
    psfs = values.reshape(-1, *values.shape[-3:])
    if any(map(beads.is_transposed, psfs)):
        return ["the PSF looks transposed: it is round about x or y, not about z. Pass its axes as (z, y, x)."]
    if any(beads.clipped(psf).any() for psf in psfs):
        return [beads.FLAT_TOP]
    if not all(map(beads.is_clean, psfs)):
        return [
            "the PSF is off-centre, or lies on a background. If that is not meant, pass it through kernels.prepare."
        ]
    return []


@torch.no_grad()
def measure_indicators(problem: Problem, state: State) -> VolumeIndicators:
    system = problem.system
    residual, y = (system.crop(system.as_image(each)) for each in (state.residual, system.observed))
    mask = None if problem.mask is None else system.crop(problem.mask)
    cells, data = Cells.of(residual, mask, None), Cells.of(y, mask, None)
    variance: Tensor | float = 1.0
    if problem.noise.black_level is not None:
        light = problem.spread((problem.noise.mean - problem.noise.black_level) / problem.noise.scales)
        variance = (1 + (data.brightness + cells.brightness) / light).clamp_min(0.1)
    contrast = data.mean((data.brightness - data.mean(data.brightness)).square()) + 1
    return VolumeIndicators(
        smooth_residual=cells.mean(cells.energies[0] / variance).amax(1).flatten(),
        relative_residual=(cells.mean(cells.brightness.square()) / contrast).sqrt().amax(1).flatten(),
    )


def _line_shift(y: Tensor, mask: Tensor | None) -> float:
    """By about how many pixels every other row is displaced along itself. It is zero unless that is clear."""
    above, row, below = y.unfold(-2, 3, 1).unbind(-1)
    departure, smooth = (row - (above + below) / 2)[..., 1:-1], (above + 2 * row + below) / 4
    slope = (smooth[..., 2:] - smooth[..., :-2]) / 2
    slope = slope if mask is None else slope * mask.unfold(-2, 3, 1).amin(-1).unfold(-1, 3, 1).amin(-1)
    # The terms of one row hang together, so the error is judged by pairs of rows.
    rows = (departure * slope).sum(-1).cpu().double()
    pairs = rows[..., 1::2] - rows[..., : rows.shape[-1] - 1 : 2]
    is_clear = pairs.sum().abs() > LEAST_Z_SCORE * pairs.norm()
    return float(pairs.sum().abs()) / float(slope.square().sum()) if is_clear else 0.0


def _some_planes(observation: Observation) -> tuple[Tensor, Tensor | None]:
    """Evenly spread planes of the middle of a volume, and their mask."""
    depth, *sides = observation.y.shape[2:]
    middle = (slice(max(side - SAMPLE_SIDE, 0) // 2, (side + SAMPLE_SIDE) // 2) for side in sides)
    index: Any = (..., slice(None, None, -(-depth // MOST_PLANES)), *middle)
    return observation.y[index], None if observation.mask is None else observation.mask[index].to(observation.y.dtype)


def _is_too_wide(observation: Observation, psf: Tensor) -> bool:
    """Whether the planes are sharper than the PSF is in focus."""
    (y, mask), focus = _some_planes(observation), psf[0, 0, psf[0, 0].amax((1, 2)).argmax()]
    for axis, length in enumerate(y.shape[3:]):
        reach = min((focus.shape[axis] - 1) // 2, length // 4)
        focus = focus.narrow(axis, focus.shape[axis] // 2 - reach, 2 * reach + 1)
    planes, shown = y[0, 0, :, None], None if mask is None else mask[0, 0, :, None]
    return min(y.shape[3:]) >= SMALLEST_SIDE and is_too_wide(planes, focus / focus.sum(), shown, TOO_WIDE)


def _about_lines(observation: Observation) -> Iterator[Diagnostic]:
    y, mask = _some_planes(observation)
    turned = y.mT, None if mask is None else mask.mT
    if min(y.shape[3:]) > 8 and max(_line_shift(y, mask), _line_shift(*turned)) > LINE_SHIFT:
        yield Diagnostic(
            Cause.PATTERN,
            "every other line is offset, as a two-way scan leaves them when its phase is off. Deconvolution cannot "
            "mend that, and may amplify it: align the lines first.",
        )


def _about_sigma(observation: Observation, psf: Tensor) -> list[Diagnostic]:
    if observation.sigma is None or observation.precision is not None:
        return []
    y, mask = observation.y, observation.weights()
    found = float(ops.root_mean_square(level_under_blur(y, mask, Cells.of(y, mask, None), psf)))
    return check_sigma(observation, found, found / WRONG_SIGMA, found * WRONG_SIGMA) if found > FAINT * y.std() else []


def _about_result(observation: Observation, outcome: Outcome, settings: Settings) -> Iterator[Diagnostic]:
    smooth, relative = (float(each.nan_to_num(np.inf).max()) for each in outcome.indicators or ())
    factor = float(observation.strength.factor)
    if (
        smooth < UNEXPLAINED * max(factor, 1 / factor)
        or relative < VISIBLE
        or observation.strength.has_explicit_mu_or_tau
    ):
        return
    if schedule := settings.given_schedule():
        message = f"the solver stopped far from a solution, so the result cannot be trusted. Leave out {schedule}."
        yield Diagnostic(Cause.SOLVER, message)
    else:
        cause = "the volume does not wrap around" if observation.operator.periodic else "the offset is too high"
        yield Diagnostic(
            Cause.SHARPER_THAN_KERNEL,
            "the result does not explain the stack, so it may ring or show false detail. The PSF is probably at the "
            f"wrong scale, transposed or not this microscope's: check its voxel size and its axes. Or {cause}.",
        )


@torch.no_grad()
def diagnose(observation: Observation, outcome: Outcome, settings: Settings) -> list[Diagnostic]:
    """The warning about one volume, if any. A fault of the data or of sigma is the cause of whatever follows."""
    psf = observation.operator.kernel
    if psf is None:
        return []
    found = [*_about_lines(observation), *_about_sigma(observation, psf)]
    found = found or [*_about_result(observation, outcome, settings)]
    if not found and _is_too_wide(observation, psf):
        message = "the PSF looks too wide, so the result may ring. It may be at the wrong scale: check its voxel size."
        return [Diagnostic(Cause.RINGING, message)]
    return found
