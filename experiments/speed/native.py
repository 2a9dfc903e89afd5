"""What each native loop saves: the time of the function that holds it, with the loop and with the tensor code."""

import argparse
import cProfile
import pstats
from pathlib import Path
from typing import Any

import torch

from torch_dtvp import kernels, restore
from torch_dtvp._common import ops

from ..support import photographs
from ..support.common import write_table
from ..support.protocol import Problem
from .everyday import Work, call, layer, training_step
from .timing import benchmark_problem, speed_parser

# Each loop, the call that it serves, and the module and the function that choose between it and the tensor code.
LOOPS = (
    ("the update of t", "restore", "native.update_t"),
    ("the estimator of the maps", "restore, ml", "likelihood.fit_windows"),
    ("the update of t, in three dimensions", "a volume", "native.update_t"),
    ("the estimator's backward pass", "a training step", "likelihood._fit_backward"),
    ("all backward passes", "a training step", "_tensor.backward"),
)


def volume(problem: Problem, choice: bool | None) -> Work:
    plane = photographs.centre(problem.truth, len(problem.truth) // 5)
    psf = kernels.gaussian(0.8)[None] * torch.signal.windows.gaussian(5, std=1.5)[:, None, None]
    scene = torch.stack([plane.roll(depth, 0) for depth in range(max(len(plane) // 4, 5))])[None, None]
    counts = torch.poisson(100 * ops.convolve(scene, psf / psf.sum(), 3), torch.manual_seed(0))
    return lambda: restore(counts, psf, dims=3, compile=choice)


def calls(problem: Problem, args: argparse.Namespace, choice: bool | None) -> dict[str, Work]:
    return {
        "restore": call(problem, args, compile=choice),
        "restore, ml": call(problem, args, method="ml", compile=choice),
        "a volume": volume(problem, choice),
        "a training step": training_step(problem, layer(problem, compile=choice)),
    }


def profiled(work: Work, repeats: int) -> dict[str, float]:
    """The least time that each function has taken in a call. The empty name is the whole call."""
    least: dict[str, float] = {}
    for _ in range(repeats):
        (profile := cProfile.Profile()).runcall(work)
        stats: Any = pstats.Stats(profile)
        times = {f"{Path(path).stem}.{name}": row[3] for (path, _, name), row in stats.stats.items()}
        least = {name: min(each, least.get(name, each)) for name, each in (times | {"": stats.total_tt}).items()}
    return least


def main(arguments: list[str] | None = None) -> None:
    args = speed_parser(__doc__).parse_args(arguments)
    torch.set_num_threads(args.threads)
    args.motion = kernels.motion(3) if args.quick else args.motion
    problem, rows = benchmark_problem(args), []
    native, tensor = (
        {name: profiled(work, 1 if args.quick else 5) for name, work in calls(problem, args, choice).items()}
        for choice in (None, False)
    )
    for loop, name, function in LOOPS:
        slow, fast = tensor[name][function], native[name][function]
        rows.append([loop, name, 1000 * slow, 1000 * fast, f"{(slow - fast) / native[name]['']:.0%}"])
    header = ["Loop", "In", "tensor code, ms", "native, ms", "saved, as a share of the call"]
    write_table(args.output / "native.md", header, rows, digits=1)


if __name__ == "__main__":
    main()
