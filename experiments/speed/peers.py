"""Quality, time and memory beside BM3D, deepinv and scikit-image, each in a process of its own."""

import argparse
import json
import statistics
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from tqdm import tqdm

from ..support.common import new_figure, save, write_table
from .contenders import CONTENDERS
from .timing import benchmark_problem, in_new_process, peak_megabytes, speed_parser, timed


def measure(name: str, args: argparse.Namespace) -> dict[str, Any]:
    contender, problem = CONTENDERS[name], benchmark_problem(args)
    import_module(contender.needs)
    _, image = timed(lambda: contender.run(problem, contender.settings[len(contender.settings) // 2]))

    def quality(setting: Any) -> float:
        result = image if len(contender.settings) == 1 else contender.run(problem, setting)
        return problem.isnr(result.to(problem.truth))

    qualities = [quality(setting) for setting in contender.settings]
    best = contender.settings[qualities.index(max(qualities))]
    times = [timed(lambda: contender.run(problem, best))[0]]
    times += [timed(lambda: contender.run(problem, best))[0] for _ in range(2 if times[0] > 1.5 else 8)]
    return {"isnr": max(qualities), "warm": statistics.median(times), "peak": peak_megabytes()}


def plot(results: dict[str, dict[str, Any]], args: argparse.Namespace) -> None:
    figure = new_figure(8, 4.2)
    axes = figure.subplots()
    for name, result in results.items():
        ours, point = CONTENDERS[name].needs == "torch_dtvp", (result["warm"], result["isnr"])
        axes.plot(*point, "o" if ours else "s", color="C3" if ours else "C0")
        axes.annotate(name, point, xytext=(4, 5), textcoords="offset points")
    axes.set(xscale="log", xlabel="seconds, warm", ylabel="ISNR in dB")
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    save(figure, args.output / "peers.png")


def main(arguments: list[str]) -> None:
    args = speed_parser(__doc__).parse_args(arguments)
    if args.worker:
        print(json.dumps(measure(args.worker, args)))
        return
    results = {}
    for name in tqdm(["ml"] if args.quick else CONTENDERS):
        if find_spec(CONTENDERS[name].needs) is None:
            print(f"{name} is left out: install the 'peers' extra.")
            continue
        results[name] = in_new_process(__spec__.name, arguments, name, args.threads)
    rows = [[name, each["isnr"], f"{each['warm']:.3f}", round(each["peak"])] for name, each in results.items()]
    write_table(args.output / "peers.md", ["", "ISNR", "seconds", "peak MB"], rows)
    plot(results, args)


if __name__ == "__main__":
    main(sys.argv[1:])
