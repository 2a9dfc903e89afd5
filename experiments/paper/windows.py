"""Does choosing or blending the window from the data beat a fixed 7 x 7?"""

import argparse
from statistics import mean

import torch
from torch import Tensor
from tqdm import tqdm

from torch_dtvp import restore

from ..support.common import paper_parser, write_table
from ..support.protocol import CASES, Problem, grey_pictures, problems

WINDOWS = 5, 7, 11


def restored_with_risk(problem: Problem, window: int, compile: bool) -> tuple[Tensor, float]:
    """The image, and a Monte Carlo SURE of its blurred version's error."""

    def reblurred(observed: Tensor) -> tuple[Tensor, Tensor]:
        image = restore(observed, problem.kernel, problem.sigma, boundary="periodic", window=window, compile=compile)
        return image, problem.blur(image)

    assert problem.sigma is not None
    probe = torch.randn(problem.observed.shape, generator=torch.Generator().manual_seed(1234))
    (image, fit), (_, nudged) = reblurred(problem.observed), reblurred(problem.observed + 0.05 * problem.sigma * probe)
    divergence = (probe * (nudged - fit)).mean() / (0.05 * problem.sigma)
    return image, float((fit - problem.observed).square().mean() + 2 * problem.sigma**2 * divergence)


def scores(problem: Problem, compile: bool) -> list[float]:
    images, risks = zip(*(restored_with_risk(problem, window, compile) for window in WINDOWS), strict=True)
    return [problem.isnr(image) for image in (*images, images[risks.index(min(risks))], torch.stack(images).mean(0))]


def run(args: argparse.Namespace) -> None:
    pictures, columns = grey_pictures(args, largest=256), []
    for case in tqdm(CASES[:1] if args.quick else CASES[:4]):
        results = [scores(problem, args.compile) for problem in problems(pictures, case)]
        columns.append([mean(values) for values in zip(*results, strict=True)])
    labels = *(f"{window} x {window}" for window in WINDOWS), "chosen by SURE", "mean of the three"
    write_table(args.output / "windows.md", ["window", *CASES[: len(columns)]], zip(labels, *columns, strict=True))


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
