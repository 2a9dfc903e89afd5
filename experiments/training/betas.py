"""Learn the betas of ten layers, and compare them with the best constant pair on other photographs."""

import argparse
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torchvision.transforms import v2
from tqdm import tqdm

from torch_dtvp import DTVpRestorer, Maps, metrics

from ..support import photographs
from ..support.blurs import random_blur
from ..support.common import new_figure, parser_for, save, write_table
from .loop import process_group, train

DEPTH = 10
BATCHES = 40  # twenty parameters need few, and the maps cost more than the layers
GRID = [0.18, 0.35, 0.7, 1.4, 2.8], [0.5, 1.0, 2.0, 4.0, 8.0]


class Batch(NamedTuple):
    truth: Tensor
    observed: Tensor
    kernel: Tensor
    sigma: Tensor
    maps: Maps

    def isnr(self, restorer: nn.Module) -> Tensor:
        return metrics.isnr(
            restorer(self.observed, self.kernel, self.sigma, self.maps), self.truth, self.observed
        ).mean()


def draw(pictures: list[Tensor], count: int, side: int, seed: int) -> Batch:
    """Degraded crops, with the maps that the default method ends with."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    augment = v2.Compose(
        [
            v2.Grayscale(),
            v2.RandomResizedCrop(side, scale=(0.06, 0.3)),
            v2.RandomHorizontalFlip(),
            v2.RandomVerticalFlip(),
        ]
    )
    truth = torch.stack([augment(pictures[index]) for index in rng.integers(len(pictures), size=count)])
    kernel = torch.stack([random_blur(rng, 15) for _ in range(count)])[:, None]
    observed, sigma = metrics.degrade(truth, kernel, rng.uniform(10, 30), seed=seed)
    maps = DTVpRestorer(boundary="periodic").solve(observed, kernel, sigma, max_iterations=1).maps
    return Batch(truth, observed, kernel, sigma, maps)


def plot(losses: list[float], model: DTVpRestorer, args: argparse.Namespace) -> None:
    figure = new_figure(9, 3)
    left, right = figure.subplots(1, 2)
    width = min(BATCHES, len(losses))  # a whole pass, or the curve would show which batches are hard
    left.plot(np.convolve(losses, np.ones(width) / width, "valid"))
    left.set(xlabel="step", ylabel="dB behind 40 layers")
    for name in ("beta_t", "beta_r"):
        right.semilogy(range(1, DEPTH + 1), getattr(model, name).detach(), "o-", label=name)
    right.set_xlabel("layer")
    right.legend()
    save(figure, args.output / "betas.png")


@torch.no_grad()
def compare(model: DTVpRestorer, args: argparse.Namespace) -> None:
    unseen = [photographs.bundled(name) for name in ("coins", "chelsea", "stereo_motorcycle", "immunohistochemistry")]
    batches = [draw(unseen, 4, 24 if args.quick else 96, 10**6 + seed) for seed in range(1 if args.quick else 6)]

    def score(restorer: DTVpRestorer) -> float:
        return float(np.mean([batch.isnr(restorer) for batch in batches]))

    pairs = list(itertools.product(*GRID))[: 2 if args.quick else None]
    constant = {(t, r): score(DTVpRestorer(DEPTH, boundary="periodic", beta_t=t, beta_r=r)) for t, r in tqdm(pairs)}
    best = max(constant, key=constant.__getitem__)
    rows = [
        ["default betas", DEPTH, score(DTVpRestorer(DEPTH, boundary="periodic"))],
        [f"best constant pair, {best}", DEPTH, constant[best]],
        ["learned", DEPTH, score(model)],
        ["default betas", 40, score(DTVpRestorer(40, boundary="periodic"))],
    ]
    write_table(args.output / "betas.md", ["betas", "layers", "ISNR"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--steps", type=int, default=200, help="a checkpoint in --output is resumed")
    args = parser.parse_args(arguments)
    args.output.mkdir(parents=True, exist_ok=True)
    pictures = list(photographs.load(args.images, photographs.TRAINING[:6]).values())
    model, reference = DTVpRestorer(DEPTH, boundary="periodic"), DTVpRestorer(40, boundary="periodic")
    reference.requires_grad_(False)
    cache: dict[int, tuple[Batch, Tensor]] = {}

    def loss_at(model: nn.Module, seed: int) -> Tensor:
        seed %= BATCHES
        if seed not in cache:
            batch = draw(pictures, 4, 24 if args.quick else 64, seed)
            cache[seed] = batch, batch.isnr(reference)
        batch, target = cache[seed]
        return target - batch.isnr(model)

    with process_group() as rank:
        optimiser = torch.optim.Adam(model.parameters(), 0.05)
        losses = train(model, [optimiser], loss_at, args.steps, args.output / "betas-checkpoint.pt")
    if rank == 0:
        torch.save(model.state_dict(), args.output / "betas.pt")
        plot(losses, model, args)
        compare(model, args)


if __name__ == "__main__":
    main()
