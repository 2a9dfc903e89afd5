"""Simulated z-stacks."""

import numpy as np
from scipy import ndimage, signal


def gaussian(stds, shape=(9, 9, 9), centre=None):
    centre = np.array(shape) // 2 if centre is None else centre
    psf = np.exp(
        -sum(((axis - at) / std) ** 2 for axis, at, std in zip(np.indices(shape), centre, stds, strict=True)) / 2
    )
    return psf / psf.sum()


PSF = gaussian((1.6, 1.1, 1.1))


def specimen(shape=(14, 40, 44), peak=300, psf=PSF):
    """Membranes that go on beyond all faces, and their photon counts."""
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.standard_normal(np.add(shape, 8)), (2.5, 4, 4))
    scene = 2 + peak * np.exp(-((3 * field / field.std()) ** 2))
    return scene[4:-4, 4:-4, 4:-4], rng.poisson(signal.fftconvolve(scene, psf, "valid")).astype("f4")


def gain(restored, truth, observed):
    return 10 * np.log10(((observed - truth) ** 2).sum() / ((np.asarray(restored) - truth) ** 2).sum())
