"""Generated training scenes: overlapping shapes with curved stripes and weaves, text, and star fields."""

import math
import string

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

SIZE = 192


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _smooth_noise(rng: np.random.Generator, size: int, cells: int) -> Tensor:
    coarse = torch.from_numpy(rng.standard_normal((1, 1, cells, cells))).float()
    return F.interpolate(coarse, (size, size), mode="bicubic", align_corners=True)[0, 0]


def _stripes(rng: np.random.Generator, x: Tensor, y: Tensor, angle: float, period: float) -> Tensor:
    bend = _smooth_noise(rng, len(x), int(rng.integers(2, 6))) * rng.uniform(0, 0.05) * len(x)
    wave = torch.sin(2 * math.pi * (x * math.cos(angle) + y * math.sin(angle) + bend) / period)
    sharpness = rng.uniform(0.3, 3)
    return torch.tanh(sharpness * (wave + rng.uniform(-0.5, 0.5))) / math.tanh(sharpness)


def _surface(rng: np.random.Generator, x: Tensor, y: Tensor, photographs: list[Tensor], striped: float) -> Tensor:
    size = len(x)
    colour = torch.from_numpy(rng.uniform(0.1, 0.9) + rng.uniform(0, 0.15) * rng.standard_normal((3, 1, 1))).float()
    shade = 1 + rng.uniform(0, 0.25) * _smooth_noise(rng, size, int(rng.integers(2, 9)))
    if rng.random() < striped:
        angle, period = rng.uniform(0, math.pi), 2 * log_uniform(rng, 2.6, 14)
        pattern = _stripes(rng, x, y, angle, period)
        if rng.random() < 0.3:
            weft = _stripes(rng, x, y, angle + rng.uniform(1.1, 2.0), period * rng.uniform(0.8, 1.3))
            pattern = pattern * weft if rng.random() < 0.4 else (pattern + weft) / 2
        return (colour + rng.uniform(0.04, 0.3) * pattern * (1 + 0.3 * _smooth_noise(rng, size, 5))) * shade
    if rng.random() < 0.6:
        photograph = photographs[rng.integers(len(photographs))]
        side = int(rng.uniform(0.4, 1) * min(*photograph.shape[1:], size))
        top, left = (rng.integers(length - side + 1) for length in photograph.shape[1:])
        patch = F.interpolate(photograph[None, :, top : top + side, left : left + side], (size, size), mode="bilinear")[
            0
        ]
        return colour + rng.uniform(0.2, 1) * (patch - patch.mean((1, 2), keepdim=True))
    return colour * shade


def _outline(rng: np.random.Generator, size: int) -> Tensor:
    canvas = Image.new("L", (size, size))
    centre, radius = rng.uniform(0, size, 2), size * log_uniform(rng, 0.04, 0.45)
    kind = rng.random()
    angles = np.sort(rng.uniform(0, 2 * math.pi, rng.integers(3, 6))) if kind < 0.3 else np.linspace(0, 2 * math.pi, 90)
    wobble = 1 + sum(rng.uniform(0, 0.3) / k * np.sin(k * angles + rng.uniform(0, 7)) for k in range(1, 6))
    points = radius * wobble * (np.cos(angles) + 1j * rng.uniform(0.2, 1) * np.sin(angles))
    turn = np.exp(1j * rng.uniform(0, 7))
    if kind > 0.75:  # a bar, often upright or level as in buildings
        points = np.array([1, 1, -1, -1]) * 2 * radius + 1j * np.array([1, -1, -1, 1]) * math.exp(rng.uniform(0, 3.5))
        turn = turn if rng.random() < 0.5 else 1j ** rng.integers(2) * np.exp(0.03j * rng.standard_normal())
    corners = [(centre[0] + point.real, centre[1] + point.imag) for point in points * turn]
    if 0.65 < kind <= 0.75:
        ImageDraw.Draw(canvas).line(corners[: rng.integers(30, 90)], fill=255, width=int(rng.integers(1, 7)))
    else:
        ImageDraw.Draw(canvas).polygon(corners, fill=255)
    return torch.from_numpy(np.array(canvas)) / 255


