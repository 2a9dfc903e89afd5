"""The images and the degradation of section 8."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from torch_dtvp import DTVpRestorer, Restoration, kernels, metrics

from ..support import photographs

KERNEL = kernels.gaussian(2.0, 9)
BSNRS = 20, 15, 10
MAX_ITERATIONS = 300


class Case(NamedTuple):
    truth: Tensor
    observed: Tensor
    sigma: Tensor
    compile: bool
    max_iterations: int

    def restorer(self, *arguments: Any, **options: Any) -> DTVpRestorer:
        fixed: dict[str, Any] = {"boundary": "periodic", "kernel": KERNEL, "sigma": self.sigma, "compile": self.compile}
        return DTVpRestorer(*arguments, **fixed | options).requires_grad_(False)

    def solve(self, maps: Any = None, **options: Any) -> Restoration:
        return self.restorer(**options).solve(self.observed, maps=maps, max_iterations=self.max_iterations)

    def restored(self, method: str, **options: Any) -> Tensor:
        """As ``restore`` does it: "ml" runs all its layers, the others go on to the stopping rule."""
        if method == "ml":
            return self.restorer(**options)(self.observed)
        result = self.solve(method=method, **options)
        if not result.converged:
            print(f"{method} had not converged after {result.iterations} iterations")
        return result.image

    def isnr(self, image: Tensor) -> float:
        return float(metrics.isnr(image, self.truth, self.observed))


def degraded(truth: Tensor, bsnr: float, args: argparse.Namespace) -> Case:
    truth = photographs.centre(truth, 24) if args.quick else truth
    return Case(truth, *metrics.degrade(truth, KERNEL, bsnr), args.compile, 3 if args.quick else MAX_ITERATIONS)


def barbara_stand_in(path: Path) -> Tensor:
    """The paper's 471 x 361 crop of a 1024 x 1024 Barbara is not public: cut one from an enlargement."""
    large = Image.open(path).convert("L").resize((1024, 1024), Image.Resampling.BICUBIC)
    return torch.from_numpy(np.array(large)[40:511, 600:961]) / 255


def study_cases(args: argparse.Namespace) -> list[Case]:
    """Small crops at BSNR 20 and 10, for the studies that need many runs."""
    pictures = photographs.load(args.images, ["camera", "astronaut", "brick"])
    truths = [photographs.centre(photographs.grey(picture), 160) for picture in pictures.values()]
    if args.barbara:
        truths.append(photographs.centre(barbara_stand_in(args.barbara), 160))
    cases = [degraded(truth, bsnr, args) for truth in truths for bsnr in (20, 10)]
    return cases[:1] if args.quick else cases


def drawing(kind: str, size: int = 128) -> Tensor:
    """The "synthetic" square and disk, or the busier "geometric" image, with noise of 0.03."""
    canvas = Image.new("L", (128, 128), 0 if kind == "synthetic" else 70)
    draw = ImageDraw.Draw(canvas)
    if kind == "synthetic":
        draw.rectangle((16, 16, 63, 63), fill=255)
        draw.ellipse((66, 66, 118, 118), fill=255)
    else:
        for index, sides in enumerate((3, 4, 5, 8)):
            draw.regular_polygon(
                (24 + 27 * index, 28, 20 - 3 * index), sides, rotation=17 * index, fill=250 - 30 * index
            )
        for radius in (30, 20, 10):
            draw.ellipse((36 - radius, 90 - radius, 36 + radius, 90 + radius), fill=10 if radius == 20 else 200)
        for index in range(5):
            draw.line((74 + 10 * index, 120, 80 + 6 * index, 58), fill=230, width=1 + index)
    clean = torch.from_numpy(np.array(canvas))[:size, :size] / 255
    return clean + 0.03 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
