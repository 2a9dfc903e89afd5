"""Random blur kernels for training, and seeded camera shake for the experiments."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_dtvp import kernels


def shake(rng: np.random.Generator, size: int) -> Tensor:
    """The trace of a smooth random path of varying speed, its centre of mass in the middle."""
    velocity = np.cumsum(rng.standard_normal((200, 2)), 0) + rng.uniform(0, 8) * rng.standard_normal(2)
    velocity *= np.exp(np.sin(np.linspace(0, rng.uniform(2, 10), 200) + rng.uniform(0, 7)))[:, None]
    path = np.cumsum(velocity - rng.uniform(0, 1) * velocity.mean(0), 0)
    path -= path.mean(0)
    path *= (size // 2 - 1) / np.abs(path).max()
    width, axis = rng.uniform(0.35, 0.8), np.arange(size) - size // 2
    rows, columns = (np.exp(-(((axis - path[:, [k]]) / width) ** 2) / 2) for k in range(2))
    kernel = torch.from_numpy(rows.T @ columns).float()
    return kernel / kernel.sum()


def random_blur(rng: np.random.Generator, size: int) -> Tensor:
    """A (size, size) kernel: none, Gaussian, disk, streak or shake."""
    kind = rng.choice(5, p=[0.42, 0.22, 0.05, 0.04, 0.27])
    if kind == 0:
        kernel = torch.ones(1, 1)
    elif kind == 1:
        std = rng.uniform(0.5, 3) if rng.random() < 0.85 else rng.uniform(3, 5)
        kernel = kernels.gaussian(std, min(size, 2 * math.ceil(rng.uniform(1.7, 3.2) * std) + 1))
    elif kind == 2:
        kernel = kernels.disk(min(size // 2, math.exp(rng.uniform(0, 2.4))))
    elif kind == 3:
        kernel = kernels.motion(rng.uniform(3, size), rng.uniform(0, 180))
    else:
        kernel = shake(rng, 2 * int(rng.integers(3, size // 2 + 1)) + 1)
    return F.pad(kernel, [(size - len(kernel)) // 2] * 4)
