"""The gradients of an edge, a corner and a circle, and the densities fitted to them (section 7.2)."""

import argparse
import math

import torch
from matplotlib.patches import Rectangle
from tqdm import tqdm

from torch_dtvp import fit_bggd

from ..support.common import new_figure, paper_parser, save, write_table
from .cases import drawing

# The centre of the 11 x 11 window, and the paper's (p, e1, theta, m).
PLACES = {
    "edge": ((40, 63), "0.07 / 1.60 / -177.82 / 2e-05"),
    "corner": ((63, 63), "0.07 / 1.08 / 72.49 / 3e-07"),
    "circle": ((110, 110), "0.08 / 1.44 / 49.28 / 2e-06"),
}


def run(args: argparse.Namespace) -> None:
    image = drawing("synthetic").double()
    gradients = torch.stack(torch.gradient(image)[::-1], dim=-1)
    axis = torch.linspace(-0.7, 0.7, 40 if args.quick else 160, dtype=torch.float64)
    figure, rows = new_figure(12, 8), []
    for panels, (name, ((row, column), printed)) in zip(figure.subplots(3, 4), tqdm(PLACES.items()), strict=True):
        samples = gradients[row - 5 : row + 6, column - 5 : column + 6].reshape(-1, 2)
        fit = fit_bggd(samples, (0.05, 5.0))
        rows.append([name, f"{fit.p:.2f} / {fit.e1:.2f} / {math.degrees(fit.theta):.1f} / {fit.m:.0e}", printed])
        density = fit.log_prob(torch.cartesian_prod(axis, axis).flip(1)).view(len(axis), -1)
        panels[0].imshow(image, cmap="gray")
        panels[0].add_patch(Rectangle((column - 5.5, row - 5.5), 11, 11, fill=False, color="red"))
        panels[1].scatter(*samples.T, s=6)
        panels[2].pcolormesh(axis, axis, density)
        panels[3].contour(axis, axis, density, 10, linestyles="solid")
        for panel, title in zip(panels, (name, "gradients", "fitted log density", "level curves"), strict=True):
            panel.set_title(title)
        for panel in panels[1:]:
            panel.set(xlim=(-0.7, 0.7), ylim=(0.7, -0.7), aspect="equal")
    save(figure, args.output / "neighbourhoods.png")
    write_table(args.output / "neighbourhoods.md", ["window", "p / e1 / theta / m", "as printed"], rows)


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
