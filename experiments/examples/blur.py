"""Recover a camera's blur from pairs of sharp and blurred pictures, by training the layer's kernel."""

import numpy as np
from torch import Tensor

from torch_dtvp import DTVpRestorer, fit, kernels, metrics

from ..support.blurs import shake
from ..support.common import new_figure, parser_for, save, write_table
from .data import crops


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    training, unseen = crops(args, 16 if args.quick else 64)
    true, first = shake(np.random.default_rng(3), 13), kernels.gaussian(2, 13)
    blurred, unseen_blurred = (metrics.degrade(each, true, 30, boundary="unknown").image for each in (training, unseen))

    def score(kernel: Tensor) -> float:
        return metrics.isnr(DTVpRestorer()(unseen_blurred, kernel), unseen, unseen_blurred).mean().item()

    layer = DTVpRestorer(6, kernel=first, learn_kernel="non-negative", sigma=0.01)
    fit(layer, (blurred, training), 2 if args.quick else 400)

    found = {"first guess": first, "learned": layer.kernel.detach(), "true": true}
    rows = [[name, float((kernel - true).norm() / true.norm()), score(kernel)] for name, kernel in found.items()]
    write_table(args.output / "example-blur.md", ["kernel", "relative error", "ISNR"], rows)
    figure = new_figure(6, 2.3)
    for axes, (name, kernel) in zip(figure.subplots(1, 3), found.items(), strict=True):
        axes.imshow(kernel, cmap="gray")
        axes.set(title=name, xticks=[], yticks=[])
    save(figure, args.output / "example-blur.png")


if __name__ == "__main__":
    main()
