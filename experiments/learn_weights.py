"""Learn an unknown blur through the layer, from one sharp picture and its blurred copy."""

import torch
from tqdm import trange

from torch_dtvp import DTVpRestorer, kernels, metrics

from . import photographs
from .common import parser_for, write_table


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    picture = next(iter(photographs.load(args.images, ["camera"]).values()))
    truth, blur = photographs.centre(photographs.grey(picture), 24 if args.quick else 96), kernels.motion(7, 30)
    observed, sigma = metrics.degrade(truth, blur, 30)

    guess = kernels.gaussian(1.5, len(blur))
    layer = DTVpRestorer(8, boundary="periodic", kernel=guess, learn_kernel=True, sigma=sigma, detach_maps=True)
    assert layer.kernel is not None
    optimiser = torch.optim.Adam([layer.kernel], 3e-3)
    rows = []
    for step in trange(3 if args.quick else 100):
        optimiser.zero_grad()
        gain = metrics.isnr(layer(observed), truth, observed)
        rows.append([step, gain.item(), ((layer.kernel / layer.kernel.sum() - blur).norm() / blur.norm()).item()])
        (-gain).backward()
        optimiser.step()
        layer.kernel.data.clamp_(min=0)
    write_table(args.output / "kernel.md", ["step", "ISNR", "relative error of the kernel"], [rows[0], rows[-1]])


if __name__ == "__main__":
    main()
