"""The training data of method="learned": degraded patches of photographs and generated scenes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2 import functional as transforms

from torch_dtvp._common import ops

from ..support import blurs, photographs
from . import scenes

PHOTOGRAPH_SHARE, SMOOTH_SHARE = 0.72, 0.08
LARGEST_PATCH = 104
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


def _with_fine_flaws(patch: Tensor, rng: np.random.Generator) -> Tensor:
    """What real pictures show under faint noise: grain, 8-bit steps, and at times doubled pixels."""
    if rng.random() < 0.5:
        grain = torch.from_numpy(rng.standard_normal(patch.shape[1:], dtype=np.float32))
        patch = ((255 * patch + grain * scenes.log_uniform(rng, 0.3, 4)).round()) / 255
    if rng.random() < 0.12:
        source = (torch.arange(patch.shape[-1]) + int(rng.integers(2))) // int(rng.choice([2, 2, 3]))
        patch = patch[:, source[:, None], source]
    return patch


class Patches:
    """Random degraded patches of rescaled, turned and flipped pictures."""

    def __init__(self, pictures: dict[str, Tensor], scene_count: int, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self.views = [
            [self._view(picture, rng) for _ in range(min(10, 1 + scene_count))] for picture in pictures.values()
        ]
        self.pictures = [picture.expand(3, -1, -1) for picture in pictures.values()]
        self.odds = np.array([SAMPLING.get(name, 1.0) for name in pictures])
        self.scenes = scenes.generate(scene_count, list(pictures.values()), seed)

    @staticmethod
    def _view(picture: Tensor, rng: np.random.Generator) -> Tensor:
        scale = min(1.0, rng.uniform(0.35, 1.1)) * min(1, 720 / min(picture.shape[1:]))
        if rng.random() < 0.4:
            turned = transforms.rotate(picture, rng.uniform(0, 90), transforms.InterpolationMode.BILINEAR)
            picture, scale = photographs.centre(turned, int(min(picture.shape[1:]) * 0.7)), min(scale, 0.75)
        size = [max(LARGEST_PATCH, round(length * scale)) for length in picture.shape[1:]]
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
        patch = patch.clamp_min(0) ** scenes.log_uniform(rng, 0.65, 1.4)
        if not colour:
            patch = (patch * torch.from_numpy(rng.dirichlet([1, 1, 1])).float()[:, None, None]).sum(0, keepdim=True)
        return patch * rng.uniform(0.6, 1.3) * rng.choice([1, 1, 1, -1])

    def _telling_patch(self, rng: np.random.Generator, side: int, colour: bool) -> Tensor:
        """Much of a photograph is sky or out of focus, and teaches little."""
        patches = [self._patch(rng, side, colour) for _ in range(3)]
        detail = np.array([float(ops.differences(patch[None]).std()) + 1e-3 for patch in patches])
        return patches[rng.choice(len(patches), p=detail / detail.sum())]

    def picture(self, rng: np.random.Generator, side: int, colour: bool, sharp: bool) -> Tensor:
        """A larger part of a photograph or a scene, in [0, 1]. Unless sharp, it is as soft as a camera's."""
        is_scene = bool(self.scenes) and rng.random() < 0.15
        picture = (
            self.scenes[rng.integers(len(self.scenes))]
            if is_scene
            else self.pictures[rng.choice(len(self.odds), p=self.odds / self.odds.sum())]
        )
        zoom = rng.uniform(0.5, 1.1) if sharp else scenes.log_uniform(rng, 1.1, 2.2 if colour else 4)
        extent = min(round(side / min(zoom, 1) if sharp else side / zoom), *picture.shape[1:])
        top, left = (rng.integers(length - extent + 1) for length in picture.shape[1:])
        part = picture[:, top : top + extent, left : left + extent].rot90(int(rng.integers(4)), (1, 2))
        part = transforms.resize(part, [side, side], transforms.InterpolationMode.BICUBIC)
        part = part[rng.permutation(3).tolist()] if rng.random() < 0.5 else part
        part = part.clamp(0, 1) ** scenes.log_uniform(rng, 0.7, 1.5) * rng.uniform(0.6, 1.1)
        return (part if colour else part.mean(0, keepdim=True)).clamp(0, 1)

    def batch(self, seed: int) -> Batch:
        rng = np.random.default_rng(seed)
        colour, periodic, large = rng.random() < 0.12, rng.random() < 0.75, rng.random() < 0.5
        size = int(rng.choice([17, 23, 31]))
        # Every kind of batch costs about the same, so that no rank waits for another.
        seen, planes = {(True, False): (64, 9), (True, True): (96, 4), (False, False): (48, 6), (False, True): (72, 3)}[
            periodic, large
        ]
        count, margin = planes // 3 if colour else planes, 0 if periodic else size // 2
        side = seen + 2 * margin
        kernel = torch.stack([blurs.random_blur(rng, size) for _ in range(count)])[:, None]
        levels = [self._noise_level(rng, each.max().item() < 1) for each in kernel]
        truth = torch.stack([self._truth(rng, side, colour, level) for level in levels])
        sigma = torch.tensor(levels).view(-1, 1, 1, 1)
        noise = torch.from_numpy(rng.standard_normal(truth.shape, dtype=np.float32))
        inner = ..., slice(margin, side - margin), slice(margin, side - margin)
        observed = (ops.convolve(truth, kernel) + sigma * noise)[inner]
        return Batch(truth[inner], observed, kernel, sigma, "periodic" if periodic else "unknown")

    def _truth(self, rng: np.random.Generator, side: int, colour: bool, sigma: float) -> Tensor:
        patch = self._telling_patch(rng, side, colour)
        if rng.random() > SMOOTH_SHARE:
            return _with_fine_flaws(patch, rng) if sigma < 2.5 / 255 else patch
        # What microscopes give: oversampled, with faint mottling, and at times coarsely quantised.
        patch = _oversampled(patch, rng.uniform(2, 6)) * min(1, sigma * scenes.log_uniform(rng, 1, 300))
        if rng.random() < 0.85:
            contrast = scenes.log_uniform(rng, 0.08, 0.4) if rng.random() < 0.5 else scenes.log_uniform(rng, 0.4, 8)
            patch = patch + scenes.clouds(rng, side) * sigma * contrast
        step = sigma * scenes.log_uniform(rng, 1, 14)
        return (patch / step).round() * step if rng.random() < 0.25 else patch

    @staticmethod
    def _noise_level(rng: np.random.Generator, blurred: bool) -> float:
        ranges = (0.08, 1.5), (0.35, 65), (2.5, 20) if blurred else (12, 50)
        low, high = ranges[rng.choice(3, p=[0.1, 0.22, 0.68])]
        return scenes.log_uniform(rng, low, high) / 255
