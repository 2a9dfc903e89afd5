"""Train a small CNN through the layer: it turns plain TV into TV with a weight for each pixel."""

import torch
from torch import Tensor, nn
from torchvision.transforms import v2
from tqdm import trange

from torch_dtvp import DTVpRestorer, Maps, kernels, metrics

from ..support import photographs
from ..support.common import parser_for, write_table


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    pictures = [photographs.grey(image) for image in photographs.load(args.images, ["camera", "coffee"]).values()]
    unseen = photographs.centre(photographs.bundled("coins"), 24 if args.quick else 192)[None]
    kernel, crop = kernels.motion(7, 30), v2.RandomCrop(48)

    layer = DTVpRestorer(8, boundary="periodic", kernel=kernel)
    pilot = DTVpRestorer(0, boundary="periodic", kernel=kernel)
    cnn = nn.Sequential(nn.Conv2d(2, 12, 3, padding=1), nn.ReLU(), nn.Conv2d(12, 1, 5, padding=2))

    def gain(truth: Tensor, seed: int) -> Tensor:
        observed, sigma = metrics.degrade(truth, kernel, 20, seed=seed)
        edges = torch.cat(torch.gradient(pilot(observed, sigma=sigma), dim=(2, 3)), dim=1) / observed.std()
        maps = Maps.from_ellipse(p=1.0, e1=1.0, theta=0.0, weight=cnn(edges).exp())
        return metrics.isnr(layer(observed, sigma=sigma, maps=maps), truth, observed).mean()

    before = gain(unseen, 0).item()
    optimiser = torch.optim.Adam([*cnn.parameters(), *layer.parameters()], 1e-2)
    for step in trange(2 if args.quick else 150):
        optimiser.zero_grad()
        (-gain(torch.stack([crop(picture) for picture in pictures * 2])[:, None], step)).backward()
        optimiser.step()
    write_table(args.output / "cnn.md", ["ISNR on coins, before", "after"], [[before, gain(unseen, 0).item()]])


if __name__ == "__main__":
    main()
