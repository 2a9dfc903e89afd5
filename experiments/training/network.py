"""Train the weights of method="learned" from scratch, or fine-tune them on a folder."""

import argparse
import os
import re
import warnings
from functools import partial
from pathlib import Path
from statistics import mean

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from torch_dtvp import DTVpRestorer
from torch_dtvp._admm.linear_system import Grid
from torch_dtvp._admm.pilot import sure_smoothing
from torch_dtvp._admm.statistics import Statistics
from torch_dtvp._common import ops
from torch_dtvp._common.execution import compiling
from torch_dtvp._layer.solver import Solver
from torch_dtvp._problem.presets import PRESETS

from ..support import photographs, protocol
from .frames import Frame, Frames, Kind
from .loop import ConvMuon, process_group, train
from .patches import Batch, Patches

STEPS, FINE_TUNING_STEPS, SCENES = 20_000, 1000, 400
BATCHES = 2  # of each rank, in a step
# Captures have about twice the gradient of white noise, and masked ones four times. Unweighted, they drown it.
CAPTURE_WEIGHT, MASKED_WEIGHT, LONGEST_GRADIENT = 0.5, 0.25, 0.22
_NOISY, _BLURRED, _GREY = Kind(3, 1, 72, 3), Kind(3, 17, 72, 2), Kind(1, 25, 80, 3)
_CAPTURES = (
    *(_NOISY, _GREY, _BLURRED) * 2,
    *(Kind(1, 1, 80, 5), _GREY, Kind(1, 1, 80, 5, masked=True), Kind(1, 17, 72, 4, masked=True), _GREY, _GREY),
    *(Kind(1, 63, 80, 2), _GREY._replace(estimated=True), _BLURRED._replace(estimated=True)),
)
# The kinds of batch in turn. None is white noise of a known level under an exact kernel. Being odd in number,
# they reach each of two ranks.
CYCLE = (*(kind for capture in _CAPTURES for kind in (capture, None)), *[None] * 7)


class Trainee(nn.Module):
    """The restorer, with a pilot's weight that is not fitted to the patch alone.

    In a whole image that weight says little about any one patch, and the network must not rely on it.
    """

    def __init__(self, restorer: DTVpRestorer, bfloat16: bool) -> None:
        super().__init__()
        self.restorer = restorer
        if bfloat16 and restorer.network is not None:
            restorer.network.forward = torch.autocast("cpu")(restorer.network.forward)  # type: ignore[method-assign]

    def forward(self, batch: Batch | Frame, seed: int) -> Tensor:
        if isinstance(batch, Frame):
            solver = Solver(self.restorer.settings, self.restorer.log_betas.exp(), self.restorer.network)
            with compiling(self.restorer.settings.compile):
                return solver.run(batch.observation, Statistics(batch.noise, batch.pilot_weights)).image()
        with warnings.catch_warnings(action="ignore"):  # training goes a little beyond the stated range
            weight = _loose_smoothings(batch, seed)
            return self.restorer(
                batch.observed, batch.kernel, batch.sigma, boundary=batch.boundary, pilot_weight=weight
            )


def _loose_smoothings(batch: Batch, seed: int) -> Tensor:
    channels, shape = batch.truth.shape[1], (batch.truth.shape[2], batch.truth.shape[3])
    grid = Grid(shape, colour=channels == 3)
    power = ops.squared_magnitude(ops.transfer_function(batch.kernel, shape))
    taper = torch.signal.windows.cosine(shape[0]).outer(torch.signal.windows.cosine(shape[1])) * 2  # of unit power
    detail = taper * (batch.truth - batch.truth.mean((2, 3), keepdim=True)) / batch.sigma
    periodogram = power * ops.squared_magnitude(grid.transform(detail)) + 1
    own = sure_smoothing(periodogram, power, ops.laplacian_symbol(shape, power), grid).log()
    typical_gradient = torch.tensor([0.1, 0.015, 0.01] if channels == 3 else [0.06]).view(1, -1, 1, 1)
    generator = torch.Generator().manual_seed(seed)
    looseness = (1.3 * torch.rand(own.shape, generator=generator) - 0.3).clamp_min(0)  # a quarter are all alike
    mixed = torch.lerp(own, 2 * (batch.sigma / typical_gradient).log(), 0.8 * looseness)
    return (mixed + (0.2 + 0.3 * looseness) * torch.randn(own.shape, generator=generator)).exp().flatten(1)


