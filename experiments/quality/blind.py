"""Blind deblurring beside deepinv's BlindRL and polyblur, and the accuracy of the fitted shapes."""

import argparse
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from statistics import mean

import numpy as np
import torch
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from torch import Tensor
from tqdm import tqdm

from torch_dtvp import estimate_kernel, kernels, metrics, restore

from ..support.blurs import shake
from ..support.common import parser_for, write_table
from ..support.protocol import Problem, grey_pictures, noisy, without_wrap

NOISE, BORDER = 0.01, 15
SHAPES = {"gaussian": (1.5, 3.0), "disk": (2.5, 6.0), "motion": (7.0, 21.0)}


def aligned_psnr(image: Tensor, truth: Tensor) -> float:
    """No blind method can know where the picture was, so the shift is taken out, and the border left out."""
    shift, *_ = phase_cross_correlation(truth.numpy(), image.numpy(), upsample_factor=8, normalization=None)
    inner = (slice(BORDER, -BORDER),) * 2
    return float(metrics.psnr(ndimage.shift(image.numpy(), shift, mode="nearest")[inner].clip(0, 1), truth[inner]))


def blind_richardson_lucy(problem: Problem) -> Tensor:
    """Told the kernel's size, and stopped with the truth in hand."""
    import deepinv

    assert problem.kernel is not None
    observed, size = problem.observed.clamp_min(1e-4)[None, None], len(problem.kernel)
    runs = [deepinv.optim.BlindRL(kernel_size=size, max_iter=count, use_fft=True) for count in (5, 20, 80)]
    return max((run(observed)[0][0, 0] for run in runs), key=lambda image: aligned_psnr(image, problem.truth))


def polyblur(problem: Problem) -> Tensor:
    """It is made for mild, Gaussian blur."""
    from polyblur import polyblur_deblurring

    images = [polyblur_deblurring(problem.observed.clamp(0, 1)[None, None], n_iter=count)[0, 0] for count in (1, 2, 3)]
    return max(images, key=lambda image: aligned_psnr(image, problem.truth))


def methods(pictures: list[Tensor], args: argparse.Namespace) -> None:
    contenders: dict[str, Callable[[Problem], Tensor]] = {
        "the input": lambda problem: problem.observed,
        '"learned", kernel estimated': lambda problem: restore(problem.observed, "auto", method="learned"),
        '"learned", true kernel': lambda problem: restore(problem.observed, problem.kernel, method="learned"),
    }
    if find_spec("deepinv"):
        contenders["deepinv's BlindRL, best of three stops"] = blind_richardson_lucy
    if find_spec("polyblur"):
        contenders["polyblur, best of one to three passes"] = polyblur
    rng = np.random.default_rng(11)
    sizes = [9] if args.quick else [15, 25]
    problems = [without_wrap(noisy(truth, shake(rng, size), NOISE)) for truth in pictures for size in sizes]
    rows = []
    for name, run in tqdm(contenders.items()):
        start = time.perf_counter()
        scores = [aligned_psnr(run(problem), problem.truth) for problem in problems]
        rows.append([name, mean(scores), min(scores), (time.perf_counter() - start) / len(problems)])
    write_table(args.output / "blind.md", ["", "mean PSNR", "worst", "seconds"], rows)


def width(kernel: Tensor) -> tuple[float, float]:
    """The standard deviation along the longest axis, and that axis in degrees."""
    points = np.indices(kernel.shape).reshape(2, -1)
    values, vectors = np.linalg.eigh(np.cov(points, aweights=kernel.flatten().double(), ddof=0))
    return values[1] ** 0.5, np.degrees(np.arctan2(-vectors[0, 1], vectors[1, 1])) % 180


def shapes(pictures: list[Tensor], args: argparse.Namespace) -> None:
    rows = []
    for name, size in tqdm(
        [(name, size) for name, sizes in SHAPES.items() for size in sizes[: 1 if args.quick else 2]]
    ):
        kernel = kernels.motion(size, 35) if name == "motion" else getattr(kernels, name)(size)
        observed = [without_wrap(noisy(truth, kernel, NOISE)).observed for truth in pictures]
        found, true = np.array([width(estimate_kernel(each, shape=name)) for each in observed]), width(kernel)
        found = found[found[:, 0] > 0]
        row: list[str | float] = [f"{name} {size:g}", str(len(pictures) - len(found)), "", "", ""]
        if len(found):
            errors = 100 * np.abs(found[:, 0] / true[0] - 1)
            angle = float(np.abs(found[:, 1] - true[1]).max()) if name == "motion" else ""
            row[2:] = float(np.median(errors)), float(errors.max()), angle
        rows.append(row)
    headings = ["kernel", "declined", "median error, %", "worst, %", "worst angle"]
    write_table(args.output / "shapes.md", headings, rows, digits=1)


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    pictures = grey_pictures(args, 256, quick_side=80)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):  # a declined picture scores as its input
        methods(pictures, args)
        shapes(pictures, args)


if __name__ == "__main__":
    main()
