"""Train the weights of method="learned" from scratch, or fine-tune them on a folder."""

import argparse
import math
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import save_file
from torch import Tensor, nn
from torchvision.transforms.v2 import functional as transforms

from torch_dtvp import DTVpRestorer
from torch_dtvp._front.pipeline import Shared, execute
from torch_dtvp._front.presets import PRESETS
from torch_dtvp._front.units import measure_units
from torch_dtvp._ground import operators as ops
from torch_dtvp._solver.grid import Grid
from torch_dtvp._solver.pilot import sure_smoothing
from torch_dtvp._solver.strength import Calibration

from . import blurs, photographs, protocol, scenes
from .training import process_group, train

STEPS, SCENES = 12_000, 700
PHOTOGRAPH_SHARE = 0.55
# Hubble's field and the retina are large and monotonous.
SAMPLING = {
    "hubble_deep_field": 0.3,
    "retina": 0.2,
    "brick": 0.5,
    "grass": 0.4,
    "astronaut": 2.5,
    "camera": 2.0,
    "coffee": 1.5,
}


class Batch(NamedTuple):
    truth: Tensor
    observed: Tensor
    kernel: Tensor
    sigma: Tensor
    boundary: str


class Patches:
    """Random degraded patches of rescaled, turned and flipped pictures."""

    def __init__(self, pictures: dict[str, Tensor], scene_count: int) -> None:
        rng = np.random.default_rng(0)
        self.views = [
            [self._view(picture, rng) for _ in range(min(24, 1 + scene_count))] for picture in pictures.values()
        ]
        self.odds = np.array([SAMPLING.get(name, 1.0) for name in pictures])
        self.scenes = scenes.generate(scene_count, list(pictures.values()), seed=1)

    @staticmethod
    def _view(picture: Tensor, rng: np.random.Generator) -> Tensor:
        scale = min(1.0, rng.uniform(0.35, 1.1)) * min(1, 600 / min(picture.shape[1:]))
        if rng.random() < 0.4:
            turned = transforms.rotate(picture, rng.uniform(0, 90), transforms.InterpolationMode.BILINEAR)
            picture, scale = photographs.centre(turned, int(min(picture.shape[1:]) * 0.7)), min(scale, 0.75)
        size = [max(100, round(length * scale)) for length in picture.shape[1:]]
        return transforms.resize(picture, size, transforms.InterpolationMode.BICUBIC).expand(3, -1, -1)

    def _patch(self, rng: np.random.Generator, side: int, colour: bool) -> Tensor:
        from_photograph = rng.random() < PHOTOGRAPH_SHARE or not self.scenes
        pool = (
            self.views[rng.choice(len(self.views), p=self.odds / self.odds.sum())] if from_photograph else self.scenes
        )
        picture = pool[rng.integers(len(pool))]
        top, left = (rng.integers(length - side + 1) for length in picture.shape[1:])
        patch = picture[rng.permutation(3).tolist(), top : top + side, left : left + side].rot90(
            int(rng.integers(4)), (1, 2)
        )
        patch = patch.flip(2) if rng.random() < 0.5 else patch
        if not colour:
            patch = (patch * torch.from_numpy(rng.dirichlet([1, 1, 1])).float()[:, None, None]).sum(0, keepdim=True)
        return patch * rng.uniform(0.6, 1.3) * rng.choice([1, 1, 1, -1])

    def batch(self, seed: int) -> Batch:
        rng = np.random.default_rng(seed)
        colour, periodic = rng.random() < 0.12, rng.random() < 0.8
        size = int(rng.choice([17, 23, 31]))
        # Either way the solver's grid comes to about 64 x 64.
        side, margin = (64, 0) if periodic else (48 + size - 1, size // 2)
        count = (2 if colour else 6) if periodic else (2 if colour else 4)
        truth = torch.stack([self._patch(rng, side, colour) for _ in range(count)])
        kernel = torch.stack([blurs.random_blur(rng, size) for _ in range(count)])[:, None]
        sigma = torch.tensor([self._noise_level(rng, each.max().item() < 1) for each in kernel]).view(-1, 1, 1, 1)
        noise = torch.from_numpy(rng.standard_normal(truth.shape, dtype=np.float32))
        inner = ..., slice(margin, side - margin), slice(margin, side - margin)
        observed = (ops.convolve(truth, kernel) + sigma * noise)[inner]
        return Batch(truth[inner], observed, kernel, sigma, "periodic" if periodic else "unknown")

    @staticmethod
    def _noise_level(rng: np.random.Generator, blurred: bool) -> float:
        low, high = (0.35, 65) if rng.random() < 0.35 else (2.5, 20) if blurred else (12, 50)
        return math.exp(rng.uniform(math.log(low), math.log(high))) / 255


class Trainee(nn.Module):
    """The restorer, with a pilot's weight that is not fitted to the patch alone.

    In a whole image that weight says little about any one patch, and the network must not rely on it.
    """

    def __init__(self, restorer: DTVpRestorer, bfloat16: bool) -> None:
        super().__init__()
        self.restorer, self.autocast = restorer, bfloat16

    def _network(self, scene: Any) -> Any:
        assert self.restorer.network is not None
        with torch.autocast("cpu", enabled=self.autocast):
            return self.restorer.network(scene)

    def forward(self, batch: Batch, seed: int) -> Tensor:
        inputs = self.restorer._check(batch.observed, batch.kernel, batch.sigma, None, None, values=False)
        job = self.restorer._job(inputs, None, batch.boundary)._replace(network=self._network)
        units = measure_units(inputs, None, job.settings)
        shared = Shared(units, Calibration(_loose_smoothings(batch, seed), []))
        return execute(inputs, job, shared).image


def _loose_smoothings(batch: Batch, seed: int) -> Tensor:
    channels, shape = batch.truth.shape[1], (batch.truth.shape[2], batch.truth.shape[3])
    grid = Grid(shape, colour=channels == 3)
    power = ops.squared_magnitude(ops.transfer_function(batch.kernel, shape))
    periodogram = power * ops.squared_magnitude(grid.analyse(batch.truth / batch.sigma)) + 1
    own = sure_smoothing(periodogram, power, ops.laplacian_symbol(shape, power), grid).log()
    typical_gradient = torch.tensor([0.1, 0.015, 0.01] if channels == 3 else [0.06]).view(1, -1, 1, 1)
    generator = torch.Generator().manual_seed(seed)
    mixed = torch.lerp(
        own, 2 * (batch.sigma / typical_gradient).log(), 0.6 * torch.rand(own.shape, generator=generator)
    )
    return (mixed + 0.4 * torch.randn(own.shape, generator=generator)).exp().view(-1, 1, 1, 1)


class ConvMuon(torch.optim.Muon):
    """Muon, which takes only matrices, on convolution weights seen as matrices."""

    def __init__(self, weights: list[nn.Parameter], lr: float) -> None:
        self.pairs = [(weight, self._matrix(weight.detach())) for weight in weights]
        super().__init__([matrix for _, matrix in self.pairs], lr, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")

    @staticmethod
    def _matrix(weight: Tensor) -> Tensor:
        return weight.permute(0, 2, 3, 1).view(len(weight), -1)  # a view, because they are channels-last

    def step(self, closure: Any = None) -> Any:
        for weight, matrix in self.pairs:
            assert weight.grad is not None
            matrix.grad = self._matrix(weight.grad.contiguous(memory_format=torch.channels_last))
        return super().step(closure)


def reset(restorer: DTVpRestorer) -> None:
    """Random weights whose maps start out close to the pilot's regulariser."""
    torch.manual_seed(0)
    preset = PRESETS["learned"]
    with torch.no_grad():
        restorer.log_betas.copy_(torch.tensor([preset.beta_t, preset.beta_r]).log())
        for name, module in restorer.named_modules():
            if isinstance(module, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
                module.reset_parameters()
                if any(part in name for part in ("tails", "controls", "guide")):
                    for parameter in module.parameters():
                        parameter.mul_(0.1)


@torch.no_grad()
def validate(restorer: DTVpRestorer) -> dict[str, float]:
    """Mean ISNR on the photographs kept back for comparing runs."""
    pictures = [photographs.centre(photographs.grey(photographs.bundled(name)), 128) for name in photographs.VALIDATION]

    def gain(problem: protocol.Problem) -> float:
        inputs = restorer._check(problem.observed, problem.kernel, problem.sigma, None, None, values=True)
        return problem.isnr(restorer._execute(inputs, None, False, problem.boundary).image[0, 0])

    batches = {case: protocol.problems(pictures, case) for case in protocol.CASES}
    return {case: round(mean(gain(each) for each in batch), 2) for case, batch in batches.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, help="fine-tune the shipped weights on this folder")
    parser.add_argument("--output", type=Path, default=Path("results/learned"), help="a run found here is resumed")
    parser.add_argument("--steps", type=int, help=f"default: {STEPS}, or 2000 to fine-tune")
    parser.add_argument("--scenes", type=int, help=f"generated scenes (default: {SCENES}, or none to fine-tune)")
    parser.add_argument("--bfloat16", action="store_true", help="faster on processors that have it")
    parser.add_argument("--compile", action="store_true")
    args = parser.parse_args(arguments)
    scratch = args.images is None
    args.output.mkdir(parents=True, exist_ok=True)

    restorer = DTVpRestorer(method="learned", compile=args.compile)
    if scratch:
        reset(restorer)
    scene_count = SCENES * scratch if args.scenes is None else args.scenes
    patches = Patches(photographs.load(args.images, photographs.TRAINING), scene_count)
    rate = 2e-3 if scratch else 2e-4
    parameters = dict(restorer.named_parameters())
    hidden = [parameters.pop(name) for name in list(parameters) if parameters[name].dim() == 4 and "tails" not in name]
    optimisers = [
        ConvMuon(hidden, rate),
        torch.optim.Adam(parameters.values(), rate / 2, betas=(0.9, 0.99), fused=True),
    ]

    def loss_at(model: nn.Module, seed: int) -> Tensor:
        """Minus the improvement in dB, over ten; the floor keeps flat patches from dominating."""
        batch = patches.batch(seed)
        floor = 0.02 * batch.sigma.flatten().square()
        before, after = (
            F.mse_loss(image, batch.truth, reduction="none").mean((1, 2, 3)) + floor
            for image in (batch.observed, model(batch, seed))
        )
        return (after / before).log10().mean()

    with process_group() as rank:
        steps = args.steps or (STEPS if scratch else 2000)
        train(Trainee(restorer, args.bfloat16), optimisers, loss_at, steps, args.output / "checkpoint.pt")
        if rank == 0:
            state = {name: value.contiguous() for name, value in restorer.state_dict().items()}
            save_file(state, args.output / "learned.safetensors")
            print("validation:", validate(restorer))


if __name__ == "__main__":
    main()
