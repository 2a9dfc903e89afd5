"""From "paper" to "ml" one change at a time, then "ml" without its orientation and its exponent."""

import argparse
from statistics import mean

import torch
from torch import Tensor
from tqdm import tqdm

from torch_dtvp import Maps, estimate_maps

from ..support.common import paper_parser, write_table
from .cases import Case, study_cases

TAUS = 0.9, 0.94, 0.96, 0.98, 1.0


def fitted(case: Case, image: Tensor, p_range: tuple[float, float] = (0.1, 2.0)) -> Maps:
    return estimate_maps(image, p_range=p_range, sigma=case.sigma, boundary="periodic", compile=case.compile)


def with_maps(case: Case, maps: Maps, tau: float | None = None) -> Tensor:
    return case.restorer(min(40, case.max_iterations), tau=tau)(case.observed, maps=maps)


def two_rounds(case: Case, p_range: tuple[float, float], oriented: bool = True) -> Tensor:
    image = case.restorer(0)(case.observed)
    for _ in range(2):
        maps = fitted(case, image, p_range)
        image = with_maps(case, maps if oriented else Maps(maps.p, torch.zeros_like(maps.anisotropy), maps.weight))
    return image


def scores(case: Case) -> dict[str, float]:
    from_tv = fitted(case, case.restorer(5, method="tv")(case.observed))
    from_quadratic = fitted(case, case.restorer(0)(case.observed))
    images = {
        "tv": case.restored("tv"),
        "paper": case.restored("paper"),
        "+ the scale weight": with_maps(case, from_tv, tau=1.0),
        "+ the quadratic pilot": with_maps(case, from_quadratic, tau=1.0),
        "+ tau from the pilot": with_maps(case, from_quadratic),
        "+ the second round": two_rounds(case, (0.1, 2.0)),
        "+ p kept in [1, 2]": two_rounds(case, (1.0, 2.0)),
        "the last, without orientation": two_rounds(case, (1.0, 2.0), oriented=False),
        "the last, with p = 1 everywhere": two_rounds(case, (1.0, 1.0)),
        "the last, with p = 2 everywhere": two_rounds(case, (2.0, 2.0)),
        "ml (cell differences, every third window)": case.restored("ml"),
    }
    best_tv = max(case.isnr(case.restored("tv", tau=tau)) for tau in TAUS)
    return {name: case.isnr(image) for name, image in images.items()} | {"tv, best tau for each image": best_tv}


def run(args: argparse.Namespace) -> None:
    results = [scores(case) for case in tqdm(study_cases(args))]
    rows = [[name, mean(result[name] for result in results)] for name in results[0]]
    write_table(args.output / "ablation.md", ["run", "ISNR"], rows)


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
