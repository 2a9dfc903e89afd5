"""Tables 1 to 4: ISNR and SSIM of five methods beside the printed figures, with zoomed crops."""

import argparse
from pathlib import Path

from torch import Tensor
from tqdm import tqdm

from torch_dtvp import metrics

from ..support import photographs
from ..support.common import new_figure, paper_parser, save, write_table
from .cases import BSNRS, barbara_stand_in, degraded

METHODS = "tv", "tvp", "tvp-sv", "paper", "ml"
# ISNR and SSIM as printed, for each BSNR, in the order of the first four methods.
PRINTED = {
    "barbara": [
        ["2.46 / 0.80", "3.14 / 0.83", "3.23 / 0.83", "3.61 / 0.85"],
        ["1.74 / 0.74", "1.99 / 0.75", "2.14 / 0.77", "2.79 / 0.80"],
        ["1.59 / 0.65", "2.02 / 0.68", "2.13 / 0.69", "2.90 / 0.74"],
    ],
    "gravel": [
        ["2.07 / 0.78", "2.43 / 0.79", "2.53 / 0.80", "2.78 / 0.81"],
        ["1.83 / 0.76", "2.06 / 0.77", "2.26 / 0.78", "2.56 / 0.79"],
        ["0.94 / 0.70", "1.55 / 0.72", "1.86 / 0.74", "2.45 / 0.76"],
    ],
}


def compare(name: str, truth: Tensor, window: int, args: argparse.Namespace) -> None:
    rows = []
    for index, bsnr in enumerate(tqdm(BSNRS[:1] if args.quick else BSNRS, desc=name)):
        case = degraded(truth, bsnr, args)
        results = {m: case.restored(m, window=window if m in ("paper", "tvp-sv") else None) for m in METHODS}
        rows.append([bsnr, *(f"{case.isnr(u):.2f} / {metrics.ssim(u, case.truth):.3f}" for u in results.values())])
        if name in PRINTED:
            rows.append([f"{bsnr}, printed", *PRINTED[name][index], ""])
    write_table(args.output / f"table-{name}.md", ["BSNR", *METHODS], rows)

    crops = {"original": case.truth, f"observed, BSNR {bsnr}": case.observed, **results}
    figure = new_figure(14, 2.3)
    for panel, (title, image) in zip(figure.subplots(1, len(crops)), crops.items(), strict=True):
        panel.imshow(photographs.centre(image, 110), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title)
        panel.set_axis_off()
    save(figure, args.output / f"crops-{name}.png")


def run(args: argparse.Namespace) -> None:
    if args.barbara:
        compare("barbara", barbara_stand_in(args.barbara), 7, args)
    else:
        print("Tables 1 and 2 are left out: give Barbara with --barbara.")
    for name, picture in photographs.load(args.images, ["gravel"]).items():
        compare(Path(name).stem, photographs.centre(photographs.grey(picture), 500), 3, args)


if __name__ == "__main__":
    run(paper_parser(__doc__).parse_args())
