"""A small CT scanner and a small MRI scanner, which share no code with the package."""

import numpy as np
import torch
from scipy import sparse
from skimage import data, transform

from torch_dtvp.operators import Linear

SIDE, VIEWS = 48, 64
ROW, COLUMN = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
RADIUS = np.hypot(ROW, COLUMN)
BODY = (0.3 + transform.resize(data.camera()[60:250, 160:350], (SIDE, SIDE))) * (RADIUS < 21)


def _rays(width):
    """Each pixel is shared among the detectors near it, by a triangle of that half-width."""
    angles = np.pi * np.arange(VIEWS)[:, None, None] / VIEWS
    places = COLUMN.ravel() * np.cos(angles) - ROW.ravel() * np.sin(angles) + (SIDE - 1) / 2
    shares = (1 - abs(places - np.arange(SIDE)[:, None]) / width).clip(0) / width
    return sparse.csr_array(shares.reshape(VIEWS * SIDE, -1).astype("f4"))


RAYS = _rays(1)


def projector(back_width=1):
    def product(matrix):
        return lambda x: torch.from_numpy(x.flatten(1).numpy() @ matrix).view(len(x), 1, -1, SIDE)

    return Linear(product(RAYS.T), (1, SIDE, SIDE), product(_rays(back_width)))


CT = projector()


def as_batch(values):
    return torch.tensor(np.asarray(values), dtype=torch.float32)[None, None]


def paths(body=BODY):
    return (RAYS @ body.ravel()).reshape(VIEWS, SIDE)


def sinogram(body=BODY, photons=3e4, depth=3, gain=1.0):
    """From photon counts, which ``gain`` multiplies. ``depth`` is the attenuation along the densest ray."""
    unit = paths(body).max() / depth
    counts = np.random.default_rng(1).poisson(photons * gain * np.exp(-paths(body) / unit)).clip(0.5)
    return as_batch(-unit * np.log(counts / photons))


_ANGLES = np.pi / 4 * np.arange(8)[:, None, None]
_SIDEWAYS = (COLUMN * np.cos(_ANGLES) + ROW * np.sin(_ANGLES)) / SIDE
COILS = torch.tensor(np.exp(3 * _SIDEWAYS + 1j * (_ANGLES + 4 * _SIDEWAYS)) / 4, dtype=torch.complex64)
LINES = (torch.arange(SIDE) % 2 == 0)[:, None]
MRI = Linear(lambda x: LINES * torch.fft.fft2(COILS * x, norm="ortho"), (1, SIDE, SIDE))


def complex_noise(*shape, seed=0):
    return torch.view_as_complex(torch.randn(*shape, 2, generator=torch.Generator().manual_seed(seed)))


def kspace(sigma=0.02):
    return MRI(as_batch(BODY)) + LINES * sigma * complex_noise(1, 8, SIDE, SIDE)
