"""Decide whether a path of the camera explains a picture better than one kernel does, and make its grid of kernels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels._shapes import disk
from . import support
from .canvas import Canvas, Plane, Windows
from .evidence import negative_log_evidence
from .path import FINEST, Band, fit_path, kernels_along, reach
from .poses import kernel_grid, poses_along, refine_poses

LEAST_SIDE = 280
FOR_SPECTRA, FOR_EDGES = (112, 6), (144, 4)  # the windows' side, and their number along each axis
CLIPPED = 0.25  # the share of the windows that may have holes: clipped lights ring under a kernel that is not exact
BUSIEST = 8  # so many windows, those with the most edges, decide the path's sign
LEAD, LEAD_IN_NATS = 1.25, 20.0  # a path fits the noise too, so it must beat one kernel by this factor and these nats
LEAST_TURN = 1.5  # pixels at a corner. With less, a kernel that the edges gave is the more exact
DEFOCUS = [2 * 1.1**step for step in range(18)]  # radii
SHORTEST, LONGEST = 3.0, 30.0  # its reach, in pixels of its own scale


class _Scale(NamedTuple):
    """A picture reduced ``factor`` times, and the path that was found there."""

    factor: int
    plane: Plane
    windows: Windows
    path: Tensor


def _scales(plane: Plane) -> list[_Scale]:
    """The two coarsest octaves that hold enough windows, since a window shows only a blur well within it."""
    coarsest, found = int(math.log2(min(plane.values.shape) / LEAST_SIDE)), list[_Scale]()
    for factor in (2**octave for octave in (coarsest, coarsest - 1) if octave >= 0):
        reduced = plane.reduced(1 / factor) if factor > 1 else plane
        windows = Windows.of(reduced, *FOR_SPECTRA)
        if windows is not None and sum(not each.mask.all() for each in windows.planes) <= CLIPPED * len(windows.planes):
            found.append(_Scale(factor, reduced, windows, fit_path(windows, 2 * found[0].path if found else None)))
    return found


def _best_scale(plane: Plane, rival: Tensor) -> _Scale | None:
    scales = _scales(plane)
    bands = [(scale.factor, Band(scale.windows, FINEST.highest, flexible=True)) for scale in scales]

    def gain(scale: _Scale) -> float:
        return sum(band.gain(band.path_power(scale.path * scale.factor / factor)) for factor, band in bands)

    best = max((scale for scale in scales if SHORTEST < reach(scale.path) < LONGEST), key=gain, default=None)
    if best is None or (len(rival) > 1 and best.path[:, 2].std() < LEAST_TURN):
        return None
    flexible, rigid = dict(bands)[best.factor], Band(best.windows, FINEST.highest)
    power = rigid.path_power(best.path)
    rivals = [flexible.kernel_power(rival, best.factor)]
    rivals += [flexible.kernel_power(disk(radius).to(rival), 1) for radius in DEFOCUS]  # a path can mimic their rings
    is_better = flexible.gain(power) > LEAD * max(0, *map(flexible.gain, rivals)) + LEAD_IN_NATS
    # The rigid spectrum refuses a path that is wider than the picture is soft.
    return best if is_better and rigid.gain(power) > 0 else None


def _oriented(path: Tensor, windows: Windows) -> Tensor:
    """The path or its negative: the one that leaves sharper edges."""
    values = torch.stack([plane.values for plane in windows.planes])
    slopes = values.diff(dim=1).abs().mean((1, 2)) + values.diff(dim=2).abs().mean((1, 2))
    busiest, size = slopes.argsort(descending=True)[:BUSIEST], 2 * math.ceil(reach(path)) + 3
    canvases = [Canvas.of(windows.planes[index], size) for index in busiest.tolist()]

    def improbability(path: Tensor) -> float:
        pairs = zip(canvases, kernels_along(path, windows.places[busiest], size), strict=True)
        return sum(float(negative_log_evidence(*pair, iterations=4).sum()) for pair in pairs)

    return min(path, -path, key=improbability)


def find_roll(plane: Plane, rival: Tensor) -> Tensor | None:
    """(rows, columns, h, w), or None if the ``rival`` kernel explains the picture about as well."""
    best = _best_scale(plane, rival) if min(plane.values.shape) >= LEAST_SIDE else None
    windows = None if best is None else Windows.of(best.plane, *FOR_EDGES)
    if best is None or windows is None:
        return None
    grid = kernel_grid(refine_poses(windows, poses_along(_oriented(best.path, windows))), plane.values.shape)
    kernels = [support.enlarged(kernel, best.factor) if best.factor > 1 else kernel for kernel in grid.flatten(0, 1)]
    size = max(len(support.trimmed(kernel)) for kernel in kernels)
    return torch.stack([support.resized(kernel, size) for kernel in kernels]).unflatten(0, grid.shape[:2])
