"""Draw the picture of the guide to forward models."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from torch_dtvp import kernels, metrics, operators, restore

from ..support import photographs

SIGMA = 0.01


def cases(side: int) -> dict[str, operators.Operator]:
    distance = torch.fft.fftfreq(side, 1 / side).abs()
    lines = (torch.rand(side, generator=torch.Generator().manual_seed(0)) < 1.2 / (1 + distance / 7))[:, None]
    streaks = torch.stack([kernels.motion(9, angle) for angle in (45, 135, 135, 45)]).unflatten(0, (2, 2))
    return {
        "a third of the size": operators.Linear(lambda x: F.avg_pool2d(x, 3), (1, side, side)),
        f"{lines.float().mean():.0%} of k-space": operators.Linear(
            lambda x: lines * torch.fft.fft2(x, norm="ortho"), (1, side, side)
        ),
        "blur that turns": operators.SpaceVaryingBlur(streaks),
    }


def back_projection(operator: operators.Operator, y: Tensor) -> Tensor:
    """The adjoint, scaled to keep a flat image. A blurred picture is shown as it is."""
    if isinstance(operator, operators.SpaceVaryingBlur):
        return y
    image = operator.adjoint(y)
    return image / operator.adjoint(operator(torch.ones_like(image))).mean()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args(arguments)
    side = 24 if args.quick else 192
    truth = photographs.centre(photographs.grey(photographs.bundled("chelsea")), side).reshape(1, 1, side, side)
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    torch.manual_seed(0)
    for column, (name, operator) in zip(figure.subplots(2, 3).T, cases(side).items(), strict=True):
        y = operator(truth)
        y = y + SIGMA * (1 + y.is_complex()) ** 0.5 * torch.randn_like(y)
        images = {name: back_projection(operator, y), "restored": restore(y, sigma=SIGMA, operator=operator)}
        for axes, (title, image) in zip(column, images.items(), strict=True):
            axes.imshow(image[0, 0], cmap="gray", vmin=0, vmax=0.8)
            axes.set_title(f"{title}, {float(metrics.psnr(image, truth)):.1f} dB")
            axes.set_axis_off()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "forward-models.png", dpi=90)


if __name__ == "__main__":
    main()
