"""How many true values lie within the 90% error bars, how well the bars follow the error, and what they cost."""

import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal, stats
from skimage import data, transform
from torch import Tensor, nn

from torch_dtvp import kernels, operators, restore

from ..support import photographs, protocol, scans
from ..support.common import parser_for, write_table
from .captures import noisy
from .volume import filaments


class Case(NamedTuple):
    truth: Tensor
    observed: Tensor
    options: dict[str, Any]
    where: Tensor | None = None  # the pixels that count

    def figures(self, method: str) -> tuple[float, float, float]:
        """The coverage, the rank correlation, and the time over that of a call without bars."""
        times = [time.perf_counter()]
        for return_std in (False, True):
            found = restore(self.observed, method=method, return_std=return_std, **self.options)
            times.append(time.perf_counter())
        error, std = (found[0] - self.truth).abs(), found[1]
        within = error < (1.52 if self.truth.is_complex() else 1.645) * std
        energy = ndimage.uniform_filter(error.square().numpy(), 5, axes=(-2, -1))
        pixels = (torch.tensor(True) if self.where is None else self.where).expand_as(std)
        rank = stats.spearmanr(std[pixels], energy[pixels.numpy()])[0]
        return float(within[pixels].float().mean()), rank, np.divide(*np.diff(times)[::-1])


def with_noise(values: Tensor, sigma: Tensor | float) -> Tensor:
    return values + sigma * (1 + values.is_complex()) ** 0.5 * torch.randn_like(values)


def degraded(pictures: Sequence[Tensor], names: Sequence[str], motion: Tensor) -> Iterator[Case]:
    for each in (problem for name in names for problem in protocol.problems(pictures, name, motion)):
        yield Case(each.truth, each.observed, {"kernel": each.kernel, "sigma": each.sigma, "boundary": each.boundary})


def scanned(truths: Sequence[Tensor], operator: operators.Operator, where: Tensor | None = None) -> Iterator[Case]:
    for truth in (each[None, None] * (1 if where is None else where) for each in truths):
        yield Case(truth, with_noise(operator(truth), 0.01), {"operator": operator, "sigma": 0.01}, where)


def with_holes(crops: Sequence[Tensor], size: int, **options: Any) -> Iterator[Case]:
    line = torch.arange(len(crops[0])) % (3 * size) // size == 1
    holes = line[:, None] & line
    for truth in (each[None, None] for each in crops):
        yield Case(truth, with_noise(truth, 0.01), {"mask": ~holes, **options}, holes)


