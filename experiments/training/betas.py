"""Learn the betas with which ``restore`` runs "ml" in few layers, and compare them with constant ones."""

import argparse
import itertools
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn
from torchvision.transforms.v2.functional import gaussian_blur
from tqdm import tqdm

from torch_dtvp import DTVpRestorer, metrics
from torch_dtvp._problem.presets import PRESETS

from ..support import photographs
from ..support.blurs import random_blur
from ..support.common import new_figure, parser_for, save, write_table
from .loop import process_group, train

FIDELITY = 20.0  # the weight on staying near the deep layer's result, which holds for pictures of other kinds too
BATCHES = 120  # so few parameters need no more
GRID = [0.35, 0.7, 1.4, 2.8], [1.0, 2.0, 4.0]
CAUTION = 0.1  # dB: to fall behind the deep layer costs more than to get ahead of it gains


class Crops:
    """Degraded crops, grey or colour, with either boundary."""

    def __init__(self, pictures: list[Tensor], side: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        count, channels = (1, 3) if seed % 4 == 3 else (2, 1)

        def crop() -> Tensor:
            picture = pictures[rng.integers(len(pictures))]
            top, left = (rng.integers(length - side) for length in picture.shape[1:])
            patch = picture[:, top : top + side, left : left + side].expand(3, -1, -1)
            return patch if channels == 3 else patch.mean(0, keepdim=True)

        self.truth, self.boundary = torch.stack([crop() for _ in range(count)]), ("unknown", "periodic")[seed % 3 == 2]
        self.kernel = torch.stack([self._blur(rng) for _ in range(count)])[:, None]
        self.observed, self.sigma = metrics.degrade(
            self.truth, self.kernel, rng.uniform(3, 30), seed=seed, boundary=self.boundary
        )
        if seed % 5 == 4:  # a kernel that is a little too large
            self.kernel = gaussian_blur(self.kernel, [5, 5], [0.6, 0.6])

    @staticmethod
    def _blur(rng: np.random.Generator) -> Tensor:
        """Mostly a true blur, since denoising converges at once."""
        return min((random_blur(rng, 15) for _ in range(2)), key=lambda kernel: float(kernel.max()))

    def restored(self, restorer: nn.Module) -> Tensor:
        return restorer(self.observed, self.kernel, self.sigma, boundary=self.boundary)

    def isnr(self, restorer: nn.Module) -> Tensor:
        return metrics.isnr(self.restored(restorer), self.truth, self.observed)


def plot(losses: list[float], model: DTVpRestorer, args: argparse.Namespace) -> None:
    figure = new_figure(9, 3)
    left, right = figure.subplots(1, 2)
    width = min(BATCHES, len(losses))  # a whole pass, or the curve would show which batches are hard
    left.plot(np.convolve(losses, np.ones(width) / width, "valid"))
    left.set(xlabel="step", ylabel="loss")
    for name in ("beta_t", "beta_r"):
        right.semilogy(range(1, args.layers + 1), getattr(model, name).detach(), "o-", label=name)
    right.set_xlabel("layer")
    right.legend()
    save(figure, args.output / "betas.png")


@torch.no_grad()
def compare(model: DTVpRestorer, args: argparse.Namespace) -> None:
    unseen = [photographs.bundled(name) for name in ("coins", "chelsea", "stereo_motorcycle", "immunohistochemistry")]
    batches = [Crops(unseen, 24 if args.quick else 96, 10**6 + seed) for seed in range(1 if args.quick else 12)]

    def score(restorer: DTVpRestorer) -> float:
        return float(torch.cat([batch.isnr(restorer) for batch in batches]).mean())

    pairs = list(itertools.product(*GRID))[: 2 if args.quick else None]
    constant = {(t, r): score(DTVpRestorer(args.layers, beta_t=t, beta_r=r)) for t, r in tqdm(pairs)}
    best = max(constant, key=constant.__getitem__)
    rows = [
        ["default betas", args.layers, score(DTVpRestorer(args.layers))],
        [f"best constant pair, {best}", args.layers, constant[best]],
        ["learned", args.layers, score(model)],
        ["default betas", PRESETS["ml"].iterations, score(DTVpRestorer())],
    ]
    write_table(args.output / "betas.md", ["betas", "layers", "ISNR"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--steps", type=int, default=480, help="a checkpoint in --output is resumed")
    parser.add_argument("--layers", type=int, default=14)
    args = parser.parse_args(arguments)
    args.output.mkdir(parents=True, exist_ok=True)
    pictures = list(photographs.load(args.images, photographs.TRAINING[:6]).values())
    model, deep = DTVpRestorer(args.layers), DTVpRestorer().requires_grad_(False)

    @cache
    def batch_and_target(seed: int) -> tuple[Crops, Tensor]:
        batch = Crops(pictures, 24 if args.quick else 144, seed)
        return batch, batch.restored(deep)

    def loss_at(model: nn.Module, seed: int) -> Tensor:
        batch, target = batch_and_target(seed % BATCHES)
        restored = batch.restored(model)
        behind = -metrics.isnr(restored, batch.truth, target)
        apart = 10 ** (-metrics.isnr(restored, target, batch.truth) / 10)
        return (CAUTION * nn.functional.softplus(behind / CAUTION) + FIDELITY * apart).mean()

    with process_group() as rank:
        optimiser = torch.optim.Adam(model.parameters(), 0.04)
        losses = train(model, [optimiser], loss_at, args.steps, args.output / "betas-checkpoint.pt")
    if rank == 0:
        torch.save(model.state_dict(), args.output / "betas.pt")
        print("schedule:", tuple((round(t, 3), round(r, 3)) for t, r in model.log_betas.exp().tolist()))
        plot(losses, model, args)
        compare(model, args)


if __name__ == "__main__":
    main()
