"""The five standard degradations, and the pictures to apply them to."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torch_dtvp import kernels, metrics, restore

from . import photographs
from .blurs import shake

CASES = "gauss20", "gauss10", "motion", "noise25", "camera"
GAUSSIAN = kernels.gaussian(2.0, 9)
SHAKE = shake(np.random.default_rng(4), 17)


class Problem(NamedTuple):
    truth: Tensor
    observed: Tensor
    kernel: Tensor | None
    sigma: float | None  # None: the restorer is not told
    boundary: str

    def blur(self, image: Tensor) -> Tensor:
        return blur(image, self.kernel)

    def isnr(self, image: Tensor) -> float:
        return float(metrics.isnr(image, self.truth, self.observed))

    def restore(self, **options: Any) -> Tensor:
        return restore(self.observed, self.kernel, self.sigma, boundary=self.boundary, **options)


def blur(image: Tensor, kernel: Tensor | None) -> Tensor:
    """Periodic."""
    if kernel is None:
        return image
    return torch.from_numpy(ndimage.convolve(image.numpy(), kernel[(None,) * (image.dim() - 2)].numpy(), mode="wrap"))


def noisy(truth: Tensor, kernel: Tensor | None, sigma: float, seed: int = 0) -> Problem:
    noise = torch.from_numpy(np.random.default_rng(seed).standard_normal(truth.shape)).float()
    return Problem(truth, blur(truth, kernel) + sigma * noise, kernel, sigma, "periodic")


def without_wrap(problem: Problem) -> Problem:
    margin = 1 if problem.kernel is None else max(problem.kernel.shape) // 2
    truth, observed = (image[..., margin:-margin, margin:-margin] for image in problem[:2])
    return problem._replace(truth=truth, observed=observed, boundary="unknown")


def degrade(truth: Tensor, case: str, seed: int = 0, motion: Tensor = SHAKE) -> Problem:
    if case == "noise25":
        return noisy(truth, None, 25 / 255, seed)
    if case.startswith("gauss"):
        return noisy(truth, GAUSSIAN, float(blur(truth, GAUSSIAN).std()) / 10 ** (int(case[5:]) / 20), seed)
    problem = noisy(truth, motion, 0.02, seed)
    if case == "motion":
        return problem
    return without_wrap(problem._replace(observed=(255 * problem.observed.clamp(0, 1)).round() / 255, sigma=None))


def problems(pictures: Iterable[Tensor], case: str, motion: Tensor = SHAKE) -> list[Problem]:
    return [degrade(truth, case, seed, motion) for seed, truth in enumerate(pictures)]


def grey_pictures(args: argparse.Namespace, largest: int = 512, quick_side: int = 40) -> list[Tensor]:
    """Those of --images, or bundled ones on which nothing was trained."""
    pictures = photographs.load(args.images, ["coins", "stereo_motorcycle", "immunohistochemistry"]).values()
    crops = [
        photographs.centre(photographs.grey(picture), quick_side if args.quick else largest) for picture in pictures
    ]
    return crops[:1] if args.quick else crops


def add_motion_argument(parser: argparse.ArgumentParser) -> None:
    def read(text: str) -> Tensor:
        return torch.from_numpy(np.loadtxt(Path(text))).float()

    parser.add_argument("--motion", type=read, default=SHAKE, help="a text kernel (default: generated camera shake)")
