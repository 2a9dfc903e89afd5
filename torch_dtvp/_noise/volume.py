"""Read the noise of a volume off its finest detail: how it grows with the light, and how it was smoothed.

Each cell of 3 x 3 x 3 voxels is filtered along each axis by [1, 2, 1] or by [1, -2, 1]. A microscope passes next to
nothing in the bands that are high along two axes or all three, so these hold noise. All volumes are (B, C, D, H, W).
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops

SPACE = 2, 3, 4
MOST_CELLS = 300_000  # a larger volume is sampled
LINEAR_LOSS = 5.0  # the most that linear interpolation takes from a high band's energy, against a low one's
HIGH_ON_TWO_AXES = 3, 5, 6  # of the eight bands; the first is low along all axes, and the last high
CLEARLY = 1.15, 1.4  # a band's excess begins to count, and counts in full, at so many times the finest one's level
COARSE = 3e-4, 8e-4  # of white noise's energy: a PSF that passes so much in those bands is coarsely sampled
OUTLIER = 12.0  # times its variance: a greater energy counts as this
REWEIGHTINGS = 5
LEAST_Z_SCORE = 3.0  # standard errors
MOST_LIGHT = 1e3  # times the noise. So far above black, photon noise is Gaussian


def finest_differences(volume: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The alternating sum over each cell of eight voxels, a frequency that no microscope passes; and its mask."""
    for axis in (axis for axis in SPACE if volume.shape[axis] > 1):
        volume = volume.diff(dim=axis) / 2**0.5
        mask = None if mask is None else mask.unfold(axis, 2, 1).amin(-1)
    return volume, mask


def _bands(volume: Tensor, stride: int, axes: list[int]) -> list[Tensor]:
    """The eight bands of cells at that stride, in which white noise keeps its variance. Other axes are not filtered."""
    bands = [volume]
    for axis in SPACE:
        if axis in axes:
            taps = (band.unfold(axis, 3, stride).unbind(-1) for band in bands)
            bands = [
                (left + right).add_(middle, alpha=sign) / 6**0.5 for left, middle, right in taps for sign in (2, -2)
            ]
        else:
            bands = [band for band in bands for _ in range(2)]
    return bands


class Cells(NamedTuple):
    """Evenly spread cells of a volume."""

    brightness: Tensor
    energies: list[Tensor]  # of each band
    shown: Tensor  # one where the whole cell was observed
    axes: list[int]  # that are long enough for a cell
    patch_weights: Tensor | None

    @staticmethod
    def of(volume: Tensor, mask: Tensor | None, patch_weights: Tensor | None) -> "Cells":
        axes = [axis for axis in SPACE if volume.shape[axis] > 2]
        stride = max(2, math.ceil((math.prod(volume.shape[2:]) / MOST_CELLS) ** (1 / 3)))
        bands = _bands(volume, stride, axes)
        for axis in axes:
            mask = None if mask is None else mask.unfold(axis, 3, stride).amin(-1)
        shown = torch.ones_like(bands[0]) if mask is None else mask.expand_as(bands[0])
        return Cells(
            bands[0] * (6**0.5 / 4) ** len(axes), [band.square() for band in bands], shown, axes, patch_weights
        )

    def mean(self, values: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        return ops.weighted_mean(values, self.shown * weights, 2, self.patch_weights)

    def darkest(self) -> Tensor:
        least = torch.where(self.shown > 0, self.brightness, self.brightness.amax()).amin(SPACE, keepdim=True)
        return least if self.patch_weights is None else least.amin(0, keepdim=True).expand_as(least)


def harmful_level(cells: Cells, psf: Tensor, finest: Tensor) -> Tensor:
    """The level of the noise at the edge of the PSF's passband, if that is clearly above the ``finest`` one.

    Interpolation takes the noise out of the finest band, and leaves it where deconvolution amplifies it. It acts on
    each axis alone, so the band that is low along one axis tells the loss along that axis.
    """
    total = sum((cells.energies[band] for band in HIGH_ON_TWO_AXES), cells.energies[-1]) * cells.shown
    nearby = ops.box_mean(total.flatten(0, 1), 3).view_as(total)
    weights = (nearby + 1e-3 * cells.mean(total) + 1e-12).reciprocal()  # so that bright detail does not prevail
    found = [cells.mean(energy, weights) + 1e-12 for energy in cells.energies]
    losses = torch.stack([found[band] / found[-1] for band in HIGH_ON_TWO_AXES]).clamp(1.0, LINEAR_LOSS)
    # A coarsely sampled specimen reaches all three bands too, and interpolation mostly spares one axis.
    passed = _bands(F.pad(psf, [2] * 6), 1, cells.axes)
    is_coarse = ops.ramp(torch.stack([passed[band] for band in HIGH_ON_TWO_AXES]).square().sum((0, 3, 4, 5)), *COARSE)
    level = ops.safe_sqrt(
        cells.mean(cells.energies[-1]) * (losses / losses.amin(0) ** is_coarse[..., None, None, None]).prod(0)
    )
    return torch.lerp(finest, level, ops.ramp(level / (finest + 1e-12), *CLEARLY))


class PhotonTransfer(NamedTuple):
    """The straight line ``variance (1 + slope (value - brightness))``, each field (B, C, 1, 1, 1)."""

    brightness: Tensor
    variance: Tensor
    slope: Tensor
    error: Tensor  # the slope's standard error
    darkest: Tensor  # of the cells

    def variance_at(self, values: Tensor) -> Tensor:
        """The variance of voxels with those means. The floor keeps a dark one from being exact."""
        return self.variance * (1 + self.slope * (values - self.brightness)).clamp_min(0.2)

    def black_level(self, usual: Tensor | float) -> Tensor:
        """The value at which the variance would be zero: the ``usual`` one, unless the line clearly misses it.

        Too high a level does the more harm, so it errs low. If the noise does not grow, it lies far below the data.
        """
        light = self.brightness - usual
        fits = (light > 0) & ((self.slope * light - 1).abs() < LEAST_Z_SCORE * self.error * light)
        slope = torch.maximum(self.slope - self.error, 1 / (MOST_LIGHT * self.variance.sqrt()))
        return torch.minimum(torch.where(fits, usual, self.brightness - 1 / slope), self.darkest)


def fit_photon_transfer(cells: Cells) -> PhotonTransfer:
    """Fit the finest band's energy to the brightness, by reweighted least squares."""
    brightness, energy = cells.brightness, cells.energies[-1]
    patches = 1 if cells.patch_weights is None else len(cells.patch_weights)
    count = ops.pooled(cells.shown.sum(SPACE, keepdim=True), cells.patch_weights) * patches + 1e-3
    expected = cells.mean(energy).expand_as(energy) + 1e-12
    darkest = cells.darkest()
    for index in range(REWEIGHTINGS):
        weights = (cells.mean(expected) / expected).square()
        bounded = torch.minimum(energy, OUTLIER * expected) if index else energy
        middle, variance = cells.mean(brightness, weights), cells.mean(bounded, weights) + 1e-12
        centred = brightness - middle
        spread = cells.mean(centred.square(), weights) + 1e-12
        slope = (cells.mean(centred * bounded, weights) / spread / variance).clamp_min(0)
        # The energy of normal noise varies by twice its mean squared, and neighbouring cells share a few voxels.
        error = (2.4 / (count * cells.mean((variance / expected).square() * centred.square()) + 1e-12)).sqrt()
        fit = PhotonTransfer(middle, variance, slope, error, darkest)
        expected = fit.variance_at(brightness)
    return fit
