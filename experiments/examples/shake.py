"""Fit the betas of two layers under camera shake, and compare them with forty untrained ones."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_dtvp import DTVpRestorer, fit, metrics
from torch_dtvp.operators import Blur

from ..support import photographs
from ..support.blurs import shake
from ..support.common import parser_for, write_table
from .data import UNSEEN

SIGMA, SIDE = 0.005, 160


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--kernels", type=Path, nargs="+", help="text tables (default: three generated shakes)")
    parser.add_argument("--unseen", type=Path, help="a folder of pictures to score on (default: bundled ones)")
    args = parser.parse_args(arguments)
    blurs = [shake(np.random.default_rng(seed), 7 if args.quick else 19) for seed in range(1 if args.quick else 3)]
    blurs = blurs if args.kernels is None else [torch.tensor(np.loadtxt(path)).float() for path in args.kernels]
    side, steps = (24, 1) if args.quick else (SIDE, 150)
    training = [photographs.grey(each) for each in photographs.load(args.images, photographs.TRAINING).values()]
    training = [each[:side, :side] for each in training[:2]] if args.quick else training
    unseen = [
        photographs.centre(photographs.grey(each), side) for each in photographs.load(args.unseen, UNSEEN).values()
    ]
    scenes, rows = torch.stack(unseen)[:, None], []

    @torch.no_grad()
    def scores(layer: DTVpRestorer) -> Tensor:
        """On the part of the scenes whose blur holds no mirrored border."""
        inner = [slice(size // 2, -(size // 2)) for size in layer.kernel.shape]
        blurred = Blur(layer.kernel)(scenes)[:, :, *inner]
        noise = SIGMA * torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0))
        return metrics.psnr(layer(blurred + noise), scenes[:, :, *inner])

    for number, kernel in enumerate(blurs, 1):
        layer = DTVpRestorer(2, kernel=kernel, sigma=SIGMA)
        before, deep = scores(layer), scores(layer.resized(40))
        fit(layer, training, steps)
        after = scores(layer)
        rows.append(
            [number, *(float(each.mean()) for each in (before, after, deep)), *map(float, (after - before).aminmax())]
        )
    header = ["kernel", "two layers", "two, fitted", "forty", "least gain on a picture", "most"]
    write_table(args.output / "example-shake.md", header, [*rows, ["mean", *np.mean(rows, 0)[1:].tolist()]])


if __name__ == "__main__":
    main()
