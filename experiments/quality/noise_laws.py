"""Photon noise, impulses and missing pixels, beside scikit-image's methods. Figures are mean PSNR in dB."""

import argparse
from statistics import mean

import numpy as np
import torch
from skimage.restoration import inpaint_biharmonic, richardson_lucy
from torch import Tensor
from tqdm import tqdm

from torch_dtvp import metrics, restore

from ..support.common import parser_for, write_table
from ..support.protocol import GAUSSIAN, add_motion_argument, blur, degrade, grey_pictures

LUCY_ITERATIONS = 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30
PAD = 32


def best_richardson_lucy(counts: Tensor, truth: Tensor, peak: float) -> float:
    """Stopped with the truth in hand, on a wrapped copy so that its zero boundary does no harm."""
    padded, best = np.pad(counts.numpy(), PAD, mode="wrap"), -np.inf
    for iterations in LUCY_ITERATIONS:
        image = richardson_lucy(padded, GAUSSIAN.numpy(), iterations, clip=False)[PAD:-PAD, PAD:-PAD]
        score = float(metrics.psnr(image / peak, truth))
        if score < best:
            break
        best = score
    return best


def poisson(truth: Tensor, peak: float, args: argparse.Namespace) -> list[float]:
    scale = peak / float(truth.max())
    counts = torch.poisson(scale * blur(truth, GAUSSIAN), torch.Generator().manual_seed(0))
    images = [
        restore(counts, GAUSSIAN, boundary="periodic", noise=noise, method="ml", compile=args.compile)
        for noise in ("gaussian", "poisson")
    ]
    return [best_richardson_lucy(counts, truth, scale), *(float(metrics.psnr(u / scale, truth)) for u in images)]


def impulse(truth: Tensor, args: argparse.Namespace) -> list[float]:
    clean = degrade(truth, "motion", 0, args.motion)
    draw = torch.rand(truth.shape, generator=torch.Generator().manual_seed(0))
    salted = clean._replace(observed=torch.where(draw < 0.2, (draw < 0.1).float(), clean.observed))
    runs = (clean, "gaussian"), (salted, "impulse"), (salted._replace(sigma=None), "impulse")
    return [
        float(metrics.psnr(problem.restore(noise=noise, method="ml", compile=args.compile), truth))
        for problem, noise in runs
    ]


def missing(truth: Tensor, args: argparse.Namespace) -> list[float]:
    mask = torch.rand(truth.shape, generator=torch.Generator().manual_seed(0)) < 0.5
    rival = inpaint_biharmonic((truth * mask).numpy(), ~mask.numpy())
    ours = [restore(truth * mask, None, sigma, mask=mask, method="ml", compile=args.compile) for sigma in (0.0, None)]
    return [float(metrics.psnr(image, truth)) for image in (rival, *ours)]


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    add_motion_argument(parser)
    args = parser.parse_args(arguments)
    pictures = grey_pictures(args)

    def means(results: list[list[float]]) -> list[float]:
        return [mean(column) for column in zip(*results, strict=True)]

    rows = [[peak, *means([poisson(truth, peak, args) for truth in tqdm(pictures)])] for peak in (10, 100, 1000)]
    write_table(args.output / "poisson.md", ["peak", "Richardson-Lucy", "gaussian", "poisson"], rows)
    header = ["no impulses", "20% salt and pepper", "the same, sigma estimated"]
    write_table(args.output / "impulse.md", header, [means([impulse(truth, args) for truth in tqdm(pictures)])])
    header = ["inpaint_biharmonic", "sigma = 0", "sigma estimated"]
    write_table(args.output / "missing.md", header, [means([missing(truth, args) for truth in tqdm(pictures)])])


if __name__ == "__main__":
    main()
