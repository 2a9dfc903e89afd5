"""Learn the betas for compressed sensing, an operator that the defaults were not tuned for."""

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from torch_dtvp import DTVpRestorer, metrics, operators

from ..support.common import new_figure, parser_for, save, write_table
from .data import crops

SIGMA, LAYERS = 0.01, 5


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    side, depths = (16, [LAYERS]) if args.quick else (64, [LAYERS, 7, 10, 15, 20, 30, 40])
    training, unseen = crops(args, side)
    # Sixteen random sums of each block of 64 pixels.
    patterns = torch.linalg.qr(torch.randn(64, 16)).Q.T.reshape(16, 1, 8, 8)
    sensing = operators.Linear(
        lambda x: F.conv2d(x, patterns, stride=8), (1, side, side), lambda y: F.conv_transpose2d(y, patterns, stride=8)
    )

    def score(layer: DTVpRestorer, truth: Tensor, seed: int = 0) -> Tensor:
        y = sensing(truth)
        return metrics.psnr(layer(y + SIGMA * torch.randn(y.shape, generator=torch.manual_seed(seed))), truth).mean()

    layer = DTVpRestorer(LAYERS, method="tv", operator=sensing, sigma=SIGMA)
    defaults = [score(layer.resized(depth), unseen).item() for depth in depths]
    optimiser = torch.optim.Adam([layer.log_betas], 0.05)
    for step in trange(2 if args.quick else 120):
        optimiser.zero_grad()
        (-score(layer, training[step % 8 :: 8], step)).backward()
        optimiser.step()
    learned = score(layer, unseen).item()

    rows = [["learned", LAYERS, learned], *(["default", *pair] for pair in zip(depths, defaults, strict=True))]
    write_table(args.output / "example-betas.md", ["betas", "layers", "PSNR"], rows)
    figure = new_figure(6, 3)
    axes = figure.subplots()
    axes.plot(depths, defaults, "o-", label="default betas")
    axes.plot(LAYERS, learned, "*", markersize=14, label="learned betas")
    axes.set(xlabel="layers", ylabel="PSNR in dB")
    axes.legend()
    save(figure, args.output / "example-betas.png")


if __name__ == "__main__":
    main()
