"""Hot and dead pixels: alone, in pairs or in fours, and sharper than the blur lets any point of light be."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.ops import box_mean, windows_at

RANKS = 0, 1, 3  # so many of a pixel's eight neighbours may be as faulty as it is
LEAST_HEIGHT = 5.0  # times the noise
CELL = 16  # pixels, over which noise that is locally stronger is measured
SAFETY = 1.5  # over the sharpness of the kernel itself


def _profile(windows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How far the centre of each 5 x 5 window tops its neighbours, how far they top the rim, and the rim's spread."""
    ring = (torch.arange(5, device=windows.device) - 2).abs()
    ring = torch.maximum(ring[:, None], ring)
    neighbours = windows[:, ring == 1].sort(1, descending=True).values[:, list(RANKS)]
    rim = windows[:, ring == 2].sort(1).values
    return windows[:, 2, 2:3] - neighbours, (neighbours - rim[:, 7:8]).clamp_min(0), rim[:, 11:12] - rim[:, 4:5]


def _sharpness(kernel: Tensor) -> Tensor:
    """For each rank, the most that the image of a point tops its neighbours by, relative to their own rise."""
    kernel = F.pad(kernel / kernel.max(), [3] * 4)
    rows, columns = (kernel > 0.3).nonzero().unbind(1)
    peak, rise, _ = _profile(windows_at(kernel, rows, columns, 2))
    return (peak / (rise + 1e-3)).amax(0).clamp_min(0)


def find_spikes(plane: Tensor, sigma: Tensor, kernel: Tensor, factor: float = 1.0) -> Tensor:
    """True at the spikes of an (H, W) plane. ``sigma`` is a number or a map, and ``factor`` raises the bar."""
    spikes = torch.zeros_like(plane, dtype=torch.bool)
    centred = (plane - plane.mean())[None, None]
    deviation = (centred - box_mean(centred, 1))[0, 0]
    roughness = F.avg_pool2d(deviation.abs()[None, None], CELL, ceil_mode=True)
    sigma = factor * torch.maximum(sigma, F.interpolate(roughness, plane.shape, mode="bilinear")[0, 0])
    rows, columns = (deviation.abs() > 0.6 * LEAST_HEIGHT * sigma).nonzero().unbind(1)
    windows, sharpness = windows_at(plane, rows, columns, 2), _sharpness(kernel)
    peak, rise, spread = _profile(windows * deviation[rows, columns].sign()[:, None, None])
    noise = LEAST_HEIGHT * sigma[rows, columns, None] * (1 + sharpness / 3)
    faulty = (peak > noise + (SAFETY * sharpness + 0.3) * (rise + spread / 2)).any(1)
    # On a ground of no photons, a single one is no fault.
    spikes[rows, columns] = faulty & ((windows == plane.min()).sum((1, 2)) < 10)
    return spikes
