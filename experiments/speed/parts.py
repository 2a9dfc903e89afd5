"""The cost of an iteration, of the estimator and of backward; and TV against deepinv's at equal objective."""

import argparse
import sys
from functools import partial

import torch
from torch import Tensor

from torch_dtvp import DTVpRestorer, Maps, dtvp, estimate_maps

from ..support.common import write_table
from ..support.protocol import Problem
from .contenders import deepinv_tv
from .timing import benchmark_problem, speed_parser, timed, warm_seconds

TV_WEIGHT, OBJECTIVE_GAP = 0.002, 1e-3


def layer_for(problem: Problem, depth: int, args: argparse.Namespace, **options: object) -> DTVpRestorer:
    settings = {"boundary": "periodic", "kernel": problem.kernel, "sigma": problem.sigma, "compile": not args.quick}
    return DTVpRestorer(depth, **settings | options).to(args.device)  # type: ignore[arg-type]


@torch.no_grad()
def in_fft_pairs(problem: Problem, args: argparse.Namespace) -> list[list[object]]:
    image = problem.observed
    works = [partial(layer_for(problem, depth, args), image) for depth in (2, 10, 60)]
    works.append(partial(estimate_maps, image, compile=not args.quick))

    def measure() -> list[float]:
        two, ten, sixty, estimator = (timed(work)[0] for work in works)
        pair = warm_seconds(lambda: torch.fft.irfft2(torch.fft.rfft2(image)), 40)
        return [pair, (ten - two) / 8, (sixty - ten) / 50, estimator]

    # A shared machine's speed drifts, so each ratio is taken within one turn. The first turn compiles.
    turns = torch.tensor([measure() for _ in range(2 if args.quick else 22)][1:])
    names = "rfft2 + irfft2", "an early iteration", "a later iteration", "estimate_maps, 7 x 7"
    ratios = (turns / turns[:, :1]).quantile(torch.tensor([0.5, 0.25, 0.75]), dim=0).T
    return [
        [name, 1e3 * float(seconds), "{:.1f} pairs, quartiles {:.1f} and {:.1f}".format(*ratio)]
        for name, seconds, ratio in zip(names, turns.median(0).values, ratios, strict=True)
    ]


def backward(problem: Problem, args: argparse.Namespace) -> list[list[object]]:
    side = min(128, len(problem.observed))
    batch = problem.observed[:side, :side].repeat(8, 1, 1, 1)
    layer, maps = layer_for(problem, 10, args), estimate_maps(batch)
    batch.requires_grad_()
    with torch.no_grad():
        forward = warm_seconds(lambda: layer(batch, maps=maps), 7)
    both = warm_seconds(lambda: layer(batch, maps=maps).square().sum().backward(), 7)
    return [["forward, 10 layers", 1e3 * forward, ""], ["with backward", 1e3 * both, f"{both / forward:.1f} forwards"]]


@torch.no_grad()
def equal_objective(problem: Problem, args: argparse.Namespace) -> list[list[object]]:
    """Each side's fewest iterations that come within the gap of the minimum of its own objective.

    The two differ at the border only: deepinv's differences do not wrap.
    """
    import deepinv

    def objective(image: Tensor, wraps: bool) -> float:
        image = image.double()
        tv = dtvp(image, Maps.from_ellipse(1, 1, 0)) if wraps else deepinv.optim.TVPrior()(image[None, None])
        misfit = problem.blur(image.cpu()) - problem.observed.cpu()
        return TV_WEIGHT * float(tv) + float(misfit.square().sum()) / 2

    def ours(depth: int) -> Tensor:
        return layer_for(problem, depth, args, method="tv", mu=1 / TV_WEIGHT, beta_r=1.0)(problem.observed)

    depths = [round(6 * 1.2**power) for power in range(3 if args.quick else 20)]
    solvers = {"tv": ours} | {
        f"deepinv, {n} inner steps": partial(deepinv_tv, problem, TV_WEIGHT, inner=n) for n in (5, 20)
    }
    minima = {
        True: objective(ours(2 * depths[-1]), True),
        False: objective(deepinv_tv(problem, TV_WEIGHT, depths[-1], 10), False),
    }
    rows: list[list[object]] = []
    for name, solver in solvers.items():
        for depth in depths:
            seconds, image = timed(partial(solver, depth))
            gap = objective(image, name == "tv") / minima[name == "tv"] - 1
            if gap < OBJECTIVE_GAP or seconds > 10:
                break
        rows.append([name, 1e3 * warm_seconds(partial(solver, depth), 3), f"{depth} iterations, gap {gap:.1e}"])
    return rows


def main(arguments: list[str]) -> None:
    args = speed_parser(__doc__).parse_args(arguments)
    torch.set_num_threads(args.threads)
    problem = benchmark_problem(args)
    rows = in_fft_pairs(problem, args) + backward(problem, args) + equal_objective(problem, args)
    write_table(args.output / "parts.md", ["", "ms", ""], rows, digits=1)


if __name__ == "__main__":
    main(sys.argv[1:])
