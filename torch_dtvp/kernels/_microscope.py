"""The PSF of a microscope, by Richards and Wolf's (1959) vectorial theory as Christoph Gohlke's ``psf`` computes it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

WIDEFIELD_REACH, CONFOCAL_REACH = (20, 24), (4, 3)  # in index * wavelength / NA^2 along z, and wavelength / NA across
FARTHEST = 64, 96  # voxels
FINENESS = 8  # radial samples in wavelength / NA


def computed(
    na: float, wavelength: float, index: float, voxel: Sequence[float], confocal: tuple[float, float] | None
) -> np.ndarray:
    """``confocal`` is the exciting wavelength and the pinhole's diameter in Airy units."""
    try:
        import psf
    except ModuleNotFoundError as error:
        raise ValueError("computing a PSF needs the package psf: install the extra, torch_dtvp[psf]") from error
    from scipy import ndimage

    across, (along_z, along_r) = wavelength / 1000 / na, CONFOCAL_REACH if confocal else WIDEFIELD_REACH
    depth = min(math.ceil(along_z * across * index / na / voxel[0]), FARTHEST[0])
    rows, columns = (min(math.ceil(along_r * across / size), FARTHEST[1]) for size in voxel[1:])
    step = across / FINENESS
    count = math.ceil(math.hypot((rows + 1) * voxel[1], (columns + 1) * voxel[2]) / step) + 2
    optics: dict[str, Any] = {"em_wavelen": wavelength, "num_aperture": na, "refr_index": index}
    optics |= {"ex_wavelen": confocal[0], "pinhole_radius": 0.61 * across * confocal[1]} if confocal else {}
    kind = psf.ISOTROPIC | (psf.CONFOCAL if confocal else psf.EMISSION)
    profile = psf.PSF(kind, shape=(depth + 1, count), dims=(depth * voxel[0], (count - 1) * step), **optics).data
    # A pixel gathers light over its area.
    y, x = (
        np.arange(-3 * reach - 1, 3 * reach + 2) * size / 3
        for reach, size in zip((rows, columns), voxel[1:], strict=True)
    )
    radii = np.hypot(y[:, None], x)[None] / step
    planes = np.stack([ndimage.map_coordinates(line, radii, order=3, mode="mirror") for line in profile]).clip(0)
    planes = planes.reshape(depth + 1, 2 * rows + 1, 3, 2 * columns + 1, 3).sum((2, 4))
    return np.concatenate([planes[:0:-1], planes])
