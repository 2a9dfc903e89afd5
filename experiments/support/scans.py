"""Simulated scanners."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_dtvp import operators


def projector(side: int, views: int, degrees: float) -> operators.Operator:
    """Parallel rays through the disc that fills the image, in views that are spread over so many degrees."""
    angles = torch.arange(views) * math.radians(degrees) / views
    turns = torch.stack([angles.cos(), -angles.sin(), 0 * angles, angles.sin(), angles.cos(), 0 * angles], 1)
    places = F.affine_grid(turns.view(-1, 2, 3), [views, 1, side, side], align_corners=False).flatten(0, 1)

    def forward(image: Tensor) -> Tensor:
        turned = F.grid_sample(image, places.expand(len(image), -1, -1, -1), align_corners=False)
        return turned.unflatten(2, (views, side)).sum(3) / side**0.5

    return operators.Linear(forward, (1, side, side))


def disc(side: int) -> Tensor:
    along = torch.linspace(-1, 1, side)
    return along.hypot(along[:, None]) < 0.97


def cartesian(side: int) -> operators.Operator:
    """MRI with one coil, and about a third of the lines."""
    distance = torch.fft.fftfreq(side, 1 / side).abs()[:, None]
    kept = torch.rand(side, 1, generator=torch.Generator().manual_seed(0)) < 1.4 / (1 + distance / 7)
    return operators.Linear(lambda x: kept * torch.fft.fft2(x, norm="ortho"), (1, side, side), dtype=torch.complex64)
