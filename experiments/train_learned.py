"""Train the weights of method="learned" from scratch, or fine-tune them on a folder."""

import argparse
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from torch_dtvp import DTVpRestorer
from torch_dtvp._front.pipeline import Shared, execute
from torch_dtvp._front.presets import PRESETS
from torch_dtvp._front.units import measure_units
from torch_dtvp._ground import operators as ops
from torch_dtvp._solver.grid import Grid
from torch_dtvp._solver.pilot import sure_smoothing
from torch_dtvp._solver.strength import Calibration

from . import photographs, protocol
from .patches import Batch, Patches
from .training import process_group, train

STEPS, POLISH_STEPS, SCENES = 10_000, 2000, 700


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


def optimisers_for(restorer: DTVpRestorer, rate: float) -> list[torch.optim.Optimizer]:
    rest = dict(restorer.named_parameters())
    hidden = [rest.pop(name) for name in list(rest) if rest[name].dim() == 4 and "tails" not in name]
    return [ConvMuon(hidden, rate), torch.optim.Adam(rest.values(), rate / 2, betas=(0.9, 0.99), fused=True)]


def negative_gain(model: nn.Module, seed: int, patches: Patches, polish: bool) -> Tensor:
    """Minus the improvement in bels; the floor keeps flat patches from dominating."""
    batch = patches.batch(seed + 10**7 * polish, polish)
    floor = 0.02 * batch.sigma.flatten().square()
    before, after = (
        (image - batch.truth).square().mean((1, 2, 3)) + floor for image in (batch.observed, model(batch, seed))
    )
    return (after / before).log10().mean()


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
    parser.add_argument("--polish-steps", type=int, default=POLISH_STEPS, help="of the second phase, from scratch")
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
    trainee = Trainee(restorer, args.bfloat16)
    # The name of the checkpoint, the steps, the peak learning rate, and whether to polish.
    phases = [("checkpoint", args.steps or STEPS, 2e-3, False), ("polish", args.polish_steps, 3e-4, True)]

    with process_group() as rank:
        for name, steps, rate, polish in phases if scratch else [("checkpoint", args.steps or 2000, 2e-4, False)]:
            loss_at = partial(negative_gain, patches=patches, polish=polish)
            train(trainee, optimisers_for(restorer, rate), loss_at, steps, args.output / f"{name}.pt")
            if rank == 0:
                print(f"validation after {name}:", validate(restorer))
        if rank == 0:
            state = {name: value.contiguous() for name, value in restorer.state_dict().items()}
            save_file(state, args.output / "learned.safetensors")


if __name__ == "__main__":
    main()
