"""Find a picture's kernel, or the reason why there is none to be found."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.observation import Observation
from ..kernels._shapes import SHAPES
from . import parts, support
from .canvas import Canvas, Plane
from .evidence import cost_of_page, negative_log_evidence, refine
from .roll import find_roll
from .shapes import fit_shape
from .sketch import ink_cost, inked, sketch
from .spectrum import Spectrum
from .trails import Night, is_a_path, kernel_from_trails

SMALLEST_SIDE = 48
PART = 640  # the side of the part of a large picture that is used
LARGE, LARGEST = 90, 151
COARSEST_SIDES = 40, 72  # each start reduces the picture to about so many pixels
PAGE_STARTS = (4, 1.0), (3, 0.5), (2, 0.5), (5, 0.3)  # half-octaves down, and the price of ink
BREADTH = 1.3  # the last refinement sees more than the trials
TRIAL_ITERATIONS, ITERATIONS = 8, 20
OWN_SOFTNESS, CLEAN = 0.58, 0.006  # a standard deviation in pixels; the noise under which it shows
NOISIEST = 0.45  # of the contrast
SHARP = 1.1  # pixels of spread, that a sharp picture's own softness can give a free kernel
SMALL = 2.0  # under this spread, the edges must confirm the blur
LEAST_EDGES = 0.025  # of the pixels
HARMFUL, SIGNIFICANT, CLEAR = -0.006, 0.003, 0.06  # nats a frequency

ALREADY_SHARP = "it looks sharp already"
LIGHTS = "it is either sharp, or the trails of its clipped lights hide the blur"
TRAILS = "its lights have left trails, but no one kernel explains them all"
NO_EDGES = "it has too few edges to show its blur"
TOO_NOISY = "it has too much noise to show its blur"
UNEXPLAINED = "no kernel that was found explains it"
UNEVEN = "its blur differs from place to place"


class Estimate(NamedTuple):
    kernel: Tensor  # (h, w), or a grid of them as ``SpaceVaryingBlur`` takes it; a single one if it is declined
    parameters: dict[str, float]
    declined: str | None  # the reason
    confirmed: bool = False  # every place that was tried speaks for the kernel

    @staticmethod
    def none(reason: str, like: Tensor) -> "Estimate":
        return Estimate(torch.ones(1, 1, device=like.device), {}, reason)


def _improbability(part: Plane, size: int, paper: float | None = None) -> Callable[[Tensor], float]:
    """The one measure by which kernels up to that size are compared."""
    canvas = Canvas.of(parts.enough_for(part, size), size)
    cost = negative_log_evidence if paper is None else partial(cost_of_page, paper=paper)
    return lambda kernel: float(cost(canvas, kernel).sum())


def _free_kernel(plane: Plane | None, part: Plane, largest: int, paper: float | None) -> Tensor:
    """The most probable of several starts, refined. A very large one is sought again in ``plane`` at half its size."""
    deepest = max(0, int(2 * math.log2(largest / 4)))
    depths = sorted(
        {min(deepest, max(0, int(2 * math.log2(min(part.values.shape) / side)))) for side in COARSEST_SIDES}
    )
    if paper is None:
        sketches, iterations = [sketch(part, depth, largest) for depth in depths], TRIAL_ITERATIONS
    else:  # a page has edges everywhere, so little of it will do
        sample, iterations = parts.enough_for(part, 0, 0.8), TRIAL_ITERATIONS // 2
        sketches = [sketch(sample, min(depth, deepest), largest, paper, price) for depth, price in PAGE_STARTS]
        sketches.append(sketch(part, depths[0], largest))
    if paper is None and plane is not None and max(map(len, sketches)) > LARGE:  # on a page it spans lines of print
        half = _free_kernel(None, parts.best_part(plane.reduced(0.5), PART), largest // 2 | 1, None)
        return support.trimmed(
            refine(part, support.finely_centred(support.enlarged(half, 2)), iterations // 2, largest)
        )
    trials = [refine(part, support.finely_centred(kernel), iterations, largest) for kernel in sketches]
    best = min(trials, key=_improbability(part, max(len(kernel) for kernel in trials), paper))
    kernel = refine(part, support.finely_centred(best), ITERATIONS, largest, BREADTH)
    if paper is not None:
        finalists = best, kernel, inked(parts.enough_for(part, len(best)), best, paper)
        return support.trimmed(min(finalists, key=_improbability(part, len(kernel) + 6)))
    # In a clean picture the kernel also takes on the softness that the scene would have had anyway.
    return support.trimmed(support.thinned(kernel, OWN_SOFTNESS * min(max(1.5 - part.sigma / CLEAN, 0), 1)))


def _gain(plane: Plane, kernel: Tensor) -> float:
    """By how many nats a frequency the kernel's zeros make the spectrum more probable. A wrong kernel's do harm."""
    spectrum = Spectrum(plane, flexible=True)
    return spectrum.cost(kernel.new_ones(1, 1)) - spectrum.cost(kernel)


def _edges_are_sharp(part: Plane, kernel: Tensor) -> bool:
    """Whether the picture is more probable with no blur. Fine stripes can fake a small kernel's spectrum."""
    improbability = _improbability(part, len(kernel))
    return improbability(kernel.new_ones(1, 1)) < improbability(kernel)