def half_quiet(crops: Sequence[Tensor]) -> Iterator[Case]:
    side = len(crops[0])
    sigma = torch.where(torch.arange(side) < side // 2, 0.01, 0.05).expand(side, side)
    return (Case(truth, with_noise(truth, sigma), {"sigma": sigma}, sigma < 0.02) for truth in crops)


def stars(side: int) -> Iterator[Case]:
    """Half of them lie between pixels."""
    places = torch.cartesian_prod(*[torch.arange(20, side - 10, 40)] * 2).tolist()
    for width in (1.0, 1.5, 2.0, 2.5):
        sky, kernel = torch.full((side, side), 100.0), kernels.gaussian(width)
        for index, ((row, column), flux) in enumerate(zip(places, torch.logspace(3.5, 5.5, len(places)), strict=True)):
            down, right = (torch.stack([1 - part, part]) for part in index % 2 * torch.rand(2))
            sky[row : row + 2, column : column + 2] += flux * down.outer(right)
        near = torch.from_numpy(ndimage.maximum_filter(sky.numpy(), 3) > 100)
        yield Case(sky, torch.poisson(protocol.blur(sky, kernel)), {"kernel": kernel}, near)


def volumes(shape: tuple[int, int, int], brightest: bool) -> Iterator[Case]:
    """Filaments and membranes, each under a widefield and a confocal PSF."""
    rng, widefield = np.random.default_rng(0), kernels.widefield(1.3, 520, 1.5, (0.2, 0.1, 0.1)).numpy()
    widefield = widefield[
        tuple(slice(size // 2 - shape[0] // 4, size // 2 + shape[0] // 4 + 1) for size in widefield.shape)
    ]
    field = ndimage.gaussian_filter(rng.standard_normal(shape), (3, 6, 6))
    for scene in (filaments(shape, rng), np.exp(-((4 * field / field.std()) ** 2))):
        for psf, peak in ((widefield / widefield.sum(), 1000), (widefield**2 / (widefield**2).sum(), 50)):
            blurred = signal.fftconvolve(np.pad(scene, len(psf) // 2, "symmetric"), psf, "valid").clip(0)
            truth, mean = (torch.from_numpy(2 + peak / blurred.max() * each).float() for each in (scene, blurred))
            where = truth > truth.quantile(0.95) if brightest else None
            yield Case(truth, torch.poisson(mean), {"kernel": psf, "dims": 3, "noise": "poisson"}, where)


def rows(folder: Path | None, motion: Tensor, quick: bool) -> dict[str, Iterator[Case]]:
    def grey(name: str, default: Sequence[str], count: int) -> list[Tensor]:
        found = photographs.load(folder and folder / name, default).values()
        return [photographs.centre(photographs.grey(each), 36 if quick else 256) for each in found][:count]

    plain, textured = grey("set12", ["coins", "camera"], 7), grey("kodak", ["chelsea", "stereo_motorcycle"], 6)
    side = 32 if quick else 128
    colour = photographs.load(folder and folder / "kodak", ["chelsea", "astronaut"]).values()
    crops, shape = [photographs.centre(each, side) for each in textured], (8, 16, 16) if quick else (32, 80, 80)
    phantom = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (side, side))).float()
    phases, identity = torch.linspace(-1, 1, side), operators.Linear(nn.Identity(), (1, side, side))
    found = {name: degraded(plain, [name], motion) for name in protocol.CASES} | {
        "textured photographs, in those five cases": degraded(textured, protocol.CASES, motion),
        "the same in colour": degraded([photographs.centre(each, side) for each in colour], protocol.CASES, motion),
        "MRI, a third of the lines": scanned([each * (1j * phases).exp() for each in crops], scans.cartesian(side)),
        "CT, 30 views": scanned(crops, scans.projector(side, 30, 180), scans.disc(side)),
        "CT over 60 degrees": scanned([phantom, *crops[:3]], scans.projector(side, 30, 60), scans.disc(side)),
        "in holes of 10 pixels": with_holes(crops, 10),
        "the same under an operator": with_holes(crops, 10, operator=identity),
        "the quiet half of a map of sigma": half_quiet(crops),
        "at stars": stars(side),
        "volumes": volumes(shape, brightest=False),
        "their brightest twentieth": volumes(shape, brightest=True),
    }
    if folder is None:
        return found
    for name in ("camera", "phone"):
        found[f"real {name} noise"] = iter(
            [Case(each.truth, each.observed, {}) for each in noisy(folder / f"{name}-noise")]
        )
    return found


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "data", type=Path, nargs="?", help="holds the folders set12, kodak, camera-noise and phone-noise"
    )
    protocol.add_motion_argument(parser)
    args, table = parser.parse_args(arguments), []
    torch.manual_seed(0)
    for name, found in rows(args.data, args.motion, args.quick).items():
        cases, cells = [next(found)] if args.quick else list(found), []
        for method in ("auto",) if args.quick else ("ml", "auto"):
            with warnings.catch_warnings(action="ignore"):
                shares, ranks, costs = np.array([case.figures(method) for case in cases]).T
            cells += [f"{shares.mean():.2f} ({shares.min():.2f} to {shares.max():.2f})", ranks.mean()]
        table.append([name, len(cases), *cells, f"{np.median(costs):.1f}"])
    header = ["", "cases", *['"ml"', "rank"] * (not args.quick), "default", "rank", "time"]
    write_table(args.output / "error-bars.md", header, table)


if __name__ == "__main__":
    main()
