"""Test images, and dense NumPy versions of the operators that share no code with the package."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from torch_dtvp import Maps

ROOT = Path(__file__).parent.parent
STREAK = torch.tensor([[4.0, 2, 0, 0, 0], [0, 3, 4, 1, 0], [0, 0, 1, 3, 2]]) / 20


def photograph(height=64, width=None):
    return torch.from_numpy(data.camera()[100 : 100 + height, 200 : 200 + (width or height)]) / 255


def colour_photograph(size=64):
    return torch.from_numpy(data.astronaut()[60 : 60 + size, 170 : 170 + size]).permute(2, 0, 1) / 255


def observe(truth, kernel=STREAK, sigma=0.02, mode="reflect", seed=0):
    values = truth.numpy()
    if kernel is not None:
        values = ndimage.convolve(values, np.asarray(kernel)[(None,) * (truth.dim() - 2)], mode=mode)
    noise = np.random.default_rng(seed).standard_normal(truth.shape)
    return torch.from_numpy(values + sigma * noise).to(truth.dtype)


def psnr(image, truth):
    return float(-10 * (image.detach() - truth).square().mean().log10())


def random_maps(shape, p=(1.0, 2.0), e1=1.9, dtype=torch.float64):
    def uniform(low, high):
        return torch.empty(shape, dtype=dtype).uniform_(low, high)

    return Maps.from_ellipse(uniform(*p), uniform(1, e1), uniform(0, np.pi), uniform(0.5, 2))


def dense(operator, shape):
    return np.stack([operator(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], axis=1)


def dense_blur(kernel, shape):
    return dense(lambda unit: ndimage.convolve(unit, np.asarray(kernel, float), mode="wrap"), shape)


def dense_regulariser(maps, shape):
    """A function that gives the value and the gradient at a flat image."""
    dx, dy = (dense(lambda unit, axis=axis: np.roll(unit, -1, axis) - unit, shape) for axis in (1, 0))
    p, e1, theta, weight = (
        np.broadcast_to(field.numpy(), (1, 1, *shape)).ravel() for field in (maps.p, maps.e1, maps.theta, maps.weight)
    )
    along = (np.cos(theta)[:, None] * dx + np.sin(theta)[:, None] * dy) / np.sqrt(e1)[:, None]
    across = (np.cos(theta)[:, None] * dy - np.sin(theta)[:, None] * dx) / np.sqrt(2 - e1)[:, None]

    def regulariser(u):
        form = (along @ u) ** 2 + (across @ u) ** 2 + 1e-16
        slope = weight * p * form ** (p / 2 - 1)
        return (weight * form ** (p / 2)).sum(), along.T @ (slope * (along @ u)) + across.T @ (slope * (across @ u))

    return regulariser


def torchrun(*arguments):
    """Two ranks on loopback."""
    if sys.platform == "win32":
        pytest.skip("torchrun's store needs libuv, which torch's builds for Windows lack")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    return subprocess.run(
        [*launcher, f"--master-port={port}", *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=300,
    )
