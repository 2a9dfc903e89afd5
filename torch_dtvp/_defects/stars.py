"""Stars, beads and other points of light.

No one smoothness suits both a bright point and the dark ground: the pilot would follow the point and amplify the
noise everywhere. So the points are a layer of their own. All light that leaves the data goes into that layer.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .peaks import OUTSHINING, find_peaks, has_points, local_median, smoothed

HALO = 0.1  # the light that a point may have beyond the kernel's rim
SHAPE_VARIANCE = 8.0  # over a point's significance: how far its shape is unknown, as a share of the kernel's variance
MISFIT = 0.25  # of its own light, that a point may leave unexplained
MOST_SAMPLES = 20_000_000  # in the windows of all points together; the brightest come first
GROUND = 4.0  # widths of the kernel, over which the ground is smooth
PHOTON_NOISE = 10.0  # light of so many times the noise is taken to double its variance
RESOLVED = 6.0  # the same, beyond which it is no point and is left to the solver
WINGS = 30.0  # times fainter than its core, a point is still weighed
CROWDED, QUIET = 0.03, 100.0  # the residual's energy over that of the points; and near them, over the noise's
MISPLACED = 1.6, 1.5  # a point's error over its light, at most; and its rise with a spread that no point would have
ERROR_VARIANCE = 0.3  # that error lies a little wider than the point, in square pixels
ROUNDS, ITERATIONS = 4, 20


class Stars(NamedTuple):
    scene: Tensor  # the points before the blur
    light: Tensor  # what they account for in the data
    std: Tensor  # of the scene


def _around(peaks: Tensor, size: tuple[int, ...], mask: Tensor) -> tuple[Tensor, Tensor]:
    """A window around each peak as flat indices, and whether each of its pixels is there and observed."""
    rows = peaks[:, 0, None, None] + torch.arange(size[0], device=peaks.device)[:, None] - size[0] // 2
    columns = peaks[:, 1, None, None] + torch.arange(size[1], device=peaks.device) - size[1] // 2
    row, column = rows.clamp(0, mask.shape[0] - 1), columns.clamp(0, mask.shape[1] - 1)
    usable = (row == rows) & (column == columns) & mask[row, column]
    return (row * mask.shape[1] + column).flatten(1), usable.flatten(1)


class _Points(NamedTuple):
    """Small patches of unknown light, and the windows of the image in which they show."""

    windows: Tensor  # (N, window): flat indices
    usable: Tensor  # (N, window)
    blur: Tensor  # (patch, window)
    start: Tensor  # (patch,)

    @staticmethod
    def at(peaks: Tensor, kernel: Tensor, reach: int, mask: Tensor) -> "_Points":
        padded, steps = F.pad(kernel, [reach] * 4), range(-reach, reach + 1)
        blur = torch.stack([padded.roll((down, right), (0, 1)).flatten() for down in steps for right in steps])
        start = kernel.new_tensor([(1 + down**2 + right**2) ** -2.5 for down in steps for right in steps])
        windows, usable = _around(peaks, padded.shape, mask)
        return _Points(windows, usable.to(kernel.dtype), blur, start / start.sum())

    def glow(self, light: Tensor, like: Tensor) -> Tensor:
        return ops.added_at(like, self.windows, light @ self.blur * self.usable)

    def mean_of(self, plane: Tensor) -> Tensor:
        """Over what each pixel of each patch shines on."""
        return (plane.flatten()[self.windows] * self.usable) @ self.blur.T / (self.usable @ self.blur.T + 1e-6)


def _fit(points: _Points, plane: Tensor, sigma: Tensor, width: float) -> tuple[Tensor, Tensor, Tensor]:
    """Richardson-Lucy over a smooth ground. Returns the patches, their glow, and the residual."""
    ground, floor = local_median(plane, round(12 * width)), PHOTON_NOISE * sigma
    flux = points.mean_of(plane - ground).amax(1, keepdim=True).clamp_min(0) / points.blur[0].square().sum()
    light = flux * points.start
    pixels, windows = points.windows.unique(return_inverse=True)  # the iterations need no others
    packed, least = points._replace(windows=windows), floor.flatten()[pixels]
    for _ in range(ROUNDS):
        data = ((plane - ground).flatten()[pixels] + least).clamp_min(0)
        for _ in range(ITERATIONS):
            model = packed.glow(light, data) + least
            # A faint point would move slowly, in proportion to its share of the model.
            acceleration = 1.5 / packed.mean_of(1 - least / model).amax(1, keepdim=True).clamp_min(0.05)
            light = light * packed.mean_of(data / model).clamp_max(3) ** acceleration
        glow = points.glow(light, plane)
        trust = _trust(WINGS * glow, sigma).square() + 1e-4 * _trust(glow, sigma) + 1e-5
        (total,), (weight,) = (smoothed(each, [GROUND * width]) for each in (trust * (plane - glow - ground), trust))
        ground = ground + total / weight
    return light, glow, plane - glow - ground


def _trust(glow: Tensor, sigma: Tensor) -> Tensor:
    """How much the residual says about the ground: little where a small error of the glow outweighs the noise."""
    return (1 + (MISFIT * glow / sigma).square()).rsqrt()


def _explained(points: _Points, light: Tensor, glow: Tensor, residual: Tensor, sigma: Tensor) -> Tensor:
    """False for the ends of lines, for corners and for hot pixels."""
    near = (light @ points.blur * points.usable).sqrt()
    allowed = (MISFIT * glow).square() + 2 * sigma * (sigma + glow / PHOTON_NOISE)
    return (near * (residual.square() - allowed).flatten()[points.windows]).sum(1) < 0


def _is_crowded(glow: Tensor, residual: Tensor, sigma: Tensor) -> bool:
    """Whether missed points hold much light, far above the noise. Their fitted neighbours would take it."""
    is_quiet = (glow * residual.square()).sum() > QUIET * (glow * sigma.square()).sum()
    return bool(is_quiet and residual.square().sum() > CROWDED * glow.square().sum())


def _variance(light: Tensor, beyond_a_point: bool = False) -> Tensor:
    """Of each patch, along one axis. A point that lies between pixels has some too."""
    side = math.isqrt(light.shape[1])
    steps = torch.arange(side, dtype=light.dtype, device=light.device)
    shares, places = light / (light.sum(1, keepdim=True) + 1e-30), torch.cartesian_prod(steps, steps)
    centre = shares @ places
    of_a_point = centre.frac() * (1 - centre.frac()) * beyond_a_point
    return (shares @ places.square() - centre.square() - of_a_point).mean(1)


def _drawn(light: Tensor, peaks: Tensor, variance: Tensor, like: Tensor) -> Tensor:
    """The patches in their places, each blurred by a Gaussian so that it claims no more than the data show."""
    side = math.isqrt(light.shape[1])
    steps = torch.arange(2 * side + 3, dtype=light.dtype, device=light.device)
    spread = (-(steps[:, None] - steps[side // 2 + 2 :][:side]).square() / (2 * variance[:, None, None])).softmax(1)
    places, inside = _around(peaks, (len(steps), len(steps)), torch.ones_like(like, dtype=torch.bool))
    return ops.added_at(like, places, (spread @ light.view(-1, side, side) @ spread.mT).flatten(1) * inside)


def _in_plane(plane: Tensor, kernel: Tensor, sigma: Tensor, mask: Tensor) -> Stars | None:
    width = float(1 / kernel.norm() / (4 * math.pi) ** 0.5)
    if not has_points(plane, width, float(sigma.mean())):
        return None
    kernel, reach = kernel.clamp_min(0) / kernel.clamp_min(0).sum(), min(math.ceil(width), 4)
    sigma = local_median(sigma, round(24 * width)).clamp_min(1e-6 * (plane.max() - plane.min()))
    most = MOST_SAMPLES // (max(kernel.shape) + 2 * reach) ** 2
    peaks, significance = (each[:most] for each in find_peaks(plane, kernel, width, sigma))
    for _ in range(2):
        if not len(peaks):
            return None
        points = _Points.at(peaks, kernel, reach, mask)
        light, glow, residual = _fit(points, plane, sigma, width)
        resolved = _variance(light) > 0.25 + RESOLVED * width**2 / significance
        explained = _explained(points, light, glow, residual, sigma) & (~resolved | (significance > OUTSHINING[1]))
        peaks, significance, light = peaks[explained], significance[explained], light[explained]
        if explained.all():
            break
    if not len(peaks) or _is_crowded(glow, residual, sigma):
        return None

    def with_halo(values: Tensor) -> Tensor:
        return values + HALO * smoothed(values, [1.5 * width])[0]

    # Under a point the residual is far above the ground's noise. That excess goes with the point, so no light is lost.
    points = _Points.at(peaks, kernel, reach, mask)
    glow = points.glow(light, plane)
    extent = with_halo(glow).clamp_min(1e-3 * sigma)
    taken = glow + residual * (1 - _trust(extent, sigma))
    # Light cannot be negative, so the fit takes too much of it. The rest shows as a faint dip around the point.
    taken += smoothed(glow + residual - taken, [width])[0] * (1 - _trust(WINGS * extent, sigma))
    taken *= extent > 2e-3 * sigma  # elsewhere, clipped and painted pixels must stay exactly equal
    light = light * points.mean_of(with_halo(taken / extent)).clamp_min(0)
    uncertainty = SHAPE_VARIANCE * min(width, reach) ** 2 / significance + (_variance(light) - 0.25).clamp_min(0) / 2
    excess = _variance(light, beyond_a_point=True).clamp_min(0)
    misplaced = MISPLACED[0] * (MISPLACED[1] * (uncertainty + excess)).tanh()
    std = _drawn(misplaced[:, None] * light, peaks, uncertainty + ERROR_VARIANCE, plane)
    return Stars(_drawn(light, peaks, uncertainty, plane), taken, std)


def find_stars(image: Tensor, kernel: Tensor, sigma: Tensor, mask: Tensor) -> Stars | None:
    """For a (C, H, W) image whose missing pixels are filled, and a kernel of one or C channels."""
    planes = zip(image, kernel.expand(len(image), -1, -1), sigma.expand_as(image), strict=True)
    found = [_in_plane(*plane, mask) for plane in planes]
    if not any(found):
        return None
    none = Stars(*[torch.zeros_like(image[0])] * 3)
    return Stars(*(torch.stack(parts) for parts in zip(*(each or none for each in found), strict=True)))
