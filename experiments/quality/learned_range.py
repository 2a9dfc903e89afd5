"""The gain of "learned" over "ml", in dB, on pictures that it was not trained on."""

import itertools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from tqdm import tqdm

from torch_dtvp import kernels

from ..support import photographs
from ..support.blurs import shake
from ..support.common import parser_for, write_table
from ..support.protocol import noisy, without_wrap

LEVELS = 0.1, 0.5, 2, 10, 70
KERNELS = {
    "none": None,
    "Gaussian 3": kernels.gaussian(3),
    "disk 5": kernels.disk(5),
    "shake 15": shake(np.random.default_rng(1), 15),
    "shake 61": shake(np.random.default_rng(3), 61),
}


def star_field(side: int) -> Tensor:
    """Moffat profiles, unlike the Gaussian ones in training."""
    rng, offsets = np.random.default_rng(0), np.arange(-7, 8)
    points = (rng.random((side, side)) < 0.004) * rng.pareto(1.5, (side, side))
    field = ndimage.convolve(points, (1 + (offsets[:, None] ** 2 + offsets**2) / 2) ** -2.5)
    return torch.from_numpy(0.05 + field / 8).clamp_max(1).float()


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    side = 48 if args.quick else 176
    named = photographs.load(args.images, ["coins", "stereo_motorcycle", "page", "cell", "immunohistochemistry"])
    pictures = {name: photographs.centre(image, side) for name, image in named.items()} | {"stars": star_field(side)}
    blurs, levels = (dict(list(KERNELS.items())[:2]), LEVELS[3:4]) if args.quick else (KERNELS, LEVELS)

    gains = {}
    for index, (name, blur, level) in enumerate(tqdm(list(itertools.product(pictures, blurs, levels)))):
        truth = pictures[name]
        problem = noisy(truth, blurs[blur], level / 255 * float(truth.max() - truth.min()), index)
        if (index + index // len(levels)) % 2 and not args.quick:  # the boundary modes take turns
            problem = without_wrap(problem)
        learned, ml = (problem.isnr(problem.restore(method=m, compile=args.compile)) for m in ("learned", "ml"))
        gains[name, blur, level] = learned - ml

    def summary(label: str, level: float) -> str:
        values = [gain for key, gain in gains.items() if label in key[:2] and key[2] == level]
        return f"{np.mean(values):.1f} / {min(values):.1f}"

    rows = [[label, *(summary(label, level) for level in levels)] for label in (*pictures, *blurs)]
    write_table(args.output / "sweep-learned.md", ["mean / worst", *(f"{level}/255" for level in levels)], rows)
    print("more than 0.2 dB behind:", {key: round(gain, 2) for key, gain in gains.items() if gain < -0.2})


if __name__ == "__main__":
    main()
