"""Find a picture's kernel, or the reason why there is none to be found."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.shapes import SHAPES
from .._observation import Observation
from . import parts, support
from .canvas import Canvas, Plane
from .evidence import negative_log_evidence, refine
from .shapes import fit_shape
from .sketch import sketch
from .spectrum import Spectrum

SMALLEST_SIDE = 48
PART = 640  # the side of the part of a large picture that is used
LARGEST = 151
COARSEST_SIDES = 40, 72  # each start reduces the picture to about so many pixels
TRIAL_ITERATIONS, ITERATIONS = 8, 20
OWN_SOFTNESS, CLEAN = 0.58, 0.006  # a standard deviation in pixels; the noise under which it shows
NOISIEST = 0.45  # of the contrast
SHARP = 1.1  # pixels of spread, that a sharp picture's own softness can give a free kernel
SMALL = 2.0  # under this spread, the edges must confirm the blur
LEAST_EDGES = 0.025  # of the pixels
HARMFUL, SIGNIFICANT, CLEAR = -0.006, 0.003, 0.06  # nats a frequency

ALREADY_SHARP = "it looks sharp already"
LIGHTS = "it is either sharp, or the trails of its clipped lights hide the blur"
NO_EDGES = "it has too few edges to show its blur"
TOO_NOISY = "it has too much noise to show its blur"
UNEXPLAINED = "no kernel that was found explains it"
UNEVEN = "its blur differs from place to place"


class Estimate(NamedTuple):
    kernel: Tensor  # (h, w); a single one if the picture is declined
    parameters: dict[str, float]
    declined: str | None  # the reason
    confirmed: bool = False  # every place that was tried speaks for the kernel

    @staticmethod
    def none(reason: str, like: Tensor) -> "Estimate":
        return Estimate(torch.ones(1, 1, device=like.device), {}, reason)


def _free_kernel(part: Plane, largest: int) -> Tensor:
    """The most probable of several starts, refined."""
    deepest = max(0, int(2 * math.log2(largest / 4)))
    depths = {min(deepest, max(0, int(2 * math.log2(min(part.values.shape) / side)))) for side in COARSEST_SIDES}
    sketches = [support.finely_centred(sketch(part, depth, largest)) for depth in sorted(depths)]
    trials = [refine(part, kernel, TRIAL_ITERATIONS, largest) for kernel in sketches]
    canvas = Canvas.of(part, max(len(kernel) for kernel in trials))
    best = min(trials, key=lambda kernel: float(negative_log_evidence(canvas, kernel).sum()))
    kernel = refine(part, support.finely_centred(best), ITERATIONS, largest)
    # In a clean picture the kernel also takes on the softness that the scene would have had anyway.
    return support.trimmed(support.thinned(kernel, OWN_SOFTNESS * min(max(1.5 - part.sigma / CLEAN, 0), 1)))


def _gain(plane: Plane, kernel: Tensor) -> float:
    """By how many nats a frequency the kernel's zeros make the spectrum more probable. A wrong kernel's do harm."""
    spectrum = Spectrum(plane, flexible=True)
    return spectrum.cost(kernel.new_ones(1, 1)) - spectrum.cost(kernel)


def _edges_are_sharp(part: Plane, kernel: Tensor) -> bool:
    """Whether the picture is more probable with no blur. Fine stripes can fake a small kernel's spectrum."""
    canvas = Canvas.of(part, len(kernel))
    return bool(
        negative_log_evidence(canvas, kernel.new_ones(1, 1)).sum() < negative_log_evidence(canvas, kernel).sum()
    )


def _judged(plane: Plane, part: Plane, kernel: Tensor, parameters: dict[str, float]) -> Estimate:
    """Try the kernel on five places of the whole picture."""
    places = [place for place in parts.places(plane, PART // 2) if min(place.values.shape) > 3 * len(kernel)]
    gains = [_gain(place, kernel) for place in places if place.mask.mean() > 0.5] or [_gain(part, kernel)]
    worst, best = min(gains), max(gains)
    if worst < HARMFUL or (best > CLEAR and worst < best / 60):
        return Estimate.none(UNEVEN if best > 0 else UNEXPLAINED, kernel)
    return Estimate(kernel, parameters, None, confirmed=worst > SIGNIFICANT)


@torch.no_grad()
def search(observation: Observation, shape: str, size: int | None) -> Estimate:
    """For a single item. ``size`` bounds the kernel's side."""

    if min(observation.image.shape[2:]) < SMALLEST_SIDE:
        return Estimate.none(
            f"it is under {SMALLEST_SIDE} pixels across, too small to show its blur", observation.image
        )
    plane = parts.grey_plane(observation)
    if plane is None:
        return Estimate.none(NO_EDGES, observation.image)
    part = parts.best_part(plane, max(PART, 5 * (size or 0)))
    if part.sigma > NOISIEST * parts.CONTRAST:
        return Estimate.none(TOO_NOISY, part.values)
    if parts.edge_share(part) < LEAST_EDGES:
        return Estimate.none(NO_EDGES, observation.image)
    largest = min((size or LARGEST) - 1 | 1, min(part.values.shape) // 6 * 2 + 1)
    if shape == "free":
        kernel, parameters = _free_kernel(part, largest), {}
        sharp = support.spread(kernel) < SHARP
    else:
        parameters = fit_shape(part, shape, largest)
        kernel = SHAPES[shape].make(*parameters.values()).to(part.values)
        sharp = next(iter(parameters.values())) < SHAPES[shape].least
    sharp = sharp or (support.spread(kernel) < SMALL and _edges_are_sharp(part, kernel))
    if sharp:
        return Estimate.none(LIGHTS if parts.is_night_scene(observation.image[0]) else ALREADY_SHARP, kernel)
    return _judged(plane, part, kernel, parameters)
