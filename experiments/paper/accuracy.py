"""Bias, variance and relative RMSE of the estimator, beside the Cramer-Rao bound (section 7.1)."""

import argparse
import math

import torch
from torch import Tensor
from tqdm import tqdm

from torch_dtvp import BGGD, fit_bggd

from ..support.common import new_figure, paper_parser, save, write_table

NAMES = "p", "e1", "theta", "m"


def cramer_rao(truth: Tensor, count: int) -> Tensor:
    """The least variances for one sample, from a Monte Carlo mean of the score's outer product."""
    samples = BGGD(*truth).sample(count, torch.Generator().manual_seed(1))[:, None]
    copies = truth[:, None].repeat(1, count).requires_grad_()
    (scores,) = torch.autograd.grad(BGGD(*copies).log_prob(samples).sum(), copies)
    return torch.linalg.inv(scores @ scores.T / count).diagonal()


def errors(truth: Tensor, count: int, runs: int) -> Tensor:
    """(runs, 4); angles differ modulo pi."""
    generator, fits = torch.Generator().manual_seed(count), []
    for chunk in tqdm(torch.arange(runs).split(max(1, 100_000 // count)), desc=f"N = {count}", leave=False):
        fit = fit_bggd(BGGD(*truth[:, None].expand(4, len(chunk))).sample(count, generator), (0.1, 5.0))
        fits.append(torch.stack([getattr(fit, name) for name in NAMES], dim=1))
    error = torch.cat(fits) - truth
    error[:, 2] = (error[:, 2] + math.pi / 2) % math.pi - math.pi / 2
    return error


def run(args: argparse.Namespace) -> None:
    runs, largest = (4, 2) if args.quick else (200, 6)
    figure, rows = new_figure(13, 7.5), []
    axes = figure.subplots(3, 4, sharex=True)
    for degrees, powers, colour in ((45, largest, "C0"), (20, min(largest, 5), "C1")):
        truth = torch.tensor([1, 1.4, math.radians(degrees), 0.3], dtype=torch.float64)
        counts = 10 ** torch.arange(1, powers + 1)
        error = torch.stack([errors(truth, int(count), runs) for count in counts])
        bias, variance = error.mean(1), error.var(1)
        rmse, bound = (bias.square() + variance).sqrt() / truth, cramer_rao(truth, 2500 * runs) / counts[:, None]
        for column, name in enumerate(NAMES):
            axes[0, column].semilogx(counts, (bias / truth)[:, column], f"{colour}o-")
            axes[0, column].set_yscale("symlog", linthresh=0.01)
            axes[1, column].loglog(counts, variance[:, column], f"{colour}o", label=f"{degrees} degrees")
            axes[1, column].loglog(counts, bound[:, column], f"{colour}-", linewidth=0.8, label="Cramer-Rao bound")
            axes[2, column].loglog(counts, rmse[:, column], f"{colour}o-")
            axes[0, column].set_title(name)
            axes[2, column].set_xlabel("samples")
        for count, relative, ratio in zip(counts, rmse, variance / bound, strict=True):
            rows.append(
                [
                    degrees,
                    int(count),
                    *(f"{value:.2g}" for value in relative),
                    " / ".join(f"{value:.3g}" for value in ratio),
                ]
            )
    for row, label in zip(axes, ("relative bias", "variance", "relative RMSE"), strict=True):
        row[0].set_ylabel(label)
    axes[1, 0].legend()
    save(figure, args.output / "accuracy.png")
    write_table(args.output / "accuracy.md", ["theta", "N", *NAMES, "variance over the bound"], rows)


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
