"""What is wrong with a measured point spread function, and how to mend it. PSFs here are (C, h, w) float64 arrays."""

from typing import NamedTuple

import numpy as np

SMALLEST = 5  # pixels a side, under which a kernel has no rim to judge by
ROOMY = 63  # pixels a side, beyond which an empty frame is cropped
NEGLIGIBLE = 1e-4  # of the light
ROUGHLY, CLEARLY = 0.85, 0.93  # symmetric


class Mended(NamedTuple):
    psf: np.ndarray
    flaw: str | None = None  # one that ruins a restoration
    remedy: str | None = None


def _offsets(shape: tuple[int, ...]) -> np.ndarray:
    return np.indices(shape) - (np.array(shape) // 2)[:, None, None]


def _core(psf: np.ndarray) -> np.ndarray:
    """Weights of sum one on the bright part, which neither noise nor a background moves."""
    plane = psf.sum(0)
    ground = np.median(plane) if np.median(plane) < plane.mean() else plane.min()
    core = (plane - ground - 0.1 * (plane.max() - ground)).clip(0)
    return core / core.sum() if core.any() else np.full_like(plane, 1 / plane.size)


def _centroid(weights: np.ndarray) -> np.ndarray:
    return (_offsets(weights.shape) * weights).sum((1, 2)) / weights.sum()


def _rim(plane: np.ndarray) -> np.ndarray:
    return np.concatenate([plane[0], plane[-1], plane[1:-1, 0], plane[1:-1, -1]])


def _noise(plane: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(_rim(plane), 2))) / 1.65)


def _background(plane: np.ndarray) -> float:
    """The level of the rim if that is flat. A wing that the frame has cut off still falls towards the corners."""
    if not plane[:: len(plane) - 1, :: plane.shape[1] - 1].any():
        return 0.0
    peak = np.array(np.unravel_index(plane.argmax(), plane.shape))
    values, distances = _rim(plane), _rim(np.hypot(*(np.indices(plane.shape) - peak[:, None, None])))
    quarters = np.array_split(values[distances.argsort()], 4)
    near, far = float(np.median(quarters[0])), float(np.median(quarters[-1]))
    rise, slope = plane.max() - far, near - far - 4 * _noise(plane) / len(quarters[0]) ** 0.5
    even = far - np.quantile(values, 0.05) <= min(4 * _noise(plane), 0.3 * rise) + 1e-3 * rise
    flat = even and slope <= min(0.2 * abs(far), 0.03 * rise) and rise > far - plane.min()
    if not flat or abs(far) * plane.size < 0.01 * abs((plane - far).sum()):
        return 0.0
    return far if slope > 0 else float(np.median(values))


