"""Mean ISNR on the five standard degradations; the gain from colour; the cost of estimating sigma."""

import argparse
import io
from statistics import mean

import numpy as np
import torch
from PIL import Image
from tqdm import tqdm

from ..support import photographs
from ..support.common import parser_for, write_table
from ..support.protocol import (
    CASES,
    Problem,
    add_motion_argument,
    degrade,
    grey_pictures,
    noisy,
    problems,
    without_wrap,
)


def score(batch: list[Problem], args: argparse.Namespace, **options: object) -> float:
    return mean(problem.isnr(problem.restore(compile=args.compile, **{"method": "ml"} | options)) for problem in batch)


def methods(args: argparse.Namespace) -> None:
    batches = [problems(grey_pictures(args), case, args.motion) for case in CASES]
    rows = [
        [method, *(score(batch, args, method=method) for batch in batches)] for method in tqdm(("tv", "ml", "learned"))
    ]
    write_table(args.output / "methods.md", ["method", *CASES], rows)


def colour(args: argparse.Namespace) -> None:
    names = "astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry"
    pictures = [photographs.centre(photographs.bundled(name), 40 if args.quick else 320) for name in names]
    rows = []
    for case in tqdm(("noise25", "motion")):
        batch = problems(pictures[:1] if args.quick else pictures, case, args.motion)
        apart = mean(
            each.isnr(each._replace(observed=each.observed[:, None]).restore(method="ml", compile=args.compile)[:, 0])
            for each in batch
        )
        rows.append([case, apart, score(batch, args)])
    write_table(args.output / "colour.md", ["case", "R, G and B one by one", "together"], rows)


def noise_level(args: argparse.Namespace) -> None:
    pictures = grey_pictures(args)
    batches = {case: problems(pictures, case, args.motion) for case in CASES[:3]}
    batches["camera"] = [each._replace(sigma=0.02) for each in problems(pictures, "camera", args.motion)]
    for level in (5, 15, 50):
        batches[f"noise {level}/255"] = [noisy(truth, None, level / 255, seed) for seed, truth in enumerate(pictures)]
    rows = [
        [name, score(batch, args), score([each._replace(sigma=None) for each in batch], args)]
        for name, batch in tqdm(batches.items())
    ]
    write_table(args.output / "noise-level.md", ["case", "true sigma", "estimated"], rows)


def as_jpeg(problem: Problem, quality: int) -> Problem:
    file = io.BytesIO()
    Image.fromarray((255 * problem.observed.clamp(0, 1)).round().byte().numpy()).save(file, "JPEG", quality=quality)
    return problem._replace(observed=torch.from_numpy(np.array(Image.open(file))) / 255, sigma=None)


def jpeg(args: argparse.Namespace) -> None:
    plain = [without_wrap(degrade(truth, "motion", 0, args.motion)) for truth in grey_pictures(args, 256)]
    rows = [
        [quality, *(score([as_jpeg(each, quality) for each in plain], args, method=m) for m in ("ml", "learned"))]
        for quality in tqdm((95, 90, 75, 50))
    ]
    write_table(args.output / "jpeg.md", ["JPEG quality", "ml", "learned"], rows)


STUDIES = {study.__name__: study for study in (methods, colour, noise_level, jpeg)}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    add_motion_argument(parser)
    args = parser.parse_args(arguments)
    for name in args.only:
        STUDIES[name](args)


if __name__ == "__main__":
    main()
