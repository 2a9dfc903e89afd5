"""Time and memory of restore against image size and batch size, with unknown boundaries."""

import argparse
import json
import sys
from functools import partial

import torch

from torch_dtvp import restore

from ..support.common import write_table
from .timing import benchmark_problem, in_new_process, peak_megabytes, speed_parser, timed, warm_seconds

SERIES = {
    "sizes": [(1, 1, 1000, 1000), (1, 1, 3000, 4000), (1, 1, 6000, 8000)],
    "batches": [(batch, 1, 256, 256) for batch in (2, 8, 32)],
}


def measure(series: str, args: argparse.Namespace) -> list[list[object]]:
    """Shapes grow within a series, so the process's peak so far is that of the last."""
    problem, rows = benchmark_problem(args), []
    run = partial(restore, kernel=problem.kernel, sigma=problem.sigma)
    for shape in [(1, 1, 40, 40)] if args.quick else SERIES[series]:
        batch, channels, height, width = shape
        rows_, columns = (torch.arange(n, device=args.device) % len(problem.observed) for n in (height, width))
        image = problem.observed[rows_][:, columns].repeat(batch, channels, 1, 1)
        seconds = warm_seconds(partial(run, image), 3) if image.numel() < 1.1e6 else timed(partial(run, image))[0]
        rows.append([" x ".join(map(str, shape)), seconds, 1e6 * seconds / image.numel(), round(peak_megabytes())])
    return rows


def main(arguments: list[str]) -> None:
    args = speed_parser(__doc__).parse_args(arguments)
    if args.worker:
        print(json.dumps(measure(args.worker, args)))
        return
    names = ["sizes"] if args.quick else SERIES
    rows = [row for name in names for row in in_new_process(__spec__.name, arguments, name, args.threads)]
    write_table(args.output / "scaling.md", ["shape", "s", "s for a million values", "peak MB"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
