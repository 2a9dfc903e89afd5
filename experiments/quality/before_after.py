"""The pictures of the README and the guides: a shaken photograph, a faint micrograph, and a picture with defects."""

import argparse

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torch_dtvp import estimate_kernel, kernels, restore

from ..support import photographs
from ..support.blurs import shake
from ..support.common import new_figure, parser_for, save
from ..support.protocol import blur, noisy, without_wrap


def draw(panels: dict[str, Tensor], name: str, args: argparse.Namespace) -> None:
    widths = [1 / 3 if title == "its kernel" else 1 for title in panels]
    figure = new_figure(4.4 * sum(widths), 4.7)
    for axes, (title, image) in zip(figure.subplots(1, len(panels), width_ratios=widths), panels.items(), strict=True):
        axes.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0), interpolation="none")
        axes.set_title(title)
        axes.set_axis_off()
    save(figure, args.output / name)


def shaken(picture: Tensor, args: argparse.Namespace) -> None:
    observed = without_wrap(noisy(picture, shake(np.random.default_rng(4), 9 if args.quick else 23), 0.005)).observed
    kernel, restored = estimate_kernel(observed), restore(observed, "auto", method="learned")
    panels = {"shaken": observed, "restored, with nothing given": restored, "its kernel": kernel[None] / kernel.max()}
    draw(panels, "before-after.png", args)


def faint(picture: Tensor, args: argparse.Namespace) -> None:
    psf, peak = kernels.gaussian(1.5), 60
    counts = torch.poisson(peak * blur(picture, psf), torch.Generator().manual_seed(0))
    restored = restore(counts, psf, noise="poisson", boundary="periodic")
    draw({"photon counts": counts / peak, "restored": restored / peak}, "photons.png", args)


def spoilt(picture: Tensor, args: argparse.Namespace) -> None:
    problem = without_wrap(noisy(picture, kernels.gaussian(1.5), 0.01))
    observed, caption = problem.observed.clone(), Image.new("L", (problem.truth.shape[2], problem.truth.shape[1]))
    ImageDraw.Draw(caption).text((15, caption.height - 55), "07:45", 255, ImageFont.load_default(26))
    observed[:, torch.rand(observed.shape[1:], generator=torch.Generator().manual_seed(0)) < 0.001] = 1
    observed[:, :14] = observed[:, -14:] = 0
    observed = observed.lerp(torch.ones(()), torch.from_numpy(np.array(caption)) / 255)
    panels = {f"find_defects={flag}": restore(observed, problem.kernel, find_defects=flag) for flag in (False, True)}
    draw({"bars, a caption and hot pixels": observed} | panels, "defects.png", args)


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    side = 72 if args.quick else 300
    picture = next(iter(photographs.load(args.images, ["chelsea"]).values()))
    shaken(photographs.centre(picture, side), args)
    spoilt(photographs.centre(photographs.bundled("chelsea"), min(side, 260)), args)
    faint(1 - photographs.centre(photographs.bundled("immunohistochemistry")[2:], min(side, 260)), args)


if __name__ == "__main__":
    main()
