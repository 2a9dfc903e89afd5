"""What cameras and microscopes do to a (C, H, W) picture in [0, 1], and how a known kernel can be wrong."""

import io
import math

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2 import functional as transforms

from torch_dtvp._common import ops

from .scenes import log_uniform

Random = np.random.Generator
GAMMA = 2.2


def _normal(rng: Random, shape: tuple[int, ...]) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))


def softened(image: Tensor, std: float) -> Tensor:
    return transforms.gaussian_blur(image, [2 * math.ceil(3 * std) + 1] * 2, [std] * 2)


def counted(light: Tensor, photons: float, read_noise: float, rng: Random) -> Tensor:
    """``photons`` is the count at white."""
    counts = torch.from_numpy(rng.poisson(photons * light.clamp_min(0).numpy())).float()
    return (counts + read_noise * _normal(rng, counts.shape)) / photons


def _demosaiced(raw: Tensor, sharp: bool) -> Tensor:
    """Bilinear, on the colours themselves or on their differences from green."""
    sites = torch.zeros_like(raw)
    sites[0, ::2, ::2] = sites[2, 1::2, 1::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = 1
    tent = torch.tensor([1.0, 2, 1]).outer(torch.tensor([1.0, 2, 1]))[None, None]

    def filled(values: Tensor) -> Tensor:
        total, weight = (F.conv2d(each[:, None], tent, padding=1)[:, 0] for each in (values * sites, sites))
        return torch.lerp(total / weight, values, sites)

    plain = filled(raw)
    if not sharp:
        return plain
    mosaic = (raw * sites).sum(0, keepdim=True)
    curvature = mosaic - sum(mosaic.roll(step, axis) for step in (2, -2) for axis in (1, 2)) / 4
    green = plain[1:2] + (1 - sites[1]) * curvature / 2
    return green + filled(raw - green)


def compressed(image: Tensor, quality: int, rng: Random) -> Tensor:
    file, pixels = io.BytesIO(), (255 * image.clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=int(rng.integers(3)))
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255


def through_a_camera(image: Tensor, level: float, rng: Random) -> Tensor:
    """With the noise that a sensor, its demosaicing and its tone curve add: about ``level`` at middle grey."""
    gains = torch.tensor([rng.uniform(1.3, 2.6), 1, rng.uniform(1.3, 2.6)]).float()[:, None, None]
    saturation, toe, sharp = rng.uniform(1, 1.9), log_uniform(rng, 0.003, 0.05), rng.random() < 0.8
    chroma_blur, luma_blur = (
        log_uniform(rng, 0.7, 3.5) * (rng.random() < 0.65),
        rng.uniform(0.4, 1.0) * (rng.random() < 0.7),
    )
    sharpening = rng.uniform(0, 1) * (rng.random() < 0.5)

    def saturated(rgb: Tensor, factor: float) -> Tensor:
        return torch.lerp(rgb.mean(0, keepdim=True), rgb, factor)

    def developed(raw: Tensor) -> Tensor:
        light = saturated(_demosaiced(raw * gains, sharp), saturation)
        tones = ((light + toe).clamp_min(toe / 4) ** (1 / GAMMA) - toe ** (1 / GAMMA)) / white
        grey = (tones * torch.tensor([0.3, 0.59, 0.11])[:, None, None]).sum(0, keepdim=True)
        colour = softened(tones - grey, chroma_blur) if chroma_blur else tones - grey
        grey = softened(grey, luma_blur) if luma_blur else grey
        return torch.lerp(grey, softened(grey, 1.0), -sharpening) + colour

    white = (1 + toe) ** (1 / GAMMA) - toe ** (1 / GAMMA)
    light = (white * image.expand(3, -1, -1).clamp_min(0) + toe ** (1 / GAMMA)) ** GAMMA - toe
    raw = saturated(light, 1 / saturation) / gains
    noisy = developed(counted(raw, 0.3 / level**2, log_uniform(rng, 0.5, 6), rng))
    result = noisy if rng.random() < 0.1 else image + noisy - developed(raw)
    return result if len(image) == 3 else result.mean(0, keepdim=True)


def with_noise(image: Tensor, level: float, rng: Random) -> Tensor:
    """White, smoothed, unequal among the channels, or growing with the light."""
    kind = rng.choice(4, p=[0.35, 0.25, 0.25, 0.15])
    if kind == 2:
        return counted(image, float(image.mean().clamp_min(0.05)) / level**2, rng.uniform(0, 3), rng)
    if kind == 3:
        return counted(image.clamp_min(0) ** GAMMA, 0.2 / level**2, 0, rng).clamp_min(0) ** (1 / GAMMA)
    noise = _normal(rng, image.shape)
    noise = softened(noise, rng.uniform(0.4, 1.0)) if kind == 1 else noise
    unequal = (0.4 * _normal(rng, (len(image), 1, 1)) * (rng.random() < 0.4)).exp()
    return image + level * unequal * noise / noise.std()


def _warped(kernel: Tensor, matrix: Tensor) -> Tensor:
    grid = F.affine_grid(F.pad(matrix, (0, 1))[None], [1, 1, *kernel.shape], align_corners=True)
    warped = F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=True)[0, 0].clamp_min(0)
    return warped / warped.sum()


def misjudged(kernel: Tensor, rng: Random) -> Tensor:
    """Of the right shape, as someone would give it who guesses its size."""
    return _warped(kernel, torch.eye(2) * math.exp(0.11 * rng.standard_normal()))


def miscalibrated(kernel: Tensor, error: float, rng: Random) -> Tensor:
    """As it would be measured or estimated: stretched, speckled, softer or thinner. A guess has an error of 1."""
    stretch = _normal(rng, (2, 2)) + 1.5 * torch.eye(2) * rng.standard_normal()
    told = _warped(kernel, torch.eye(2) + 0.04 * error * stretch)[None]
    told = torch.lerp(told, softened(told, 0.8), error * rng.uniform(-0.3, 0.5)).clamp_min(0)
    told = told * (1 + 0.2 * error * _normal(rng, told.shape))
    told = (told - told.max() * error * rng.uniform(0, 0.04)).clamp_min(0)[0]
    return told / told.sum()


def blurred(image: Tensor, kernel: Tensor, linear: bool) -> Tensor:
    """Periodic. A lens blurs light, not the values that a file stores."""
    return ops.convolve(image**GAMMA, kernel).clamp_min(0) ** (1 / GAMMA) if linear else ops.convolve(image, kernel)


def unevenly_blurred(image: Tensor, kernels: tuple[Tensor, Tensor], linear: bool, rng: Random) -> Tensor:
    """The first kernel turns into the second across the frame, as when a camera also rolls."""
    ramp = torch.linspace(0, 1, image.shape[-1]).expand(image.shape[1:]).rot90(int(rng.integers(4)))
    first, second = (blurred(image, kernel, linear) for kernel in kernels)
    return torch.lerp(first, second, ramp)
