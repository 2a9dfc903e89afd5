"""What people wait for, each beside a yardstick and in a process of its own: a call, a training step, a photograph."""

import argparse
import itertools
import json
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from PIL import Image
from torch import nn

from torch_dtvp import DTVpRestorer, estimate_kernel
from torch_dtvp._common import ops

from ..support import photographs
from ..support.common import write_table
from ..support.protocol import Problem, degrade
from .contenders import CONTENDERS
from .timing import benchmark_problem, in_new_process, peak_megabytes, speed_parser, timed, warm_seconds

Work = Callable[[], Any]


def call(problem: Problem, args: argparse.Namespace, colour: bool = False, **options: Any) -> Work:
    """With unknown borders, and no noise level given."""
    if colour:
        problem = degrade(
            photographs.centre(photographs.bundled("astronaut"), len(problem.truth)), "motion", 0, args.motion
        )
    return lambda: problem._replace(boundary="unknown", sigma=None).restore(**options)


def training_step(problem: Problem, model: nn.Module) -> Work:
    side = len(problem.observed) // 4
    batch = (
        problem.observed.unfold(0, side, side).unfold(1, side, side).flatten(0, 1)[:8, None].clone().requires_grad_()
    )
    return lambda: model(batch).square().mean().backward()


def layer(problem: Problem, **options: Any) -> nn.Module:
    return DTVpRestorer(10, kernel=problem.kernel, sigma=problem.sigma, **options)


def cnn() -> nn.Module:
    widths = [1, *[64] * 16, 1]
    return nn.Sequential(
        *[part for pair in itertools.pairwise(widths) for part in (nn.Conv2d(*pair, 3, padding=1), nn.ReLU())][:-1]
    )


def command(args: argparse.Namespace, *flags: str) -> Work:
    from torch_dtvp._cli.main import main

    files = [str(args.output / name) for name in ("large.jpg", "large-restored.jpg", "kernel.txt")]
    return lambda: main(["restore", files[0], "-o", files[1], "--kernel", files[2], "--overwrite", *flags])


def blind(args: argparse.Namespace) -> Work:
    scene = photographs.grey(photographs.bundled("immunohistochemistry"))
    image = degrade(ops.pad(scene, 144, periodic=False), "camera", 0, args.motion).observed
    return lambda: estimate_kernel(image)


def richardson_lucy(args: argparse.Namespace) -> Work:
    """One channel of three, in float32, which is twice as fast as scikit-image's usual float64."""
    from skimage.restoration import richardson_lucy

    return lambda: richardson_lucy(photographs.read(args.output / "large.jpg")[1].numpy(), args.motion.numpy(), 50)


# The work, and how often it is repeated after the first time.
JOBS: dict[str, tuple[Callable[[Problem, argparse.Namespace], Work], int]] = {
    "restore": (call, 5),
    "restore, colour": (lambda problem, args: call(problem, args, colour=True), 3),
    "restore, ml": (lambda problem, args: call(problem, args, method="ml"), 7),
    "restore, ml, colour": (lambda problem, args: call(problem, args, colour=True, method="ml"), 3),
    "BM3D": (lambda problem, _: lambda: CONTENDERS["BM3D"].run(problem, None), 0),
    "training step": (lambda problem, _: training_step(problem, layer(problem)), 5),
    "training step, CNN": (lambda problem, _: training_step(problem, cnn()), 1),
    "estimate_kernel": (lambda _, args: blind(args), 1),
    "command": (lambda _, args: command(args), 0),
    "command, ml": (lambda _, args: command(args, "--method", "ml"), 0),
    "Richardson-Lucy, one channel": (lambda _, args: richardson_lucy(args), 0),
}
TWICE = "restore", "training step"  # to show what compiling the loops adds to a first call


def write_photograph(args: argparse.Namespace) -> None:
    """A collage of 4000 x 3000 pixels, shaken, noisy and compressed."""
    from scipy.signal import fftconvolve

    pictures = photographs.load(args.images, ["astronaut", "coffee", "rocket", "immunohistochemistry"]).values()
    tiles = [photographs.centre(picture.expand(3, -1, -1), 400).numpy() for picture in pictures]
    scene = np.block([[tiles[(row + column) % len(tiles)] for column in range(11)] for row in range(8)])
    scene = scene[:, :90, :90] if args.quick else scene
    blurred = fftconvolve(scene, args.motion.numpy()[None], "valid", axes=(1, 2))[:, :3000, :4000]
    noisy = blurred + 0.01 * np.random.default_rng(0).standard_normal(blurred.shape, np.float32)
    Image.fromarray((255 * noisy.clip(0, 1)).round().astype(np.uint8).transpose(1, 2, 0)).save(
        args.output / "large.jpg", quality=92
    )
    np.savetxt(args.output / "kernel.txt", args.motion)


def main(arguments: list[str]) -> None:
    parser = speed_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(JOBS), help="these jobs")
    args = parser.parse_args(arguments)
    if args.worker:
        make, repeats = JOBS[args.worker]
        work = make(benchmark_problem(args), args)
        first = timed(work)[0]
        print(json.dumps([first, warm_seconds(work, repeats) if repeats else "", round(peak_megabytes())]))
        return
    args.output.mkdir(parents=True, exist_ok=True)
    names, rows = args.only or (["command"] if args.quick else list(JOBS)), []
    if any(name.startswith(("command", "Richardson")) for name in names):
        write_photograph(args)
    for name in (name for name in names if name != "BM3D" or find_spec("bm3d")):
        with tempfile.TemporaryDirectory() as cache:
            own = {} if args.quick else {"NUMBA_CACHE_DIR": cache}
            own |= {"THP_MEM_ALLOC_ENABLE": "1"} if name.startswith("command") else {}  # as the command sets it
            runs = [
                in_new_process(__spec__.name, arguments, name, args.threads, **own) for _ in range(1 + (name in TWICE))
            ]
        rows.append([name, runs[0][0], runs[1][0] if runs[1:] else "", *runs[-1][1:]])
        print(*rows[-1], flush=True)
    write_table(
        args.output / "everyday.md", ["", "first s, nothing cached", "next process s", "warm s", "peak MB"], rows
    )


if __name__ == "__main__":
    main(sys.argv[1:])
