"""A 3-D PSF from a bead or a field of beads, and at another voxel size. Volumes here are (d, h, w) arrays."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .._common import limits
from .._common.ops import shepard_fill
from .._defects.stack import find_clipped, find_stack_spikes

FAINTEST, BRIGHTEST = 0.5, 1.4  # a single bead's light, over the median one's
FIELD_REACH = 3.0  # of a bead's box in a field, in full widths at half maximum
FAINT_GROUND = 1e-3  # of the peak
NARROWEST = np.multiply.outer(*[[0.0, 0.4, 1, 0.4, 0.0]] * 2)[None]  # a peak that is clearly sharper is no bead
DIMMER = "It is too wide, so the result would ring: record the beads with less light."
FLAT_TOP = f"the PSF has a flat top, as a saturated bead does. {DIMMER}"


def _corners(volume: np.ndarray) -> np.ndarray:
    """Of the brightest plane, which no light reaches."""
    plane = volume[volume.max((1, 2)).argmax()]
    return plane[:: max(len(plane) - 1, 1), :: max(plane.shape[1] - 1, 1)]


def is_clean(psf: np.ndarray) -> bool:
    """Whether it is centred and has no background. A small or an even one is taken at its word."""
    centre = tuple(slice(max(size // 2 - 1, 0), size // 2 + 2) for size in psf.shape)
    has_ground = min(psf.shape[1:]) > 8 and abs(np.median(_corners(psf))) > FAINT_GROUND * psf.max()
    is_flat = abs(np.median(psf) - np.median(_corners(psf))) < 0.5 * abs(np.median(psf)) < 0.25 * psf.max()
    return bool(psf[centre].max() >= 0.9 * psf.max() and not (has_ground and is_flat))


def is_transposed(psf: np.ndarray) -> bool:
    """Whether it is round about the x or the y axis and not about z, as no microscope's is."""
    reach = (min(psf.shape) - 1) // 2
    cube = psf[tuple(slice(size // 2 - reach, size // 2 + reach + 1) for size in psf.shape)]
    about_x, about_y, about_z = (np.abs(cube - cube.swapaxes(*axes)).sum() for axes in ((0, 1), (0, 2), (1, 2)))
    return bool(about_z > 4 * min(about_x, about_y) + 0.05 * np.abs(cube).sum())


def clipped(volume: np.ndarray) -> np.ndarray:
    """True where the camera was saturated."""
    return find_clipped(torch.tensor(volume), torch.ones(volume.shape, dtype=torch.bool)).numpy()


def _without_spikes(volume: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The volume with its hot pixels and cosmic rays filled in, and what was done."""
    if min(volume.shape[1:]) < 5:
        return volume, []
    spikes = find_stack_spikes(values := torch.tensor(volume), torch.tensor(NARROWEST))
    if not spikes.any():
        return volume, []
    filled = shepard_fill(values, (~spikes).to(values.dtype))
    return filled.numpy(), [f"filled in {spikes.any(0).sum()} hot pixels or cosmic rays"]


def widths(volume: np.ndarray, peak: Any) -> np.ndarray:
    """The full width at half maximum along each axis."""
    from scipy.signal import peak_widths

    lines = (np.pad(volume[(*peak[:axis], slice(None), *peak[axis + 1 :])], 1) for axis in range(3))
    proper = (
        (line, np.array([at + 1]), (line[[at + 1]].astype(float), np.array([0]), np.array([len(line) - 1])))
        for line, at in zip(lines, peak, strict=True)
    )
    return np.array([peak_widths(line, at, prominence_data=data)[0][0] for line, at, data in proper])


def _single_beads(smooth: np.ndarray, saturated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peaks of the beads that stand alone, and the reach of a box around each. Saturated ones are a last resort."""
    from scipy import ndimage

    width = widths(smooth, np.unravel_index(smooth.argmax(), smooth.shape))
    is_peak = smooth == ndimage.maximum_filter(smooth, 2 * np.ceil(width).astype(int) + 1)
    peaks = np.argwhere(is_peak & (smooth > (0.05 if saturated.any() else 0.15) * smooth.max()))
    apart = np.abs(peaks[:, None, 1:] - peaks[:, 1:]).max(2)
    if apart.max() <= 2 * width[1:].max():  # one bead and its rings
        peak = peaks[smooth[tuple(peaks.T)].argmax()]
        return peak[None], np.minimum(peak, np.array(smooth.shape) - 1 - peak)
    if not (is_saturated := saturated[tuple(peaks.T)]).all():
        peaks, apart = peaks[~is_saturated], apart[~is_saturated]
    width = np.median([widths(smooth, peak) for peak in peaks], axis=0)
    reach = np.minimum(np.ceil(FIELD_REACH * width).astype(int), (np.array(smooth.shape) - 1) // 2)
    alone = (apart <= reach[1:].max() + width[1:].max()).sum(1) == 1
    light = ndimage.uniform_filter(smooth, reach | 1)[tuple(peaks.T)]
    light = light / np.median(light)
    inside = ((peaks >= reach * (0.3, 1, 1)) & (peaks < np.array(smooth.shape) - reach * (0.3, 1, 1))).all(1)
    peaks = peaks[alone & inside & (light > FAINTEST) & (light < BRIGHTEST)]
    if not len(peaks):
        fault = "are saturated or not clear" if saturated.any() else "are not clear"
        raise ValueError(f"psf holds several beads, but they {fault} of each other and of the faces: crop one out")
    return peaks, reach


def distilled(volume: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The mean of its single beads, centred and without background or noise; and what was done."""
    from scipy import ndimage

    if is_clean(volume):
        if clipped(volume).any():
            warnings.warn(FLAT_TOP, stacklevel=2)
        return volume, []
    if volume[0, 0, 0] == volume.max() and is_clean(np.fft.fftshift(volume)):
        return np.fft.fftshift(volume), ["moved its origin from the corner to the centre"]
    volume, done = _without_spikes(volume)
    smooth, saturated = ndimage.gaussian_filter(volume, 0.8), clipped(volume)
    ground = float(np.median(ndimage.gaussian_filter(volume[smooth.max((1, 2)).argmax()], 2)))
    volume, smooth = volume - ground, smooth - ground
    if smooth.max() <= 0:
        raise ValueError("psf holds no bead that is brighter than its ground: pass a stack of fluorescent beads")
    (peaks, reach), beads = _single_beads(smooth, saturated), []
    if saturated[tuple(peaks.T)].any():
        warnings.warn(f"the PSF comes from a saturated bead. {DIMMER}", stacklevel=2)
    padded = np.pad(volume, [(each + 2, each + 2) for each in reach])
    for peak in peaks:
        box = padded[tuple(slice(at, at + 2 * each + 5) for at, each in zip(peak, reach, strict=True))]
        core = (ndimage.gaussian_filter(box, 0.8) - 0.5 * smooth[tuple(peak)]).clip(0)
        beads.append(ndimage.shift(box, reach + 2 - np.array(ndimage.center_of_mass(core)))[2:-2, 2:-2, 2:-2])
    psf = np.mean(beads, axis=0)
    noise, blurred = np.median(np.abs(psf - ndimage.uniform_filter(psf, 3))) / 0.66, ndimage.gaussian_filter(psf, 1)
    # Faint wings are known only on average, and are kept as far as they hang together with the peak.
    islands, _ = ndimage.label(blurred > 0.4 * noise)
    psf = np.where(blurred > 3 * noise, psf, blurred).clip(0) * (islands == islands[tuple(reach)])
    count = "centred its bead" if len(peaks) == 1 else f"took the mean of {len(peaks)} beads"
    return psf, [
        *done,
        f"subtracted a background of {ground:.4g}",
        count,
        "cropped it to {} x {} x {}".format(*psf.shape),
    ]


def resampled(psf: np.ndarray, voxel: Sequence[float], new_voxel: Sequence[float]) -> np.ndarray:
    """Each new voxel gets the light that falls into it."""
    from scipy.interpolate import PchipInterpolator

    ratios = np.divide(new_voxel, voxel)
    if np.abs(np.log(ratios)).max() > np.log(limits.RESAMPLING):
        raise ValueError(
            f"the PSF's voxel is {tuple(voxel)} and the new one {tuple(new_voxel)}, so the larger looks like "
            "nanometres: pass both in micrometres"
        )
    limits.check_values(
        "the resampled PSF", np.ceil(psf.shape / ratios).astype(int).tolist(), limits.PSF_VALUES, "crop it"
    )
    for axis, ratio in enumerate(ratios):
        size = psf.shape[axis]
        edges, reach = np.arange(size + 1) - size // 2 - 0.5, max(round((size / 2) / ratio - 0.5), 0)
        running = np.cumsum(np.insert(psf, 0, 0, axis), axis)
        new_edges = (ratio * (np.arange(-reach, reach + 2) - 0.5)).clip(edges[0], edges[-1])
        psf = np.diff(PchipInterpolator(edges, running, axis)(new_edges), axis=axis)
    return psf


def stacked(volumes: Sequence[np.ndarray]) -> np.ndarray:
    """Padded about their centres to one size, and each scaled to sum to one."""
    shape = np.max([volume.shape for volume in volumes], axis=0)
    if not all(volume.sum() > 0 for volume in volumes):
        raise ValueError("psf holds no light: pass a PSF whose sum is positive")
    widths = (
        [
            (full // 2 - size // 2, (full - 1) // 2 - (size - 1) // 2)
            for full, size in zip(shape, volume.shape, strict=True)
        ]
        for volume in volumes
    )
    return np.stack([np.pad(volume / volume.sum(), width) for volume, width in zip(volumes, widths, strict=True)])
