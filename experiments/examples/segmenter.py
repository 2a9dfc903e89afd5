"""The layer on feature maps: a tiny segmenter for noisy shapes, with it or with two more convolutions."""

import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_dtvp import DTVpRestorer

from ..support.common import parser_for, write_table

WIDTH, CLASSES, SIDE, NOISE = 8, 3, 48, 0.8


def scenes(count: int) -> tuple[Tensor, Tensor]:
    """Noisy grey pictures of blobs, and the class of each pixel."""
    labels = F.interpolate(torch.randn(count, CLASSES, 4, 4), SIDE, mode="bicubic").argmax(1)
    return labels[:, None] / (CLASSES - 1) + NOISE * torch.randn(count, 1, SIDE, SIDE), labels


def convolution(inputs: int = WIDTH) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, WIDTH, 3, padding=1), nn.ReLU())


MIDDLES: dict[str, Callable[[], nn.Module]] = {
    "nothing": nn.Identity,
    "two convolutions": lambda: nn.Sequential(convolution(), convolution()),
    "the layer": lambda: DTVpRestorer(4, sigma=0.5, learn_sigma=True),
}


def trained(middle: nn.Module, steps: int) -> tuple[float, float]:
    """The accuracy on new pictures in per cent, and the milliseconds of a step."""
    model = nn.Sequential(convolution(1), middle, nn.Conv2d(WIDTH, CLASSES, 1))
    optimiser = torch.optim.Adam(model.parameters())
    schedule, start = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.03, steps), time.process_time()
    for _ in range(steps):
        images, labels = scenes(4)
        optimiser.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimiser.step()
        schedule.step()
    seconds = (time.process_time() - start) / steps
    torch.manual_seed(1)
    images, labels = scenes(64)
    with torch.no_grad():
        return 100 * float((model(images).argmax(1) == labels).float().mean()), 1000 * seconds


def main(arguments: list[str] | None = None) -> None:
    args, rows = parser_for(__doc__).parse_args(arguments), []
    for name, make in MIDDLES.items():
        torch.manual_seed(0)
        middle = make()
        count = sum(each.numel() for each in middle.parameters())
        rows.append([name, count, *trained(middle, 2 if args.quick else 300)])
    write_table(args.output / "segmenter.md", ["in the middle", "its parameters", "accuracy", "ms a step"], rows, 1)


if __name__ == "__main__":
    main()
