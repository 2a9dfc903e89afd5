"""Clocks, and a way to run one measurement in a process of its own."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import torch

from ..support import photographs
from ..support.common import parser_for
from ..support.protocol import Problem, add_motion_argument, degrade


def speed_parser(description: str | None) -> argparse.ArgumentParser:
    parser = parser_for(description)
    parser.add_argument("--device", default="cpu", help="for this package and deepinv; the others use the CPU")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    add_motion_argument(parser)
    return parser


def benchmark_problem(args: argparse.Namespace) -> Problem:
    """A 512 x 512 picture on which nothing was trained, under camera shake, on the device."""
    pictures = photographs.load(args.images, ["immunohistochemistry"]).values()
    truth = photographs.grey(max(pictures, key=lambda picture: min(picture.shape[1:])))
    problem = degrade(photographs.centre(truth, 32 if args.quick else 512), "motion", 0, args.motion)
    return problem._replace(truth=problem.truth.to(args.device), observed=problem.observed.to(args.device))


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def warm_seconds(work: Callable[[], Any], repeats: int) -> float:
    work()
    return statistics.median(timed(work)[0] for _ in range(repeats))


def peak_megabytes() -> float:
    """Of the GPU if one was used, else of the whole process."""
    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated() / 1e6
    if sys.platform == "linux":  # where getrusage also counts the peak of the parent process
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(module: str, arguments: list[str], worker: str, threads: int, **environment: str) -> Any:
    """Run ``module --worker`` and read the JSON on its last line."""
    finished = subprocess.run(
        [sys.executable, "-m", module, *arguments, "--worker", worker],
        env=os.environ | {"OMP_NUM_THREADS": str(threads)} | environment,
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        raise SystemExit(f"{worker} failed:\n{finished.stderr}")
    return json.loads(finished.stdout.splitlines()[-1])
