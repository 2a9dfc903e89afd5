"""PSNR on real captures with a measured truth. docs/quality.md says where they come from and how to lay them out."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dtvp import io, metrics, restore

from ..support.common import parser_for, write_table

BORDER, LARGEST_SHIFT, SUBPIXELS = 15, 10, 4


class Capture(NamedTuple):
    observed: Tensor
    truth: Tensor
    kernel: Tensor | None
    clipped: bool = True  # its range is [0, 1], as a file's is

    def psnr(self, image: Tensor) -> float:
        image = image.clamp(0, 1) if self.clipped else image
        return float(metrics.psnr(image, self.truth)) if self.kernel is None else psnr_at_best_shift(image, self.truth)


def psnr_at_best_shift(image: Tensor, truth: Tensor) -> float:
    """A kernel and a shifted copy of it explain a picture alike, so the shift is not held against a result."""
    inner = truth[BORDER:-BORDER, BORDER:-BORDER]

    def moved(plane: Tensor, shift: float, axis: int) -> Tensor:
        whole, part = divmod(BORDER + shift, 1)
        first, second = (plane.narrow(axis, int(whole) + step, inner.shape[axis]) for step in (0, 1))
        return torch.lerp(first, second, part)

    def error(shift: tuple[float, ...]) -> float:
        return float((moved(moved(image, shift[0], 0), shift[1], 1) - inner).square().mean())

    down, right = min(itertools.product(range(-LARGEST_SHIFT, LARGEST_SHIFT + 1), repeat=2), key=error)
    steps = np.arange(1 - SUBPIXELS, SUBPIXELS) / SUBPIXELS
    return -10 * np.log10(min(map(error, itertools.product(down + steps, right + steps))))


def shaken(folder: Path) -> Iterator[Capture]:
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            observed, truth, kernel = (torch.from_numpy(file[name]).float() for name in ("observed", "truth", "kernel"))
        yield Capture(observed, truth, kernel)


def noisy(folder: Path) -> Iterator[Capture]:
    for path in sorted(folder.glob("*_real.*")):
        pair = path, path.with_name(path.name.replace("_real", "_mean"))
        observed, truth = (torch.from_numpy(io.read(each).image).float() / 255 for each in pair)
        yield Capture(observed, truth, None)


def faint(folder: Path) -> Iterator[Capture]:
    """The truth is stored in another unit, so a straight line fits it to the capture. Its range then counts as one."""
    for observed, truth, *_ in noisy(folder):
        slope, intercept = np.polyfit(truth.double().flatten(), observed.double().flatten(), 1)
        truth = slope * truth + intercept
        span = truth.max() - truth.min()
        yield Capture(observed / span, truth / span, None, clipped=False)


# Each row's folder, its reader, and whether the kernel is to be estimated.
ROWS = {
    "camera shake, kernel measured": ("levin", shaken, False),
    "camera shake, kernel unknown": ("levin", shaken, True),
    "camera noise": ("camera-noise", noisy, False),
    "phone noise": ("phone-noise", noisy, False),
    "microscope noise": ("microscope", faint, False),
}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path, help="holds any of the folders levin, camera-noise, phone-noise, microscope")
    parser.add_argument("--methods", nargs="+", default=["ml", "learned"])
    args, rows = parser.parse_args(arguments), []
    for name, (folder, read, is_blind) in ROWS.items():
        if not (captures := list(read(args.data / folder))[: 1 if args.quick else None]):
            continue
        columns = [[each.psnr(each.observed) for each in captures]]
        with warnings.catch_warnings(action="ignore"):
            for method in args.methods:
                results = (
                    restore(each.observed, "auto" if is_blind else each.kernel, method=method) for each in captures
                )
                columns.append(list(map(Capture.psnr, captures, results)))
        rows.append([name, len(captures), *(f"{np.mean(scores):.2f} / {min(scores):.2f}" for scores in columns)])
    if not rows:
        raise SystemExit(f"{args.data} holds no captures: lay them out as docs/quality.md says")
    write_table(args.output / "captures.md", ["mean / worst PSNR", "captures", "input", *args.methods], rows)


if __name__ == "__main__":
    main()
