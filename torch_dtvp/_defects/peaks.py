"""Find the peaks of an (H, W) plane that look like the kernel. Its ``width`` is that of a like Gaussian."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.ops import running_max

LOPSIDED = 20.0  # the energy of outstanding bright detail over that of dark detail; a photograph has about 1
LEAST_HEIGHT = 6.0  # times the noise
BROADEST = 1.1, 1.45  # a peak's breadth over the kernel's: of a faint one, and of a dazzling one
OUTSHINING = 50, 150  # times the noise: such a peak harms the pilot, even if it is not quite a point
RIDGE = 0.4  # a peak that keeps so much of its height on two opposite sides is part of a line


def has_points(plane: Tensor, width: float, sigma: float) -> bool:
    """Whether what stands out of the image is bright. This is cheap, and spares photographs the search."""
    cell = max(2, round(1.5 * width))
    cells = F.avg_pool2d(plane[None, None], cell, ceil_mode=True)
    detail = cells - ops.box_mean(cells, 3)
    usual = detail.flatten()[:: max(1, detail.numel() // 20_000) | 1].abs().median()
    usual = usual * (usual * cell / (sigma + 1e-30)).clamp(1, 3)  # texture has longer tails than noise
    # Each side's own rebound around the other's peaks does not count.
    bright, dark = (
        (side - running_max(-side, 3) / 6 - 5 * usual).clamp_min(0).square().sum() for side in (detail, -detail)
    )
    return bool(bright > LOPSIDED * dark)


def local_median(plane: Tensor, cell: int) -> Tensor:
    height, width = (min(cell, length) for length in plane.shape)
    medians = ops.median(plane.unfold(0, height, height).unfold(1, width, width).flatten(2))
    return F.interpolate(medians[None, None], plane.shape, mode="bilinear")[0, 0]


def smoothed(plane: Tensor, stds: list[float], kernel: Tensor | None = None) -> list[Tensor]:
    """Correlated with the kernel and with each Gaussian, the borders being mirrored."""
    margin = math.ceil(3 * max(stds)) + (0 if kernel is None else max(kernel.shape) // 2)
    padded = ops.pad(plane, margin, periodic=False)
    shape = ops.fast_length(padded.shape[0]), ops.fast_length(padded.shape[1])
    spectrum, laplacian = ops.to_spectrum(ops.grow(padded, shape)), ops.laplacian_symbol(shape, plane)
    spectrum = spectrum if kernel is None else spectrum * ops.transfer_function(kernel, shape).conj()
    views = (ops.from_spectrum(spectrum * (-(std**2) / 2 * laplacian).exp(), shape) for std in stds)
    return [view[margin : margin + plane.shape[0], margin : margin + plane.shape[1]] for view in views]


def _ridge(height: Tensor, peaks: Tensor, distance: float) -> Tensor:
    """The most that each peak keeps of its height on two opposite sides."""
    angles = torch.arange(16, device=height.device) * math.pi / 8
    rows, columns = (
        (centre[:, None] + (distance * step).round().long()).clamp(0, length - 1)
        for centre, step, length in zip(peaks.T, (angles.sin(), angles.cos()), height.shape, strict=True)
    )
    return height[rows, columns].unflatten(1, (2, 8)).amin(1).amax(1) / height[*peaks.T]


def find_peaks(plane: Tensor, kernel: Tensor, width: float, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """The places, (N, 2), of peaks that look like the kernel, and how far they top the noise. The brightest lead."""

    def bands(values: Tensor) -> tuple[Tensor, Tensor]:
        fine, middle, coarse = smoothed(values, [0, 2**0.5 * width, 8**0.5 * width], kernel)
        return fine - middle, middle - coarse

    (height, skirt), (own_height, own_skirt) = bands(plane), bands(F.pad(kernel, [math.ceil(6 * width)] * 4))
    significance = height / (sigma * kernel.norm() / 3**0.5)
    clutter = 1.48 * local_median(height.abs(), round(24 * width))
    found = (
        (height == running_max(height, max(1, round(width)))) & (significance > LEAST_HEIGHT) & (height > 5 * clutter)
    )
    breadth = BROADEST[0] + (BROADEST[1] - BROADEST[0]) * ops.ramp(significance, *OUTSHINING) + 2 / significance
    found &= skirt < breadth * height * own_skirt.max() / own_height.max()
    clipped = plane == plane.max()
    if clipped.sum() >= 3:  # these lights are brighter than they look
        found &= ~running_max(clipped, max(kernel.shape) // 2)
    peaks, own_peak = found.nonzero(), (own_height == own_height.max()).nonzero()[:1]
    peaks = peaks[_ridge(height, peaks, 3 * width) < RIDGE + _ridge(own_height, own_peak, 3 * width).clamp_min(0)]
    significance, order = significance[*peaks.T].sort(descending=True)
    return peaks[order], significance