def _unwrapped(psf: np.ndarray) -> Mended:
    def spread(values: np.ndarray) -> float:
        return float((_core(values) * _offsets(values.shape[1:]) ** 2).sum())

    shifted, plane = np.fft.fftshift(psf, (1, 2)), psf.sum(0)
    middle = plane[plane.shape[0] // 2, plane.shape[1] // 2] - np.median(plane)
    if spread(shifted) > 0.25 * spread(psf) or plane[0, 0] - np.median(plane) <= max(middle, 0.1 * np.ptp(plane)):
        return Mended(psf)
    return Mended(shifted, "has its origin in the corner", "moved its origin from the corner to the centre")


def _bright(psf: np.ndarray) -> Mended:
    plane = psf.sum(0)
    rim = np.median(_rim(plane))
    if rim <= 0 or rim - plane.min() <= 3 * (plane.max() - rim) or (plane < (rim + plane.min()) / 2).mean() > 0.3:
        return Mended(psf)
    return Mended(psf.max() - psf, "is dark on a bright ground", "inverted it")


def _without_background(psf: np.ndarray) -> Mended:
    levels = np.array([_background(plane) for plane in psf])
    if not levels.any():
        return Mended(psf)
    mended = psf - levels[:, None, None]
    harmful = abs(levels.sum()) * psf[0].size > 0.1 * mended.sum()
    listed = ", ".join(f"{level:.4g}" for level in levels)
    return Mended(mended, "lies on a background" if harmful else None, f"subtracted a background of {listed}")


def _without_noise(psf: np.ndarray) -> Mended:
    from scipy import ndimage

    def cleaned(plane: np.ndarray) -> np.ndarray:
        rim = _rim(plane)
        noise = _noise(plane) if rim.min() < 0 else float(np.sqrt(2 * np.mean(rim**2)))  # or cut off at zero
        speckled = np.diff(rim > 0).mean() > 0.25 and len(rim) > 40
        if not speckled or noise * plane.size < (0.02 if rim.min() < 0 else 0.1) * plane.sum():
            return plane
        smooth = ndimage.gaussian_filter(plane - rim.mean(), 1, mode="constant")  # which leaves 0.28 of the noise
        islands, _ = ndimage.label(smooth > 0.6 * noise)
        sure = np.unique(islands[smooth > max(1.4 * noise, 0.01 * smooth.max())])
        return plane.clip(0) * ndimage.binary_dilation(np.isin(islands, sure)) if len(sure) else plane

    mended = np.stack([cleaned(plane) for plane in psf])
    return Mended(psf) if np.array_equal(mended, psf) else Mended(mended, None, "removed the noise around it")


def _symmetry(core: np.ndarray) -> float:
    """One if it is symmetric about any point. Only then must the centroid be the origin, unlike that of a shake."""
    size = 2 * core.shape[0], 2 * core.shape[1]
    return float(np.fft.irfft2(np.fft.rfft2(core, size) ** 2, size).max() / (core**2).sum())


def _displacement(psf: np.ndarray, measured: bool) -> np.ndarray | None:
    """From the centre to the centroid, if that is no part of the blur's own shape."""
    core = _core(psf)
    offset, lit = _centroid(core), _offsets(core.shape)[:, core > 0]
    if _symmetry(core) > (ROUGHLY if measured else CLEARLY):
        return offset if np.abs(offset).max() > (0.05 if measured else 0.75) else None
    far = max(1.5, max(core.shape) / 8)
    return offset if min(np.hypot(*offset), np.hypot(*(lit.min(1) + lit.max(1)) / 2)) > far else None


def _off_centre(offset: np.ndarray) -> str:
    return f"off-centre by {offset[1]:+.1f} pixels in x and {offset[0]:+.1f} in y"


def _centred(psf: np.ndarray, measured: bool) -> Mended:
    """All channels move together, which keeps their shifts against each other."""
    from scipy import ndimage

    offset = _displacement(psf, measured)
    if offset is None:
        return Mended(psf)
    core = _core(psf)
    smooth = _symmetry(core) > ROUGHLY and core.max() < 0.25  # a sharper PSF would suffer from interpolation
    shift = -offset if smooth else -offset.round()
    if not shift.any():
        return Mended(psf)
    margin = int(np.abs(offset).max()) + 1
    padded = np.pad(psf, ((0, 0), (margin, margin), (margin, margin)))
    moved = np.stack([ndimage.shift(plane, shift, order=5 if smooth else 0) for plane in padded])
    return Mended(moved.clip(min(0, psf.min())), None, f"centred it: it was {_off_centre(offset)}")


def cropped(psf: np.ndarray, loss: float = NEGLIGIBLE) -> np.ndarray:
    """The smallest central part of odd size that leaves out at most that share of the light."""
    for axis, size in ((1, psf.shape[1]), (2, psf.shape[2])):
        light = np.bincount(np.abs(np.arange(size) - size // 2), np.abs(psf).sum((0, 3 - axis)))
        reach = int(np.searchsorted(light.cumsum(), (1 - loss / 2) * light.sum()))
        psf = psf.take(range(size // 2 - reach, min(size // 2 + reach + 1, size)), axis)
    return psf


def mend(psf: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The PSF as the solver needs it, not yet scaled, and what was done to it."""
    if min(psf.shape[1:]) < SMALLEST:
        return psf, []
    shape, remedies = psf.shape, []
    for step in (_unwrapped, _bright, _without_background, _without_noise):
        psf, _, remedy = step(psf)
        remedies.append(remedy)
    psf, _, remedy = _centred(psf, measured=any(remedies[2:]))
    remedies.append(remedy)
    small = cropped(psf)
    if any(remedies) or (max(shape) > ROOMY and 4 * small.size < psf.size):
        psf = small
        remedies.append("cropped it to {1} x {2}".format(*psf.shape) if psf.size < np.prod(shape) else None)
    return psf, [remedy for remedy in remedies if remedy]


def flaws(psf: np.ndarray) -> list[str]:
    """What ``mend`` would change, as far as it ruins a restoration."""
    if min(psf.shape[1:]) < SMALLEST:
        return []
    found = []
    for step in (_unwrapped, _bright, _without_background):
        psf, flaw, _ = step(psf)
        found += [flaw] if flaw else []
    offset = _displacement(psf, measured=False)
    return found if offset is None else [*found, f"is {_off_centre(offset)}"]


def looks_like_volume(psf: np.ndarray) -> bool:
    """Whether the planes pass through a focus. Three colours may do so by chance, but not symmetrically."""
    peaks = psf.max((1, 2)) - psf.min((1, 2))
    focus, slack = int(peaks.argmax()), 0.05 * peaks.max()
    rising, falling = np.diff(peaks[: focus + 1]), np.diff(peaks[focus:])
    through_focus = (rising > -slack).all() and (falling < slack).all() and peaks[[0, -1]].max() < 0.8 * peaks.max()
    mirrored = np.allclose(psf[0], psf[-1]) and not np.isclose(psf[0].sum(), psf[focus].sum(), rtol=0.05)
    return bool(through_focus and (len(psf) > 4 or mirrored))
