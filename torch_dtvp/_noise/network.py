"""A small network that tells noise from detail.

It sees only the logarithms of filter energies in cells of 8 x 8 pixels. For each cell it says how strong the noise is
and how sure that is, and the cells are then pooled. ``experiments/training/noise.py`` trains it.
"""

import contextlib
import copy
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from .._common import ops
from .._common.checks import is_transformed

PATH = Path(__file__).parent / "noise.safetensors"
FORMAT_VERSION = 1
CELL, WIDTH = 8, 48
LAGS = (0, 1), (1, 0), (1, 1), (0, 2), (2, 0), (0, 4), (4, 0)  # drawings repeat values exactly, and noise does not
FEATURES = 2 * (35 + len(LAGS)) + 2 * 15
STRIP = 8 * CELL  # rows that are filtered at a time, so that their responses stay in cache
LEAST_ENERGY = 1e-7  # for an image of unit contrast


class Cells(NamedTuple):
    """Each (B, C, rows, columns). Levels are logarithms of standard deviations, and weights are logits."""

    level: Tensor  # of white noise as strong as this is between 0.04 and 0.16 cycles a pixel
    excess: Tensor  # of that level over the finest scale's
    weight: Tensor
    variation: Tensor  # the level again, for comparing places
    variation_weight: Tensor


def _cosine_filters(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT basis without its constant."""
    basis = ops.cosine_basis(size, like)
    return (basis[:, None, :, None] * basis[None, :, None, :]).flatten(0, 1)[1:, None]


def _lag_filters(like: Tensor) -> Tensor:
    pixel = torch.eye(36, dtype=like.dtype, device=like.device).view(6, 6, 1, 6, 6)
    return torch.stack([pixel[1, 1] - pixel[1 + down, 1 + right] for down, right in LAGS])


def log_amplitudes(image: Tensor) -> Tensor:
    """(B, C, H, W), of about unit contrast and in whole cells, to (B, C, rows, columns, FEATURES)."""
    planes, filters = image.flatten(0, 1)[:, None], torch.cat([_cosine_filters(6, image), _lag_filters(image)])

    def energy(planes: Tensor, filters: Tensor, stride: int) -> Tensor:
        if not is_transformed():  # faster, but vmap refuses it
            planes, filters = (each.to(memory_format=torch.channels_last) for each in (planes, filters))
        return F.conv2d(planes, filters, stride=stride).square() + LEAST_ENERGY

    def of_finest_scale(strip: Tensor) -> Tensor:
        fine = energy(strip, filters, 2)
        # The mean of the logarithm ignores a few strong responses, as at an edge.
        return torch.cat([F.avg_pool2d(fine, CELL // 2).log(), F.avg_pool2d(fine.log(), CELL // 2)], dim=1)

    padded, tops = ops.pad(planes, 2, periodic=False), range(0, planes.shape[2], STRIP)
    parts = [torch.cat([of_finest_scale(padded[:, :, top : top + STRIP + 4]) for top in tops], dim=2)]
    for octave in (1, 2):
        planes = 2 * F.avg_pool2d(planes, 2)
        coarse = energy(ops.pad(planes, 2, periodic=False)[..., 1:, 1:], _cosine_filters(4, image), 1)
        parts.append(F.avg_pool2d(coarse, CELL >> octave).log())
    return torch.cat([part.movedim(1, 3) for part in parts], dim=3).unflatten(0, image.shape[:2]) / 2


class NoiseNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self.embed, self.companion = nn.Linear(FEATURES + 3, WIDTH), nn.Linear(FEATURES + 1, WIDTH)
        self.mix, self.neighbours = nn.Linear(WIDTH, WIDTH), nn.Conv2d(WIDTH, WIDTH, 3, padding=1)
        self.attention = nn.Linear(WIDTH, 2)
        self.nearby, self.overall = nn.Linear(WIDTH, WIDTH), nn.Linear(2 * WIDTH, WIDTH)
        self.head = nn.Sequential(nn.Linear(WIDTH, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, len(Cells._fields)))
        self.skip = nn.Linear(FEATURES, len(Cells._fields), bias=False)
        nn.init.zeros_(self.skip.weight)

    def forward(self, features: Tensor, share: Tensor, opponent: bool) -> Cells:
        """From ``log_amplitudes``, and the share of each cell that was observed."""
        batch, channels = features.shape[:2]
        reference, share = features.mean(4, keepdim=True), share.expand(batch, channels, -1, -1)[..., None]
        shape = features - reference
        is_chrominance = torch.cat([0 * share[:, :1], torch.full_like(share[:, 1:], opponent)], dim=1)
        hidden = self.embed(torch.cat([shape, reference / 2 + 1.5, 2 * (1 - share), is_chrominance], dim=4))
        if opponent:  # the luminance sees the chrominances, where a scene has little detail, and they see it
            other = torch.cat([features[:, 1:].mean(1, keepdim=True), features[:, :1], features[:, :1]], dim=1)
            own = other.mean(4, keepdim=True)
            hidden = hidden + self.companion(torch.cat([other - own, own - reference], dim=4))
        hidden = self.mix(F.silu(hidden)).flatten(0, 1)
        hidden = hidden + self.neighbours(F.silu(hidden).movedim(3, 1)).movedim(1, 3)

        active, log_share = F.silu(hidden), 4 * share.clamp_min(1e-3).log()
        attention = (self.attention(active) + log_share.flatten(0, 1)).flatten(1, 2).softmax(1)
        overall = self.overall((attention.mT @ active.flatten(1, 2)).flatten(1))[:, None, None]
        # On CUDA, padded pooling of channels-last input has a wrong gradient in older torch (pytorch issue 188344).
        pooled = F.avg_pool2d(active.movedim(3, 1).contiguous(), 5, 1, 2, count_include_pad=False)
        nearby = self.nearby(pooled.movedim(1, 3))
        outputs = self.head(hidden + nearby + overall).unflatten(0, (batch, channels)) + 0.2 * self.skip(shape)
        level, excess, weight, variation, variation_weight = outputs.split(1, dim=4)
        parts = level + reference, excess, weight + log_share, variation + reference, variation_weight + log_share
        return Cells(*(part[..., 0] for part in parts))


def _load() -> NoiseNetwork:
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]), torch.device("cpu"):
        network = NoiseNetwork().float()
        network.load_state_dict(load_file(PATH))
        return network.requires_grad_(False)


_COPIES = {(torch.device("cpu"), torch.float32): _load()}  # at once, since a first call may come during tracing


def shipped_network(like: Tensor) -> NoiseNetwork:
    """The frozen network for that tensor. It is copied to each device once, since an upload waits for the device."""
    key = like.device, like.dtype
    if key in _COPIES:
        return _COPIES[key]
    with contextlib.nullcontext() if torch.compiler.is_compiling() else torch.inference_mode(False):
        network = copy.deepcopy(_COPIES[torch.device("cpu"), torch.float32]).to(like.dtype).to(like.device)
    if not is_transformed() and not isinstance(like, torch._subclasses.FakeTensor):  # those copies are placeholders
        _COPIES[key] = network
    return network
