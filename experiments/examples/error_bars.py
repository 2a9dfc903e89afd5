"""Plot the error bars of ``restore`` beside the true error, for a shaken picture, MRI and limited-angle CT."""

import torch
import torch.nn.functional as F
from skimage import data, transform

from torch_dtvp import kernels, operators, restore

from ..support import photographs, scans
from ..support.common import new_figure, parser_for, save


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    side, picture = 16 if args.quick else 192, photographs.grey(photographs.bundled("astronaut"))[:256, 96:352]
    picture = photographs.centre(picture, side)[None, None]
    phantom = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (side, side))).float()[None, None]
    cases = {
        "deblurred": (picture, operators.Blur(kernels.motion(9, 0.5))),
        "MRI, a third of the lines": (picture + 0j, scans.cartesian(side)),
        "CT over 120 degrees": (phantom, scans.projector(side, 40, 120)),
    }
    figure = new_figure(9, 8.4)
    for row, (name, (truth, operator)) in zip(figure.subplots(3, 3), cases.items(), strict=True):
        measured = operator(truth)
        image, std = restore(measured + 0.02 * torch.randn_like(measured), operator=operator, return_std=True)
        error = F.avg_pool2d((image - truth).abs().square(), 5, 1, 2, count_include_pad=False).sqrt()
        row[0].imshow(image[0, 0].abs(), cmap="gray", vmin=0, vmax=1)
        for axes, values in zip(row[1:], (std, error), strict=True):
            shown = axes.imshow(values[0, 0], cmap="magma", vmin=0, vmax=error.quantile(0.98))
        figure.colorbar(shown, ax=row[2])
        for axes, title in zip(row, (name, "its standard deviation", "the true error, in 5 x 5 windows"), strict=True):
            axes.set(title=title, xticks=[], yticks=[])
    save(figure, args.output / "example-error-bars.png")


if __name__ == "__main__":
    main()