def _judged(plane: Plane, part: Plane, kernel: Tensor, parameters: dict[str, float]) -> Estimate:
    """Try the kernel on five places of the whole picture."""
    places = [place for place in parts.places(plane, PART // 2) if min(place.values.shape) > 3 * len(kernel)]
    gains = [_gain(place, kernel) for place in places if place.mask.mean() > 0.5] or [_gain(part, kernel)]
    worst, best = min(gains), max(gains)
    if worst < HARMFUL or (best > CLEAR and worst < best / 60):
        return Estimate.none(UNEVEN if best > 0 else UNEXPLAINED, kernel)
    return Estimate(kernel, parameters, None, confirmed=worst > SIGNIFICANT)


def central(kernel: Tensor) -> Tensor:
    """Of a grid, or the kernel itself."""
    return kernel[len(kernel) // 2, kernel.shape[1] // 2] if kernel.dim() == 4 else kernel


def _with_roll(plane: Plane, found: Estimate) -> Estimate:
    """A path of the camera competes with what the edges gave, which may be no blur."""
    grid = find_roll(plane, found.kernel)
    return found if grid is None else Estimate(grid[0, 0] if grid.shape[:2] == (1, 1) else grid, {}, None, True)


def _from_edges(plane: Plane, part: Plane, shape: str, largest: int, paper: float | None) -> Estimate:
    if part.sigma > NOISIEST * parts.CONTRAST:
        return Estimate.none(TOO_NOISY, part.values)
    if max(parts.edge_share(part), parts.edge_share(part.reduced(0.5))) < LEAST_EDGES:
        return Estimate.none(NO_EDGES, part.values)
    if shape == "free":
        kernel, parameters = _free_kernel(plane, part, largest, paper), {}
        sharp = support.spread(kernel) < SHARP
    else:
        parameters = fit_shape(part, shape, largest)
        kernel = SHAPES[shape].make(*parameters.values()).to(part.values)
        sharp = next(iter(parameters.values())) < SHAPES[shape].least
    if sharp or (support.spread(kernel) < SMALL and _edges_are_sharp(part, kernel)):
        return Estimate.none(ALREADY_SHARP, kernel)
    if paper is not None:  # the spectrum of print has peaks and troughs of its own, so its ink judges first
        canvas = Canvas.of(parts.enough_for(part, len(kernel)), len(kernel))
        if ink_cost(canvas, kernel, paper).sum() < ink_cost(canvas, kernel.new_ones(1, 1), paper).sum():
            return Estimate(kernel, parameters, None, confirmed=True)
    return _judged(plane, part, kernel, parameters)


def _with_trails(observation: Observation, found: Estimate, largest: int) -> Estimate:
    """The trail of a light competes with what the edges gave, which may be no blur."""
    image = observation.y[0].float()
    night = Night.of(
        image, torch.ones_like(image[0], dtype=torch.bool) if observation.mask is None else observation.mask[0].all(0)
    )
    trail = kernel_from_trails(night, largest)
    if found.declined == ALREADY_SHARP and parts.has_lights(image):
        found = found._replace(declined=LIGHTS)
    if trail is None or support.spread(trail) < SMALL:
        return found
    if night.cost(trail) < min(night.cost(central(found.kernel)), night.cost(trail.new_ones(1, 1))):
        return Estimate(trail, {}, None, confirmed=True)
    return found._replace(declined=TRAILS) if found.declined and is_a_path(trail) else found


@torch.no_grad()
def search(observation: Observation, shape: str, size: int | None, may_vary: bool) -> Estimate:
    """For a single item. ``size`` bounds the kernel's side."""
    if min(observation.y.shape[2:]) < SMALLEST_SIDE:
        return Estimate.none(f"it is under {SMALLEST_SIDE} pixels across, too small to show its blur", observation.y)
    plane = parts.grey_plane(observation)
    if plane is None:
        return Estimate.none(NO_EDGES, observation.y)
    part = parts.best_part(plane, max(PART, 5 * (size or 0)))
    largest = min((size or LARGEST) - 1 | 1, min(part.values.shape) // 6 * 2 + 1)
    paper = parts.paper_level(part)
    found = _from_edges(plane, part, shape, largest, paper)
    has_spectrum = paper is None and found.declined not in (TOO_NOISY, NO_EDGES)  # from which a path can be read
    if may_vary and shape == "free" and not found.confirmed and has_spectrum:
        found = _with_roll(plane, found)
    may_have_trails = (parts.has_lights if found.confirmed else parts.is_dark)(observation.y[0])
    return _with_trails(observation, found, largest) if shape == "free" and may_have_trails else found
