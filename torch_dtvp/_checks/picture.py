"""Say when a result cannot be trusted, with the likely cause and the remedy."""

import numpy as np
import torch
from torch import Tensor

from .._common.checks import VOLUMES, ArrayLike, as_tensor
from .._common.ops import root_mean_square, thinned
from .._noise.models import Poisson
from .._noise.scale import mean_and_contrast
from .._noise.whitening import Noise
from .._problem.observation import Observation
from .._problem.settings import Settings
from ..kernels._psf import flaws, looks_like_volume
from .findings import Cause, Diagnostic, Outcome, check_sigma
from .residual import REGULAR, find_pattern, has_too_wide_a_kernel

SMALLEST_SIDE = 32  # under it, the figures are mostly chance
TOO_LOW, TOO_HIGH = 0.8, 4.0  # a given sigma, over the measured one
FAINT = 2e-3  # of the contrast: under so little noise, a sigma is taken at its word
GRAIN = 0.06  # of the contrast: so much of what looks like noise may belong to the scene
UNCONVERGED, UNDERFITTED, ROUGH = 0.5, 1.6, 1.2  # limits on the Indicators
UNDERSHOOT, UNDERSHOT_SHARE = 0.06, 0.01  # of the range, below black; of the pixels
SCENE_LIKE, PATCHY = 0.18, 2.3  # misfit over contrast, and its patchiness, that only a sharp scene gives
VISIBLE = 0.02  # of the contrast: a smaller residual harms no picture
SEAM = 3.0  # a step across the border, over the steps beside it
TOO_SHARP_SHARE = 0.15


def kernel_flaws(kernel: ArrayLike) -> list[str]:
    """Warnings about the kernel of a picture, as the caller gave it."""
    values = as_tensor("kernel", kernel).detach().cpu().double().numpy()
    planes = values.reshape(-1, *values.shape[-2:])
    if values.ndim == 3 and looks_like_volume(planes):
        return [f"the kernel passes through a focus, but its planes were taken for channels. {VOLUMES}."]
    for plane in planes:
        if found := flaws(plane[None] * np.sign(plane.sum())):
            return [f"the kernel {' and '.join(found)}. If that is not meant, pass it through kernels.prepare."]
    return []


def _about_sigma(observation: Observation, noise: Noise, settings: Settings, contrast: float) -> list[Diagnostic]:
    sigma, misfit, is_blurred = float(noise.sigma), float(noise.misfit), observation.operator.kernel is not None
    if isinstance(settings.noise, Poisson) and is_blurred and sigma < TOO_LOW * misfit and misfit > FAINT * contrast:
        message = (
            f"the noise is about {misfit * float(observation.scale):.3g}, more than photons at a gain of "
            f"{settings.noise.gain:g} explain, so the level was raised. The gain looks too low, or the offset too high."
        )
        return [Diagnostic(Cause.SIGMA, message)]
    if observation.precision is not None or observation.sensor is None or not settings.noise._is_quadratic:
        return []
    sensor = observation.sensor.in_own_channels()
    found = float(root_mean_square(sensor.levels * sensor.scales))
    if is_blurred:  # the spectrum must agree, and either can be wrong
        found = min(found, misfit) if misfit > 0 else found
        least = TOO_LOW * min(found, misfit) * (found > FAINT * contrast)
    else:
        # Noise that reaches the finest scale but runs along one direction is weaker than the level that removes it.
        white = float(root_mean_square(sensor.white * sensor.scales))
        spread = min(white, found) if 2 * white > found else found
        least = TOO_LOW * max(spread**2 - (GRAIN * contrast) ** 2, 0) ** 0.5 * (sigma > 0)
    remark = ", so the level was raised" * (is_blurred and sigma < least)
    return check_sigma(observation, found, least, max(TOO_HIGH * found, 0.2 * contrast), remark)


def _about_pattern(observation: Observation, restored: Tensor, noise: Noise) -> Diagnostic | None:
    pattern = find_pattern(observation, restored, noise)
    if pattern.share < REGULAR:
        return None
    cause = "banding or interlacing" if pattern.in_lines else "a regular pattern, such as a raw mosaic or a halftone"
    return Diagnostic(
        Cause.PATTERN,
        f"the image holds {cause} that is finer than this kernel allows. Deblurring erases some of it and amplifies "
        "the rest: remove it first. If you see none, the kernel is too large.",
    )