def reset(restorer: DTVpRestorer) -> None:
    """Random weights whose maps start out close to the pilot's regulariser."""
    torch.manual_seed(0)
    preset = PRESETS["learned"]
    with torch.no_grad():
        restorer.log_betas.copy_(torch.tensor([preset.beta_t, preset.beta_r]).log())
        restorer.get_parameter("network.chrominance.likeness").fill_(1)
        for name, module in restorer.named_modules():
            if isinstance(module, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
                module.reset_parameters()
                if any(part in name for part in ("tails", "controls", "guide", "hint", "survey", "attend")):
                    for parameter in module.parameters():
                        parameter.mul_(0.1)


def optimisers_for(restorer: DTVpRestorer, rate: float) -> list[torch.optim.Optimizer]:
    rest = dict(restorer.named_parameters())
    hidden = [rest.pop(name) for name in list(rest) if rest[name].dim() == 4 and not re.search("tails|survey", name)]
    return [ConvMuon(hidden, rate), torch.optim.Adam(rest.values(), rate / 4, betas=(0.9, 0.99), fused=True)]


def _negative_gain(model: nn.Module, seed: int, patches: Patches, frames: Frames) -> Tensor:
    """Minus the weighted improvement in bels; the floor keeps flat patches from dominating."""
    kind = CYCLE[seed % len(CYCLE)]
    period = len(CYCLE) * BATCHES * int(os.environ.get("WORLD_SIZE", 1))
    batch = patches.batch(seed) if kind is None else frames.batch(kind, seed, period)
    observed, sigma = (
        (batch.observation.y, batch.noise.sigma) if isinstance(batch, Frame) else (batch.observed, batch.sigma)
    )
    floor = 0.02 * sigma.flatten().square() + 1e-7
    before, after = ((image - batch.truth).square().mean((1, 2, 3)) + floor for image in (observed, model(batch, seed)))
    weight = 1 if kind is None else MASKED_WEIGHT if kind.masked else CAPTURE_WEIGHT
    return weight * (after / before).log10().mean()


def loss(model: nn.Module, seed: int, patches: Patches, frames: Frames) -> Tensor:
    return torch.stack([_negative_gain(model, BATCHES * seed + k, patches, frames) for k in range(BATCHES)]).mean()


@torch.no_grad()
def validate(restorer: DTVpRestorer) -> dict[str, float]:
    """Mean ISNR on the photographs kept back for comparing runs."""
    pictures = [photographs.centre(photographs.grey(photographs.bundled(name)), 128) for name in photographs.VALIDATION]

    def gain(problem: protocol.Problem) -> float:
        return problem.isnr(restorer(problem.observed, problem.kernel, problem.sigma, boundary=problem.boundary))

    batches = {case: protocol.problems(pictures, case) for case in protocol.CASES}
    return {case: round(mean(gain(each) for each in batch), 2) for case, batch in batches.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, help="fine-tune the shipped weights on this folder")
    parser.add_argument("--go-on", action="store_true", help="start from the shipped weights, on the usual data")
    parser.add_argument("--output", type=Path, default=Path("results/learned"), help="a run found here is resumed")
    parser.add_argument("--steps", type=int, help=f"default: {STEPS}, or {FINE_TUNING_STEPS} to fine-tune")
    parser.add_argument("--rate", type=float, help="the peak learning rate (default: 2e-3, or 2e-4 to fine-tune)")
    parser.add_argument("--scenes", type=int, help=f"for each rank (default: {SCENES}, or none with --images)")
    parser.add_argument("--bfloat16", action="store_true", help="faster on processors that have it")
    parser.add_argument("--compile", action="store_true", default=None)
    parser.add_argument("--more-images", type=Path, help="photographs to train on beside the bundled ones")
    parser.add_argument("--weights", type=Path, help="weights to go on from, in place of random or shipped ones")
    args = parser.parse_args(arguments)
    scratch = args.images is None and not args.go_on and args.weights is None
    args.output.mkdir(parents=True, exist_ok=True)

    restorer = DTVpRestorer(method="learned", compile=args.compile)
    if scratch:
        reset(restorer)
    elif args.weights is not None:
        restorer.load_state_dict(load_file(args.weights))
    steps = args.steps or (STEPS if scratch else FINE_TUNING_STEPS)
    rate = args.rate or (2e-3 if scratch else 2e-4)
    scene_count = SCENES * (args.images is None) if args.scenes is None else args.scenes

    with process_group() as rank:
        pictures = photographs.load(args.images, photographs.TRAINING) | photographs.load(args.more_images, ())
        patches, trainee = Patches(pictures, scene_count, seed=rank), Trainee(restorer, args.bfloat16)
        loss_at = partial(loss, patches=patches, frames=Frames(patches, restorer.settings))
        train(trainee, optimisers_for(restorer, rate), loss_at, steps, args.output / "checkpoint.pt", LONGEST_GRADIENT)
        if rank == 0:
            print("validation:", validate(restorer))
            state = {  # half precision is finer than the training's own
                name: (value.half() if value.dim() == 4 else value).contiguous()
                for name, value in restorer.state_dict().items()
            }
            save_file(state, args.output / "learned.safetensors")


if __name__ == "__main__":
    main()
