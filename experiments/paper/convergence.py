"""Objective, residuals and mu against the iteration, and a sweep of the betas, for convex and non-convex maps."""

import argparse

from tqdm import tqdm

from torch_dtvp import DTVpRestorer

from ..support.common import new_figure, paper_parser, save, write_table
from .ablation import fitted
from .cases import study_cases

FACTORS = 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3
RUNS = {
    "p in [1, 2]": ((1.0, 2.0), None),
    "p in [0.1, 0.8]": ((0.1, 0.8), None),
    "the same, fixed betas": ((0.1, 0.8), 1),
}


def run(args: argparse.Namespace) -> None:
    case = study_cases(args)[0]
    case = case if args.quick else case._replace(max_iterations=400)
    default = DTVpRestorer().requires_grad_(False)
    figure, columns = new_figure(14, 2.8), []
    axes = figure.subplots(1, 5)
    for name, (p_range, growth) in RUNS.items():
        maps = fitted(case, case.restorer(0)(case.observed), p_range)
        column = []
        for factor in tqdm(FACTORS, desc=name):
            result = case.solve(
                maps,
                penalty_growth=growth,
                beta_t=factor * float(default.beta_t[0]),
                beta_r=factor * float(default.beta_r[0]),
            )
            outcome = f"converged at {result.iterations}" if result.converged else "not converged"
            column.append(f"{case.isnr(result.image):.2f} dB, {outcome}")
            for panel, (quantity, values) in zip(axes, result.history.items(), strict=True):
                if factor == 1:
                    panel.semilogy(values[:, 0], label=name)
                    panel.set(title=quantity.replace("_", " "), xlabel="iteration")
        columns.append(column)
    axes[0].legend()
    save(figure, args.output / "convergence.png")
    rows = zip((f"{factor:g}" for factor in FACTORS), *columns, strict=True)
    write_table(args.output / "convergence.md", ["betas times", *RUNS], rows)


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