def _wraps_badly(image: Tensor) -> bool:
    def step(axis: int, first: int, second: int) -> Tensor:
        return (image.select(axis, first) - image.select(axis, second)).abs().mean()

    return any(2 * step(axis, 0, -1) > SEAM * (step(axis, 0, 1) + step(axis, -1, -2)) for axis in (2, 3))


def undershot_share(image: Tensor, restored: Tensor) -> float:
    """The share of the result that is well under black, as only ringing is."""
    darkest, brightest = image.detach().aminmax()
    black = darkest.clamp_max(0)
    return int((restored < black - UNDERSHOOT * (brightest - black)).count_nonzero()) / restored.numel()


def _about_result(observation: Observation, outcome: Outcome, settings: Settings, contrast: float) -> Diagnostic | None:
    restored, noise, indicators, _ = outcome
    residual, primal_residual, roughness, patchiness = (float(each.nan_to_num().max()) for each in indicators or ())
    factor, mu, tau = (None if value is None else float(value) for value in observation.strength[:3])
    factor, has_objective = factor or 1, observation.strength.has_explicit_mu_or_tau
    underfitted = residual > UNDERFITTED * max(factor**0.5, factor**-0.5, tau or 1)
    underfitted = underfitted and residual * float(noise.unit(per_channel=False)) > VISIBLE * contrast
    schedule = settings.given_schedule()
    if observation.operator.kernel is None and observation.sigma is None and not schedule and not has_objective:
        primal_residual, underfitted = 0.0, False  # what was wrongly removed has been given back
    if not restored.isfinite().all() or primal_residual > UNCONVERGED or (underfitted and mu is None):
        remedy = (
            f"Leave out {schedule}." if schedule else "The method does not suit this picture: compare the two closely."
        )
        return Diagnostic(
            Cause.SOLVER, f"the solver stopped far from a solution, so the result cannot be trusted. {remedy}"
        )
    if underfitted and observation.sigma is None:
        message = f"mu={mu:g} smooths far more than the noise asks for. Raise it, or leave it out."
        return Diagnostic(Cause.STRENGTH, message)
    if observation.operator.kernel is None:
        return None
    if observation.operator.periodic and observation.mask is None and _wraps_badly(observation.y):
        return Diagnostic(
            Cause.BOUNDARY, "the image does not wrap around, so its borders will ring. Use boundary 'unknown'."
        )

    undershoots = not observation.is_complex and undershot_share(observation.y, restored) > UNDERSHOT_SHARE
    rings = roughness > ROUGH or undershoots
    if rings and (factor < 1 or has_objective):
        values = {"strength": None if factor == 1 else factor, "tau": tau, "mu": mu}
        given = ", ".join(f"{name}={value:g}" for name, value in values.items() if value is not None)
        return Diagnostic(Cause.STRENGTH, f"the result shows amplified noise or ringing: {given} smooths too little.")
    if not observation.operator.is_estimated and (diagnostic := _about_pattern(observation, restored, noise)):
        return diagnostic
    if float(noise.misfit) > SCENE_LIKE * contrast and patchiness > PATCHY:
        return Diagnostic(
            Cause.SHARPER_THAN_KERNEL,
            "the image is sharper than this kernel allows, so the result may be worse. Try a smaller kernel or none.",
        )
    if rings and observation.operator.is_estimated:
        return Diagnostic(Cause.RINGING, "the result rings a little, so the estimated kernel is not exact.")
    if rings:
        return Diagnostic(
            Cause.RINGING, "the result rings: the kernel is probably too large, flipped or wrong. Check it."
        )
    if not observation.operator.is_estimated and has_too_wide_a_kernel(observation):
        message = "the kernel looks too large, since a smaller one fits the image better. The result may show halos."
        return Diagnostic(Cause.RINGING, message)
    return None


@torch.no_grad()
def diagnose(observation: Observation, outcome: Outcome, settings: Settings, too_sharp: float) -> list[Diagnostic]:
    """The warnings about one item, of whose pixels the share ``too_sharp`` was left alone."""
    if min(observation.y.shape[2:]) < SMALLEST_SIDE:
        return []
    sample = observation.part(thinned)
    contrast = float(mean_and_contrast(sample.y, sample.weights())[1].max())
    found = _about_sigma(observation, outcome.noise, settings, contrast)
    if too_sharp > TOO_SHARP_SHARE:
        message = f"{too_sharp:.0%} of the image is sharper than this kernel allows, and was left as it is."
        found.append(Diagnostic(Cause.PARTLY_SHARP, f"{message} Try a smaller kernel or none."))
    elif diagnostic := _about_result(observation, outcome, settings, contrast):
        found.append(diagnostic)
    return found
