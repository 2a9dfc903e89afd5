"""The kernel of a night scene. The trail of each small light is a picture of it (Hu, Cho, Wang and Yang, 2014)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.srgb import SRGB
from .._defects.lights import NEARLY_WHITE, Exposure, deconvolved, ground_of
from . import support

SIDE = 448  # of the part that is used
RISE = 0.2  # of a trail over its ground, as a share of the range
SHORTEST, LEAST_TRAILS, CANDIDATES = 6, 4, 7
THIN = 3.0  # a kernel's area over the square of its spread, which for a disk is 12
TRIAL, ROUNDS, KERNEL_STEPS = 16, 4, 8
ERROR = 0.04  # the scale of the misfit
PRICE, UNIT = 6.0, 0.3  # nats for an e-fold of light in a pixel, and the light at which those begin


def find_trails(grey: Tensor, span: Tensor | float = 1.0) -> Tensor:
    """(H, W): true on the thin, bright marks of a (1, H, W) image whose range is ``span``."""
    return (grey - ground_of(grey, 8) > RISE * span)[0]


class Night(NamedTuple):
    """A grey part of a picture, (1, H, W), from zero to one."""

    values: Tensor
    light: Tensor
    mask: Tensor
    trails: Tensor  # (H, W), true on them

    @staticmethod
    def of(image: Tensor, mask: Tensor) -> "Night":
        """The part of a (C, H, W) image that has the most thin, bright marks."""
        black = image.min().clamp_max(0)
        channels = (image - black) / (image.max() - black)
        coarse = F.avg_pool2d(channels.mean(0, keepdim=True), 4)
        marks = F.avg_pool2d((coarse - ground_of(coarse, 2) > RISE).float(), 8, ceil_mode=True)
        scores = F.avg_pool2d(marks.sqrt(), [min(SIDE // 32, length) for length in marks.shape[1:]], 1)[0]
        top, left = (
            max(min(32 * at, length - SIDE), 0)
            for at, length in zip(divmod(int(scores.argmax()), scores.shape[1]), mask.shape, strict=True)
        )
        channels, mask = channels[:, top : top + SIDE, left : left + SIDE], mask[top : top + SIDE, left : left + SIDE]
        light = SRGB.decode(channels).mean(0, keepdim=True)
        values = SRGB.encode(light)
        return Night(values, light, mask, mask & find_trails(values))

    def deconvolved(self, kernel: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        return deconvolved(self.light, self.values > NEARLY_WHITE, self.mask, kernel[None], iterations)

    def cost(self, kernel: Tensor) -> float:
        """In nats for each pixel near a trail: the misfit, and the price of the lights, which points keep low."""
        scene, predicted = self.deconvolved(kernel, TRIAL)
        error = (SRGB.encode(predicted).clamp_max(1) - self.values)[0] / ERROR
        near = ops.running_max(self.trails, 2)
        return float((2 * (error.square() / 2).log1p()[near].sum() + PRICE * (scene / UNIT).log1p().sum()) / near.sum())


def _candidates(night: Night, largest: int) -> Iterator[Tensor]:
    """Whole trails, the least clipped first."""
    labels, boxes = ops.label(ops.running_max(night.trails, 2))
    above, found = (night.light - ground_of(night.light, 8))[0].clamp_min(0), []
    for index, (rows, columns) in enumerate(boxes, 1):
        extent = max(rows.stop - rows.start, columns.stop - columns.start)
        is_inside = min(rows.start, columns.start) > 0 and rows.stop < len(labels) and columns.stop < labels.shape[1]
        if is_inside and SHORTEST <= extent - 4 <= largest:
            own = labels[rows, columns] == index
            values = night.values[0, rows, columns][own]
            # The best trail is bright, and yet not clipped.
            found.append(
                (float((values > NEARLY_WHITE).float().mean() - 0.3 * values.max()), extent, above[rows, columns] * own)
            )
    if len(found) < LEAST_TRAILS:
        return
    usual = sorted(extent for _, extent, _ in found)[len(found) * 2 // 3]
    for _, extent, trail in sorted(
        (each for each in found if 0.7 * usual <= each[1] <= 1.4 * usual), key=lambda each: each[0]
    )[:CANDIDATES]:
        yield support.centred(support.tidied(ops.grow(trail, (extent | 1,) * 2), 0.04, 0.01))


def _refined(night: Night, kernel: Tensor) -> Tensor:
    """Richardson-Lucy for the lights and for the kernel in turn."""
    kernel = support.resized(kernel, len(kernel) + 4)
    offsets = torch.arange(len(kernel), device=kernel.device) - len(kernel) // 2
    for _ in range(ROUNDS):
        scene, _ = night.deconvolved(kernel, 2 * TRIAL)
        lights = scene * (scene > (0.25 * ops.running_max(scene, len(kernel) // 2)).clamp_min(UNIT))
        if not lights.any():
            break
        # Each light takes in what lay around it, so that the kernel must explain that.
        exposure = Exposure.of(night.light, night.values > NEARLY_WHITE, night.mask, kernel, 8)
        spectrum, shape = ops.to_spectrum(lights), scene.shape[1:]
        total, kernel = lights.sum() / math.prod(shape) ** 0.5, kernel + 1e-3 * kernel.max()
        for _ in range(KERNEL_STEPS):
            ascent, _ = exposure.ascent(ops.transfer_function(kernel, shape), spectrum, most=3)
            kernel = kernel * (1 + ascent[0, offsets[:, None], offsets] / total).clamp_min(0)
        kernel = support.tidied(kernel, 0.02, 0.01)
    return support.centred(kernel)


def kernel_from_trails(night: Night, largest: int) -> Tensor | None:
    candidates = list(_candidates(night, largest))
    if not candidates:
        return None
    best = min(candidates, key=night.cost)
    return min(best, _refined(night, best), key=night.cost)


def is_a_path(kernel: Tensor) -> bool:
    return float(1 / kernel.square().sum()) < THIN * support.spread(kernel) ** 2
