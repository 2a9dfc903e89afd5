"""Count the iterations of ``solve`` on the frames of a slowly changing scene, from a cold start and from warm ones."""

from statistics import mean

import torch

from torch_dtvp import DTVpRestorer, kernels, operators

from ..support import photographs
from ..support.common import parser_for, write_table

SIGMA, FRAMES = 0.02, 4


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    side, frames, most = (24, 2, 2) if args.quick else (96, FRAMES, 1000)
    scene = photographs.centre(photographs.grey(photographs.bundled("camera"))[::2, ::2], side)[None, None]
    kernel, across = kernels.motion(7, 0.5), torch.linspace(-1, 1, side)
    # A patch of light grows by a twentieth of the noise in each frame.
    light = 0.05 * SIGMA * (-8 * (across.square() + across[:, None].square())).exp()
    blurred = [operators.Blur(kernel)(scene + frame * light) for frame in range(frames)]
    noises = SIGMA * torch.randn(frames, *blurred[0].shape, generator=torch.manual_seed(0))

    rows = []
    for method in ("ml", "tv"):
        layer = DTVpRestorer(2 if args.quick else None, method=method, kernel=kernel, sigma=SIGMA)
        for name, noise in (("the same", noises[:1].expand_as(noises)), ("new", noises)):
            first, *later = map(torch.add, blurred, noise)
            last, counts = layer.solve(first, max_iterations=most), []
            for frame in later:
                solves = [layer.solve(frame, init=init, max_iterations=most) for init in (None, last.image, last)]
                counts.append([each.iterations for each in solves])
                last = solves[-1]
            rows.append([method, name, *(float(mean(column)) for column in zip(*counts, strict=True))])
    header = ["method", "each frame's noise", "cold", "from the last image", "from the last `Restoration`"]
    write_table(args.output / "example-frames.md", header, rows, digits=1)


if __name__ == "__main__":
    main()
