"""Generated scenes whose detail looks like noise: pages, screens, drawings, prints, dither and sensor mosaics.

Each takes a generator and a (3, side, side) photograph in [0, 1], and gives a scene like it.
"""

import math
import string
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .cameras import Random
from .scenes import log_uniform

FONTS = None, "DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "STIXGeneral", "DejaVuSans-Bold"
LETTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 20 + ".,")


@cache
def _font(name: str | None, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    if name is None:
        return ImageFont.load_default(size)
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"), size)


def _colours(rng: Random, count: int) -> Tensor:
    """From dark to light, or the reverse; (count, 3, 1, 1)."""
    greys = np.linspace(rng.uniform(0, 0.3) * rng.integers(2), 1 - rng.uniform(0, 0.3) * rng.integers(2), count)
    tints = rng.standard_normal((count, 3)) * rng.choice([0, 0.05, 0.2])
    colours = torch.from_numpy((greys[:, None] + tints).clip(0, 1)).float()[..., None, None]
    return colours.flip(0) if rng.random() < 0.7 else colours


def _inked(canvas: Image.Image, rng: Random) -> Tensor:
    paper, ink = _colours(rng, 2)
    return paper + (ink - paper) * torch.from_numpy(np.array(canvas)) / 255


def page(rng: Random, photograph: Tensor) -> Tensor:
    side, size = photograph.shape[1], round(log_uniform(rng, 7, 24))
    canvas, font = Image.new("L", (side, side)), _font(FONTS[rng.integers(len(FONTS))], size)
    draw, margin = ImageDraw.Draw(canvas), int(rng.integers(side // 2) * (rng.random() < 0.3))
    draw.fontmode = "1" if rng.random() < 0.2 else "L"
    for top in range(margin - 3, side, int(size * rng.uniform(1.05, 1.7))):
        draw.text((margin - 2, top), "".join(rng.choice(LETTERS, 3 * side // size)), 255, font)
    return _inked(canvas.rotate(rng.normal(0, 3) * (rng.random() < 0.3), Image.Resampling.BICUBIC), rng)


def drawing(rng: Random, photograph: Tensor) -> Tensor:
    """Strokes, hatching and grids."""
    fine = int(rng.choice([1, 3]))
    side = fine * photograph.shape[1]
    canvas = Image.new("L", (side, side))
    for _ in range(round(log_uniform(rng, 2, 40))):
        angle = rng.uniform(0, 7) if rng.random() < 0.6 else math.pi / 2 * rng.integers(4)
        turns = angle + np.cumsum(rng.normal(0, 0.4 * rng.integers(2), 12))
        path = complex(*rng.uniform(0, side, 2)) + np.cumsum(np.exp(1j * turns)) * side * log_uniform(rng, 0.01, 0.12)
        gap, width = 1j * np.exp(1j * angle) * fine * rng.uniform(2, 7), int(rng.integers(1, 2 * fine + 1))
        for copy in range(1 if rng.random() < 0.6 else rng.integers(2, 25)):
            ImageDraw.Draw(canvas).line([(point.real, point.imag) for point in path + copy * gap], 255, width)
    return _inked(canvas.reduce(fine), rng)


def screen(rng: Random, photograph: Tensor) -> Tensor:
    """Panels of text, drawings and flat colour."""
    scene, side = page(rng, photograph), photograph.shape[1]
    for _ in range(rng.integers(1, 4)):
        panel = (page, drawing, flat)[rng.integers(3)](rng, photograph)
        (top, bottom), (left, right) = np.sort(rng.integers(-side // 3, side, (2, 2)).clip(0))
        scene[:, top:bottom, left:right] = panel[:, top:bottom, left:right]
    return scene


def flat(rng: Random, photograph: Tensor) -> Tensor:
    """One colour, a ramp, or blocks as in a bar code or in pixel art."""
    side, block = photograph.shape[1], int(rng.integers(2, 9))
    if rng.random() < 0.5:
        palette = _colours(rng, int(rng.choice([2, 2, 6])))[..., 0, 0]
        blocks = palette[rng.integers(len(palette), size=(side // block + 1,) * 2)].movedim(2, 0)
        return blocks.repeat_interleave(block, 1).repeat_interleave(block, 2)[:, :side, :side]
    first, second = _colours(rng, 2)
    return (first + (second - first) * torch.linspace(0.2, rng.uniform(0.2, 1), side)).repeat(1, side, 1)


def _waves(side: int, period: float, angle: float) -> tuple[Tensor, Tensor]:
    y, x = torch.meshgrid(*[torch.arange(side) * (2 * math.pi / period)] * 2, indexing="ij")
    return (x * math.cos(angle) + y * math.sin(angle)).cos(), (y * math.cos(angle) - x * math.sin(angle)).cos()


def halftone(rng: Random, photograph: Tensor) -> Tensor:
    fine, period = int(rng.choice([1, 2, 3, 4])), log_uniform(rng, 2.6, 10)
    angle, in_colour, lines = rng.choice([0, math.pi / 4, rng.uniform(0, 2)]), rng.random() < 0.4, rng.random() < 0.15
    tones = F.interpolate((photograph if in_colour else photograph.mean(0, keepdim=True))[None], scale_factor=fine)[0]
    screens = [_waves(tones.shape[1], fine * period, angle + turn * math.pi / 6) for turn in range(len(tones))]
    thresholds = torch.stack([(along + (along if lines else across)) / 4 + 0.5 for along, across in screens])
    paper, ink = _colours(rng, 2)
    return paper + (ink - paper) * F.avg_pool2d((tones < thresholds).float(), fine)


def weave(rng: Random, photograph: Tensor) -> Tensor:
    along, across = _waves(photograph.shape[1], log_uniform(rng, 2, 7), rng.uniform(0, 2) * rng.integers(2))
    pattern = (along * across, (along + across) / 2, along)[rng.integers(3)]
    return (photograph * rng.uniform(0.3, 1) + 0.15) * (1 + log_uniform(rng, 0.05, 0.6) * pattern) / 1.4


def dither(rng: Random, photograph: Tensor) -> Tensor:
    """Ordered, or by error diffusion."""
    side, count, grey = photograph.shape[1], int(rng.choice([2, 2, 3, 4, 6, 8])), photograph.mean(0).clamp(0, 1)
    if rng.random() < 0.25:
        dots = Image.fromarray((255 * grey).byte().numpy()).convert("1").convert("L")
        return _inked(dots, rng)
    order = torch.zeros(1, 1)
    for _ in range(rng.integers(1, 4)):
        order = torch.cat([torch.cat([4 * order + a, 4 * order + b], 1) for a, b in ((0, 2), (3, 1))])
    order = ((order + 0.5) / order.numel()).repeat(side, side // len(order) + 1)[:side, :side]
    if rng.random() < 0.3:
        return ((count - 1) * photograph + order).floor() / (count - 1)
    return _colours(rng, count)[..., 0, 0][((count - 1) * grey + order).long().clamp_max(count - 1)].movedim(2, 0)


def mosaic(rng: Random, photograph: Tensor) -> Tensor:
    """A sensor's raw values, or two fields of interlaced video."""
    if rng.random() < 0.3:
        scene = photograph.clone()
        scene[:, 1::2] = photograph.roll(int(rng.integers(1, 8)), 2)[:, 1::2]
        return scene
    sites = photograph[1].clone()
    sites[::2, ::2] = rng.uniform(0.3, 1) * photograph[0, ::2, ::2]
    sites[1::2, 1::2] = rng.uniform(0.3, 1) * photograph[2, 1::2, 1::2]
    return sites.expand(3, -1, -1)


MAKERS = page, page, page, screen, drawing, drawing, flat, *[halftone] * 4, weave, weave, dither, dither, mosaic
