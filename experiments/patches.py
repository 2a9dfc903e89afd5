"""The training data of method="learned": degraded patches of photographs and generated scenes."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2 import functional as transforms

from torch_dtvp._ground import operators as ops

from . import blurs, photographs, scenes

PHOTOGRAPH_SHARE = 0.55
# Hubble's field and the retina are large and monotonous.
SAMPLING = {
    "hubble_deep_field": 0.3,
    "retina": 0.2,
    "brick": 0.5,
    "grass": 0.4,
    "astronaut": 2.5,
    "camera": 2.0,
    "coffee": 1.5,
}


class Batch(NamedTuple):
    truth: Tensor
    observed: Tensor
    kernel: Tensor
    sigma: Tensor
    boundary: str


def _oversampled(patch: Tensor, zoom: float) -> Tensor:
    side = patch.shape[-1]
    part = photographs.centre(patch, math.ceil(side / zoom))
    enlarged = transforms.resize(part, [side, side], transforms.InterpolationMode.BICUBIC)
    return transforms.gaussian_blur(enlarged, [21, 21], [zoom / 2] * 2)


class Patches:
    """Random degraded patches of rescaled, turned and flipped pictures."""

    def __init__(self, pictures: dict[str, Tensor], scene_count: int) -> None:
        rng = np.random.default_rng(0)
        self.views = [
            [self._view(picture, rng) for _ in range(min(24, 1 + scene_count))] for picture in pictures.values()
        ]
        self.odds = np.array([SAMPLING.get(name, 1.0) for name in pictures])
        self.scenes = scenes.generate(scene_count, list(pictures.values()), seed=1)

    @staticmethod
    def _view(picture: Tensor, rng: np.random.Generator) -> Tensor:
        scale = min(1.0, rng.uniform(0.35, 1.1)) * min(1, 600 / min(picture.shape[1:]))
        if rng.random() < 0.4:
            turned = transforms.rotate(picture, rng.uniform(0, 90), transforms.InterpolationMode.BILINEAR)
            picture, scale = photographs.centre(turned, int(min(picture.shape[1:]) * 0.7)), min(scale, 0.75)
        size = [max(100, round(length * scale)) for length in picture.shape[1:]]
        return transforms.resize(picture, size, transforms.InterpolationMode.BICUBIC).expand(3, -1, -1)

    def _patch(self, rng: np.random.Generator, side: int, colour: bool) -> Tensor:
        from_photograph = rng.random() < PHOTOGRAPH_SHARE or not self.scenes
        pool = (
            self.views[rng.choice(len(self.views), p=self.odds / self.odds.sum())] if from_photograph else self.scenes
        )
        picture = pool[rng.integers(len(pool))]
        top, left = (rng.integers(length - side + 1) for length in picture.shape[1:])
        patch = picture[rng.permutation(3).tolist(), top : top + side, left : left + side].rot90(
            int(rng.integers(4)), (1, 2)
        )
        patch = patch.flip(2) if rng.random() < 0.5 else patch
        if not colour:
            patch = (patch * torch.from_numpy(rng.dirichlet([1, 1, 1])).float()[:, None, None]).sum(0, keepdim=True)
        return patch * rng.uniform(0.6, 1.3) * rng.choice([1, 1, 1, -1])

    def batch(self, seed: int, polish: bool) -> Batch:
        """Polishing adds oversampled pictures, as microscopes give, and more pure denoising."""
        rng = np.random.default_rng(seed)
        colour, periodic = rng.random() < 0.12, rng.random() < 0.8
        size = int(rng.choice([17, 23, 31]))
        # Either way the solver's grid comes to about 64 x 64.
        side, margin = (64, 0) if periodic else (48 + size - 1, size // 2)
        count = (2 if colour else 6) if periodic else (2 if colour else 4)
        truth = torch.stack([self._patch(rng, side, colour) for _ in range(count)])
        kernel = torch.stack([blurs.random_blur(rng, size) for _ in range(count)])[:, None]
        for item in range(count if polish else 0):
            if rng.random() < 0.1:
                truth[item] = _oversampled(truth[item], rng.uniform(2, 6))
            elif rng.random() < 0.3:
                kernel[item] = F.pad(torch.ones(1, 1), [size // 2] * 4)
        sigma = torch.tensor([self._noise_level(rng, each.max().item() < 1) for each in kernel]).view(-1, 1, 1, 1)
        noise = torch.from_numpy(rng.standard_normal(truth.shape, dtype=np.float32))
        inner = ..., slice(margin, side - margin), slice(margin, side - margin)
        observed = (ops.convolve(truth, kernel) + sigma * noise)[inner]
        return Batch(truth[inner], observed, kernel, sigma, "periodic" if periodic else "unknown")

    @staticmethod
    def _noise_level(rng: np.random.Generator, blurred: bool) -> float:
        low, high = (0.35, 65) if rng.random() < 0.35 else (2.5, 20) if blurred else (12, 50)
        return math.exp(rng.uniform(math.log(low), math.log(high))) / 255
