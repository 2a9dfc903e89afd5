"""The four maps and the ellipses of two drawings, from 3 x 3 windows (section 7.3)."""

import argparse

from tqdm import tqdm

from torch_dtvp import estimate_maps
from torch_dtvp.plot import plot_maps

from ..support.common import paper_parser, save
from .cases import drawing


def run(args: argparse.Namespace) -> None:
    for kind in tqdm(("synthetic", "geometric")):
        image = drawing(kind, 32 if args.quick else 128).double()
        save(plot_maps(estimate_maps(image, 3, p_range=(0.1, 5.0)), image), args.output / f"maps-{kind}.png")


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
