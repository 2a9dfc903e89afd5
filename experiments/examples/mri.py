"""One small CNN for undersampled MRI, trained for the same time to predict the layer's maps, or the pixels."""

import itertools
import time

import torch
from torch import Tensor, nn

from torch_dtvp import DTVpRestorer, Maps, metrics, operators

from ..support.common import new_figure, parser_for, save, write_table
from .data import crops

SIGMA, SECONDS = 0.01, 60


def cnn(outputs: int) -> nn.Sequential:
    """38,000 parameters. It starts at an output of zero."""
    widths = [1, *[32] * 5, outputs]
    layers = [nn.Conv2d(*pair, 3, padding=1) for pair in itertools.pairwise(widths)]
    for layer in layers:
        nn.init.kaiming_normal_(layer.weight)
    for parameter in layers[-1].parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*[part for layer in layers for part in (layer, nn.ReLU())][:-1])


class Pixels(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cnn = cnn(1)

    def forward(self, y: Tensor, operator: operators.Operator) -> Tensor:
        return operator.adjoint(y) + 0.1 * self.cnn(4 * operator.adjoint(y) - 2)


class ThroughTheLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cnn, self.layer = cnn(4), DTVpRestorer(6, sigma=SIGMA, learn_strength=True)

    def forward(self, y: Tensor, operator: operators.Operator) -> Tensor:
        return self.layer(y, operator=operator, maps=Maps.from_logits(self.cnn(4 * operator.adjoint(y) - 2)))


def scanner(kept: Tensor) -> operators.Operator:
    """The image is real, so each sample also gives the one opposite it."""
    kept = kept | kept.flip(0, 1).roll((1, 1), (0, 1))
    return operators.Linear(
        lambda x: kept * torch.fft.fft2(x, norm="ortho"),
        (1, *kept.shape),
        lambda y: torch.fft.ifft2(kept * y, norm="ortho").real,
    )


def scan(operator: operators.Operator, truth: Tensor) -> Tensor:
    y = operator(truth)
    return y + SIGMA * 2**0.5 * torch.randn_like(y)


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    side = 16 if args.quick else 64
    (training, unseen), distance = crops(args, side), torch.fft.fftfreq(side, 1 / side).abs()
    lines = ((torch.rand(side) < 0.12) | (distance < 4)).expand(side, side)
    points = torch.rand(side, side) < 1 / (1 + torch.hypot(distance[:, None], distance) / 12) ** 1.7
    trained_on, new = scanner(lines), scanner(points | (distance[:, None] + distance < 4))

    models = {"CNN, pixels": Pixels(), "CNN, maps": ThroughTheLayer()}
    for model in models.values():
        optimiser, start = torch.optim.Adam(model.parameters()), time.perf_counter()
        while (left := 1 - (time.perf_counter() - start) / (0.1 if args.quick else SECONDS)) > 0:
            optimiser.param_groups[0]["lr"], truth = 1e-3 * left, training[torch.randperm(32)[:4]]
            optimiser.zero_grad()
            (-metrics.psnr(model(scan(trained_on, truth), trained_on), truth).mean()).backward()
            optimiser.step()

    scans = [(scan(operator, unseen), operator) for operator in (trained_on, new)]
    with torch.no_grad():
        contenders = {"zero-filled": Pixels(), "the layer, untrained": ThroughTheLayer(), **models}
        images = {name: [model(*each) for each in scans] for name, model in contenders.items()}
    rows = [[name, *(metrics.psnr(each, unseen).mean().item() for each in pair)] for name, pair in images.items()]
    write_table(args.output / "example-mri.md", ["PSNR", "the pattern of training", "a new pattern"], rows)
    figure = new_figure(10, 2.4)
    for axes, (name, image) in zip(
        figure.subplots(1, 5), [*((name, pair[1]) for name, pair in images.items()), ("truth", unseen)], strict=True
    ):
        axes.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
    save(figure, args.output / "example-mri.png")


if __name__ == "__main__":
    main()
