"""The path of the camera during the exposure, from the power spectra of windows all over the picture.

A path is (POINTS, 3): at even steps of time, the shift down, the shift right, and the turn, as the pixels by which it
moves a corner. Each window sees another projection of it, and the zeros of all their spectra pin it down without any
edge. A spectrum cannot tell a path from its negative.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from . import whittle
from .canvas import Windows

POINTS, STARTS, GENERATIONS = 24, 24, 2
BENDING = 10.0  # nats for the square of the path's second difference
HARMONICS, SLOPE, SLOPE_PULL = 6, -0.5, 0.3  # of the spectrum of a scene's gradients
FREEDOM = 3  # degrees of freedom of the likelihood's heavy tail, which allows for a scene's own peaks
POWER_FLOOR = 0.12  # under |K|^2: the taper and the blur's change within a window fill in the zeros


class _Stage(NamedTuple):
    """Low frequencies have the fewest local minima, so the band widens from stage to stage."""

    highest: float  # cycles a pixel
    steps: int
    rate: float  # pixels a step
    flexible: bool = False


COARSE, MIDDLE = _Stage(0.08, 25, 0.6), _Stage(0.14, 20, 0.4)
FINE, FINEST = _Stage(0.2, 25, 0.3, flexible=True), _Stage(0.28, 20, 0.15, flexible=True)


def _shifts(paths: Tensor, places: Tensor) -> Tensor:
    """(..., places, POINTS, 2)."""
    sideways = torch.stack([places[:, 1], -places[:, 0]], 1)[:, None]
    return paths[..., None, :, :2] + paths[..., None, :, 2:] * sideways


def interpolated(path: Tensor) -> Tensor:
    return F.interpolate(path.T[None], 4 * len(path), mode="linear")[0].T


def kernels_along(path: Tensor, places: Tensor, size: int) -> Tensor:
    """(places, size, size)."""
    offsets = torch.arange(size, device=path.device) - size // 2
    down, right = (1 - (_shifts(interpolated(path), places)[..., None] - offsets).abs()).clamp_min(0).unbind(2)
    return down.mT @ right / down.shape[1]


def reach(path: Tensor) -> float:
    """The largest shift along an axis, anywhere in the picture."""
    return float((path[:, :2].abs().amax(1) + 0.8 * path[:, 2].abs()).max())


class Band:
    """The windows' periodograms up to a frequency, and a robust Whittle likelihood of them.

    In each window the scene's spectrum is a power law that depends on direction. A ``flexible`` one may also bend,
    so that only a kernel's zeros count, and not how soft it is.
    """

    def __init__(self, windows: Windows, highest: float, flexible: bool = False) -> None:
        values = torch.stack([plane.values for plane in windows.planes])
        mask = torch.stack([plane.mask for plane in windows.planes])
        side, self.places = values.shape[1], windows.places
        index = torch.arange(-int(highest * side), int(highest * side) + 1, device=values.device)
        self.rows, self.columns = index / side, index[index >= 0] / side
        rows, columns = torch.meshgrid(self.rows, self.columns, indexing="ij")
        used = (torch.hypot(rows, columns) > 1.9 / side) & (torch.hypot(rows, columns) <= highest)
        self.used = (used & ((columns > 0) | (rows > 0))).flatten().nonzero()[:, 0]
        rows, columns = rows.flatten()[self.used], columns.flatten()[self.used]
        at = (side * rows).round().long(), (side * columns).round().long()

        taper = torch.sin(math.pi * (torch.arange(side, device=values.device) + 0.5) / side)
        taper = taper[:, None] * taper * mask * mask.roll(1, 1) * mask.roll(1, 2)
        taper[:, 0] = taper[:, :, 0] = 0
        taper = taper / taper.norm(dim=(1, 2), keepdim=True).clamp_min(1)
        slopes = torch.stack([values - values.roll(1, axis) for axis in (1, 2)])
        self.periodogram = torch.fft.rfft2(taper * slopes)[..., at[0], at[1]].abs().square().sum(0)
        laplacian = 4 * torch.sin(math.pi * rows).square() + 4 * torch.sin(math.pi * columns).square()
        self.noise = max(windows.planes[0].sigma, 0.002) ** 2 * laplacian

        radius, angle = torch.hypot(rows, columns), torch.atan2(rows, columns)
        harmonics = whittle.harmonics(angle, HARMONICS)
        bends = [radius / highest * each for each in (torch.ones_like(radius), *harmonics[:2])] if flexible else []
        self.basis = torch.stack([(radius / 0.08).log(), torch.ones_like(radius), *harmonics, *bends], 1)
        self.ridge = SLOPE_PULL * len(radius) * torch.eye(self.basis.shape[1], device=values.device)[0]
        self.inverse = torch.linalg.inv(self.basis.T @ self.basis + self.ridge.diag())
        self.usual, self.floor = (radius / 0.1).pow(SLOPE), POWER_FLOOR / (1 + 20 * radius)

    def kernel_power(self, kernel: Tensor, factor: int) -> Tensor:
        """``|K|^2`` of a kernel whose pixels are ``factor`` times smaller than the windows'."""
        positions = torch.arange(len(kernel), device=kernel.device) / factor
        down, right = ((2j * math.pi * each[:, None] * positions).exp() for each in (self.rows, self.columns))
        return (down @ kernel.to(down.dtype) @ right.T).abs().square().flatten()[self.used]

    def path_power(self, paths: Tensor) -> Tensor:
        """``|K|^2`` in each window. A point's transform is a product of two waves."""
        down, right = (2 * math.pi * _shifts(paths, self.places)).unbind(-1)
        down, right = down[..., None, :] * self.rows[:, None], right[..., None] * self.columns
        waves, cosine, sine = torch.cat([down.cos(), down.sin()], -1), right.cos(), right.sin()
        real, imaginary = waves @ torch.cat([cosine, -sine], -2), waves @ torch.cat([sine, cosine], -2)
        return (real.square() + imaginary.square()).flatten(-2)[..., self.used] / POINTS**2

    @cached_property
    def _cost_of_no_blur(self) -> Tensor:
        return self.cost(torch.ones_like(self.periodogram))

    def gain(self, power: Tensor) -> float:
        """By how many nats a window this ``|K|^2`` is more probable than no blur."""
        power = power.expand_as(self.periodogram)
        return float((self._cost_of_no_blur - self.cost(power)).mean())

    def _signal(self, power: Tensor, scene: Tensor) -> Tensor:
        return (power + self.floor) * (self.usual * (scene @ self.basis.T).exp())

    @torch.no_grad()
    def scene(self, power: Tensor, last: Tensor | None = None) -> Tensor:
        """The coefficients of each window's scene, by Fisher scoring."""
        if last is None:
            excess = (self.periodogram - self.noise).clamp_min(0) + self.noise / 2
            last = ((excess / (power + self.floor) / self.usual).log() + 0.3) @ self.basis @ self.inverse
            last = self.scene(power, self.scene(power, last))
        signal = self._signal(power, last)
        score = whittle.score(self.periodogram, signal + self.noise, FREEDOM) * signal / (signal + self.noise)
        return last + (score @ self.basis - self.ridge * last) @ self.inverse

    def cost(self, power: Tensor, scene: Tensor | None = None) -> Tensor:
        """In nats, for each window."""
        scene = self.scene(power) if scene is None else scene
        misfit = whittle.cost(self.periodogram, self._signal(power, scene) + self.noise, FREEDOM)
        return misfit.sum(-1) + (self.ridge * scene.square()).sum(-1) / 2


