"""Algorithm 1 with other values for what the paper leaves open: the intensity unit and the betas."""

import argparse
from statistics import mean

from tqdm import tqdm

from torch_dtvp import Maps, estimate_maps

from ..support.common import paper_parser, write_table
from .cases import Case, study_cases


def algorithm_1(case: Case, white: float = 1.0, beta: float = 3.0, pilot_beta: float | None = None) -> float:
    """Unit weights, for an image whose white has the value ``white``.

    With no ``pilot_beta`` this is the preset's own run, whose pilot starts from the observation.
    """
    if pilot_beta is None:
        if white == 1:
            return case.isnr(case.restored("paper", beta_t=beta, beta_r=beta))
        fitted = case.restorer(method="paper").solve(case.observed, max_iterations=1).maps
    else:
        pilot = case.restorer(5, method="tv", beta_t=pilot_beta, beta_r=pilot_beta)(case.observed)
        fitted = estimate_maps(pilot, boundary="periodic")
    maps = Maps(fitted.p, fitted.anisotropy, white**fitted.p)
    return case.isnr(case.solve(maps, method="paper", beta_t=beta, beta_r=beta).image)


def run(args: argparse.Namespace) -> None:
    cases = study_cases(args)
    choices: list[dict[str, float]] = [{}, {"white": 0.1}, {"white": 16}, {"white": 255}, {"beta": 0.3}, {"beta": 30}]
    choices += [{"pilot_beta": beta} for beta in (0.3, 3, 30)]
    rows = [["tv", mean(case.isnr(case.restored("tv")) for case in cases)]]
    for choice in tqdm(choices):
        label = ", ".join(["paper", *(f"{name} = {value:g}" for name, value in choice.items())])
        rows.append([label, mean(algorithm_1(case, **choice) for case in cases)])
    write_table(args.output / "open-choices.md", ["run", "ISNR"], rows)


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
