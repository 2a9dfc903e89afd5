"""The cost of a training step beside ResNet-18's, and of the default call, on any device."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models import resnet18

from torch_dtvp import DTVpRestorer, kernels, restore

from ..support.common import write_table
from .memory import LiveBytes

LAYERS: dict[str, dict[str, Any]] = {
    '"ml", ten layers': {"iterations": 10},
    '"ml", forty': {},
    '"learned"': {"method": "learned"},
}
KERNEL, SIGMA = kernels.gaussian(1.5), 0.02


def pictures(count: int, channels: int, side: int, device: str) -> Tensor:
    """Blurred and noisy patches of flat colour."""
    scene = F.interpolate(torch.rand(count * channels, 1, 12, 12), side + len(KERNEL) - 1)
    blurred = F.conv2d(scene, KERNEL[None, None]).view(count, channels, side, side)
    return (blurred + SIGMA * torch.randn_like(blurred)).to(device)


def seconds(work: Callable[[], object], device: str, repeats: int) -> float:
    """The least of several calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def step(model: nn.Module, images: Tensor) -> None:
    model(images).square().mean().backward()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--batch", type=int, help="default: 2 on a CPU, and else 32")
    parser.add_argument("--output", type=Path, default=Path("results"), help="results of an earlier run are replaced")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    args = parser.parse_args(arguments)
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    timed = partial(seconds, device=args.device, repeats=1 if args.quick else 4)
    images = pictures(args.batch or (2 if args.device == "cpu" else 32), 3, 33 if args.quick else 224, args.device)
    unit, rows = timed(partial(step, resnet18().to(args.device), images)), []
    images.requires_grad_()  # as behind a network
    for name, options in list(LAYERS.items())[: 1 if args.quick else None]:
        plain, compiled = (
            partial(step, DTVpRestorer(kernel=KERNEL, sigma=SIGMA, compile=choice, **options).to(args.device), images)
            for choice in (False, True)
        )
        with LiveBytes() as counter:
            plain()
        rows.append(
            [name, timed(plain) / unit, timed(compiled) / unit, counter.peak / len(images) / 1e6, counter.count]
        )
    header = ["", "plain, in steps of ResNet-18", "compiled", "peak MB a picture, plain", "operations, plain"]
    write_table(args.output / "layer.md", header, rows, digits=1)

    grey = pictures(1, 1, 48 if args.quick else 512, args.device)
    calls = [timed(partial(restore, grey, KERNEL, compile=choice)) for choice in (False, True)]
    header = ["seconds", "a step of ResNet-18", "restore, plain", "restore, compiled"]
    write_table(args.output / "call.md", header, [[args.device, unit, *calls]], digits=3)


if __name__ == "__main__":
    main()
