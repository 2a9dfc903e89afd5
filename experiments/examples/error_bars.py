"""Plot the error bars of ``restore`` beside the true error, for a shaken picture and for undersampled MRI."""

import torch
import torch.nn.functional as F

from torch_dtvp import kernels, operators, restore

from ..support import photographs
from ..support.common import new_figure, parser_for, save
from .betas import scanner, simulated


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    picture = photographs.grey(photographs.bundled("astronaut"))[:256, 96:352]
    truth = photographs.centre(picture, 16 if args.quick else 256)[None, None]
    kernel, scan = kernels.motion(9, 0.5), simulated(truth[0])
    shaken = operators.Blur(kernel)(truth) + 0.02 * torch.randn_like(truth)
    results = {
        "deblurred": restore(shaken, kernel, return_std=True),
        "MRI": restore(
            scan.sampled * scan.kspace, operator=scanner(scan.coils, scan.sampled), method="ml", return_std=True
        ),
    }
    figure = new_figure(9, 5.8)
    for row, (name, (image, std)) in zip(figure.subplots(2, 3), results.items(), strict=True):
        error = F.avg_pool2d((image - truth).abs().square(), 5, 1, 2, count_include_pad=False).sqrt()
        row[0].imshow(image[0, 0].abs(), cmap="gray", vmin=0, vmax=1)
        for axes, values in zip(row[1:], (std, error), strict=True):
            shown = axes.imshow(values[0, 0], cmap="magma", vmin=0, vmax=error.quantile(0.995))
        figure.colorbar(shown, ax=row[2])
        for axes, title in zip(row, (name, "its standard deviation", "the true error, in 5 x 5 windows"), strict=True):
            axes.set(title=title, xticks=[], yticks=[])
    save(figure, args.output / "example-error-bars.png")


if __name__ == "__main__":
    main()