def leaves(rng: np.random.Generator, photographs: list[Tensor], striped: float) -> Tensor:
    """Shapes that hide one another, drawn at twice the size and seen through a lens of random sharpness."""
    size = 2 * SIZE
    y, x = torch.meshgrid(torch.arange(size).float(), torch.arange(size).float(), indexing="ij")
    scene = _surface(rng, x, y, photographs, striped)
    for _ in range(rng.integers(6, 30)):
        scene = torch.lerp(scene, _surface(rng, x, y, photographs, striped), _outline(rng, size))
    mode = "bicubic" if rng.random() < 0.5 else "bilinear"
    scene = F.interpolate(scene[None], (SIZE, SIZE), mode=mode, antialias=True)
    if rng.random() < 0.25:  # an enlarged picture
        side = int(SIZE / rng.uniform(1.2, 2.2))
        scene = F.interpolate(scene[..., :side, :side], (SIZE, SIZE), mode="bicubic")
    grain = torch.from_numpy(rng.standard_normal((SIZE, SIZE))).float() * rng.uniform(0, 0.008)
    return (scene[0] + grain).clamp(0, 1)


def text(rng: np.random.Generator) -> Tensor:
    paper, ink = rng.permutation([rng.integers(170, 256), rng.integers(0, 90)]).tolist()
    canvas, height = Image.new("L", (SIZE, SIZE), paper), int(rng.integers(9, 36))
    letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 20)
    for top in range(0, SIZE, int(height * rng.uniform(1.1, 1.8))):
        ImageDraw.Draw(canvas).text((0, top), "".join(rng.choice(letters, 50)), ink, ImageFont.load_default(height))
    if rng.random() < 0.5:
        canvas = canvas.rotate(rng.uniform(-20, 20), Image.Resampling.BICUBIC, fillcolor=paper)
    return (torch.from_numpy(np.array(canvas)) / 255).expand(3, -1, -1)


def stars(rng: np.random.Generator) -> Tensor:
    """Points of light, from single pixels to the size of cells."""
    count, width = int(rng.integers(30, 400)), log_uniform(rng, 0.4, 3)
    widths = width * rng.uniform(0.8, 1.5, (count, 1))
    rows, columns = (np.exp(-(((np.arange(SIZE) - rng.uniform(0, SIZE, (count, 1))) / widths) ** 2) / 2) for _ in "yx")
    light = np.exp(rng.uniform(-3.5, 0, (1, count)) + 0.15 * rng.standard_normal((3, count)))
    field = torch.from_numpy((rows.T * light[:, None]) @ columns).float()
    return (field + rng.uniform(0, 0.1) * (1 + 0.3 * _smooth_noise(rng, SIZE, 4))).clamp(0, 1)


def clouds(rng: np.random.Generator, side: int) -> Tensor:
    """A periodic Gaussian field of unit variance, whose spectrum falls as a power beyond a corner."""
    across = torch.fft.fftfreq(side)
    frequency = torch.hypot(across[:, None], across * math.exp(rng.uniform(-0.5, 0.5)))
    corner, power = log_uniform(rng, 0.01, 0.1), rng.uniform(1, 5)
    white = torch.from_numpy(rng.standard_normal((side, side), dtype=np.float32))
    field = torch.fft.ifft2(torch.fft.fft2(white) * (1 + (frequency / corner) ** 2) ** (-power / 2)).real
    return (field - field.mean()) / field.std()


def generate(count: int, photographs: list[Tensor], seed: int) -> list[Tensor]:
    """(3, SIZE, SIZE) scenes in [0, 1]. The photographs lend their textures."""
    rng = np.random.default_rng(seed)
    makers = [
        lambda: leaves(rng, photographs, striped=0.1),
        lambda: leaves(rng, photographs, striped=0.65),
        lambda: text(rng),
        lambda: stars(rng),
    ]
    return [makers[rng.choice(4, p=[0.5, 0.39, 0.06, 0.05])]() for _ in range(count)]
