"""dtvp demo"""

import argparse
import itertools
import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from .. import metrics
from .._layer.restorer import DTVpRestorer
from .._maps.maps import to_fields
from .._pipeline.restore import restore
from ..plot import _draw_image, _draw_maps
from .figures import check_figure_path, save_figure
from .kernel_argument import load_kernel
from .maps_command import solve_for_maps
from .request import printed_warnings, read_named

LARGEST_SIDE = 768


def textured_scene(size: int = 256) -> Tensor:
    """Rings, curved stripes and a weave on a shaded ground, (1, size, size) in [0, 1]."""
    y, x = torch.meshgrid(torch.linspace(0, 1, 2 * size), torch.linspace(0, 1, 2 * size), indexing="ij")
    radius = torch.hypot(x - 0.3, y - 0.3)
    layers = [
        (radius < 0.24, 0.5 + 0.35 * torch.cos(150 * radius)),
        (
            y > 0.68 + 0.06 * torch.sin(7 * x),
            0.55 + 0.3 * torch.sin(130 * (x + 0.6 * y) + 6 * torch.sin(9 * y)),
        ),
        (
            (x - 0.77).abs() + (y - 0.25).abs() < 0.19,
            0.5 + 0.35 * torch.sin(40 * math.pi * x) * torch.sin(20 * math.pi * y),
        ),
        (((x - 0.7).abs() < 0.17) & ((y - 0.53).abs() < 0.04), torch.full_like(x, 0.95)),
    ]
    scene = 0.15 + 0.3 * x
    for inside, texture in layers:
        scene = torch.where(inside, texture, scene)
    return torch.nn.functional.avg_pool2d(scene[None], 2)


def scattered_shapes(size: int = 256) -> Tensor:
    """Overlapping disks of many sizes. Unlike stripes, their edges show a blur in every direction."""
    y, x = torch.meshgrid(torch.linspace(0, 1, 2 * size), torch.linspace(0, 1, 2 * size), indexing="ij")
    scene = torch.full_like(x, 0.5)
    for index, (row, column, grey) in enumerate(torch.rand(150, 3, generator=torch.Generator().manual_seed(0))):
        scene = torch.where(torch.hypot(y - row, x - column) < 0.3 / (1 + index) ** 0.55, 0.1 + 0.8 * grey, scene)
    return torch.nn.functional.avg_pool2d(scene[None], 2)


def _truth(path: Path | None, blind: bool) -> Tensor:
    if path is None:
        return scattered_shapes() if blind else textured_scene()
    image = torch.from_numpy(np.ma.getdata(read_named("IMAGE", path).image())).float()
    top, left = (max(0, (length - LARGEST_SIDE) // 2) for length in image.shape[1:])
    image = image[:, top : top + LARGEST_SIDE, left : left + LARGEST_SIDE]
    if image.max() == image.min():
        raise ValueError(f"{path} is one flat colour: pass a picture with something in it")
    return (image - image.min()) / (image.max() - image.min())


def _free_name() -> Path:
    names = (Path("dtvp-demo.png" if number == 1 else f"dtvp-demo-{number}.png") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def run(args: argparse.Namespace) -> int:
    output = args.output or (Path("dtvp-demo.png") if args.overwrite else _free_name())
    check_figure_path(output, args.overwrite)
    with printed_warnings():
        truth = _truth(args.image, args.blind)
        kernel = load_kernel(args.kernel or ("motion:11,30" if args.blind else "gaussian:1.5"))[0]
        observed, sigma = metrics.degrade(truth, kernel, args.bsnr, boundary="unknown")
        told = restore(observed, kernel, sigma, method=args.method)
        if args.blind:
            results = {
                "observed": observed,
                "blind": restore(observed, "auto", method=args.method),
                "true kernel": told,
            }
        else:
            tv = restore(observed, kernel, sigma, method="tv")
            results = {"observed": observed, "TV": tv, f"DTVp ({args.method})": told}
        maps = solve_for_maps(DTVpRestorer(method=args.method), observed, kernel, sigma).maps

    figure = Figure(figsize=(13, 12), layout="constrained")
    axes = list(figure.subplots(3, 3).flat)
    _draw_image(axes[0], truth, "original", (0, 1))
    print(f"{'':16}{'PSNR':>7}{'ISNR':>7}{'SSIM':>7}")
    for panel, (name, image) in zip(axes[1:4], results.items(), strict=True):
        psnr = metrics.psnr(image, truth)
        print(f"{name:16}{psnr:7.2f}{metrics.isnr(image, truth, observed):7.2f}{metrics.ssim(image, truth):7.3f}")
        _draw_image(panel, image, f"{name}, {psnr:.1f} dB", (0, 1))
    _draw_maps(axes[4:], to_fields(maps).each(lambda field: field[:, :1]), image)
    save_figure(figure, output, args.overwrite)
    print(f"wrote {output}")
    return 0