def _descended(windows: Windows, paths: Tensor, stage: _Stage) -> Tensor:
    """Each of the paths improved by Adam, the best first."""
    band, scene, paths = Band(windows, stage.highest, stage.flexible), None, paths.clone()
    optimiser = torch.optim.Adam([paths], stage.rate, betas=(0.8, 0.95))

    def costs(paths: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        power = band.path_power(paths)
        fitted = band.scene(power.detach(), scene)
        each = band.cost(power, fitted).sum(1) + BENDING * paths.diff(n=2, dim=1).square().sum((1, 2))
        return each.sum(), (each, fitted)

    for _ in range(stage.steps):
        gradient, (_, scene) = torch.func.grad(costs, has_aux=True)(paths)
        padded = F.pad(gradient.mT, (1, 1), mode="replicate").mT  # neighbouring points move together
        paths.grad = padded[:, 2:] + 2 * gradient + padded[:, :-2]
        optimiser.step()
    return (paths - paths.mean(1, keepdim=True))[costs(paths)[1][0].argsort()]


def _starts(like: Tensor) -> Tensor:
    walks = torch.randn(STARTS, 3, 5, generator=torch.Generator().manual_seed(0)).cumsum(2)
    paths = F.interpolate(walks - walks.mean(2, keepdim=True), POINTS, mode="linear", align_corners=True).mT
    spreads = torch.linspace(1.5, 4, STARTS)[:, None, None]
    return (paths * spreads / paths.square().mean((1, 2), keepdim=True).sqrt()).to(like)


def _rearranged(path: Tensor) -> Tensor:
    """With its tail reflected, or moved to its head. These have nearly its spectrum, and no descent reaches them."""
    cuts = range(3, POINTS - 2, 3)
    reflected = [torch.cat([path[:cut], 2 * path[cut] - path[cut:]]) for cut in cuts]
    moved = [torch.cat([path[cut:] - path[-1] + path[0], path[:cut]]) for cut in cuts]
    return torch.stack([path, *reflected, *moved])


def fit_path(windows: Windows, guess: Tensor | None) -> Tensor:
    paths = _descended(windows, _starts(windows.places), COARSE)[: STARTS // 2]
    paths = _descended(windows, paths if guess is None else torch.cat([paths, guess[None]]), MIDDLE)
    for _ in range(GENERATIONS):
        paths = _descended(windows, torch.cat([_rearranged(paths[0]), paths[1:2]]), MIDDLE)
    return _descended(windows, _descended(windows, paths[:4], FINE)[:2], FINEST)[0]
