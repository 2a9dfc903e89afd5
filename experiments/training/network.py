"""Train the weights of method="learned" from a teacher."""

import argparse
from pathlib import Path
from statistics import mean

import torch
from pytorch_optimizer import SOAP
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from torch_dtvp import DTVpRestorer
from torch_dtvp._common.execution import compiling
from torch_dtvp._maps.network import CompactNetwork
from torch_dtvp._maps.weights import new_network

from ..support import photographs, protocol
from .examples import CYCLE, Example, Examples, restored
from .loop import process_group, train
from .patches import Patches
from .pruning import prune

TEACHER = Path(__file__).with_name("teacher.safetensors")  # the network of format 2, which is four times as costly
STEPS, SCENES = 20_000, 300
TRUTH_SHARE = 0.3  # of the target. The rest is the teacher's result, whose gradient is far less noisy


class Trainee(nn.Module):
    """The restorer, with its loss as ``forward``: the logarithm of the squared error, over the least that it can be."""

    def __init__(self, restorer: DTVpRestorer) -> None:
        super().__init__()
        self.restorer = restorer

    def forward(self, example: Example) -> Tensor:
        error = restored(self.restorer, example.observation, example.settings, example.problem) - example.target
        return example.weight * (error.square().mean((1, 2, 3)) / example.floor).log1p().mean()


def start_from(teacher: DTVpRestorer, restorer: DTVpRestorer, sample: list[Example]) -> None:
    """Give the restorer the teacher's betas, and a network that is cut out of the teacher's."""
    torch.manual_seed(0)
    network = new_network(CompactNetwork, detach=False)
    prune(network, teacher.network, lambda: [restored(teacher, *example[:3]) for example in sample])
    restorer.load_state_dict({"log_betas": teacher.log_betas} | network.state_dict(prefix="network."))


def optimisers_for(restorer: DTVpRestorer, rate: float) -> list[torch.optim.Optimizer]:
    """SOAP (Vyas et al., 2024) for the convolutions, and Adam for the rest."""
    parameters = list(restorer.parameters())

    def skip_unused(*_: object) -> None:  # the chrominances' layers, on a grey batch
        for each in parameters:
            each.grad = each.grad if each.grad is not None and each.grad.any() else None

    kernels, rest = ([each for each in parameters if (each.dim() == 4) == is_kernel] for is_kernel in (True, False))
    soap = SOAP(
        kernels, rate, (0.9, 0.99), precondition_frequency=30, max_precondition_dim=40, merge_dims=True, eps=1e-12
    )
    soap.register_step_pre_hook(skip_unused)
    return [soap, torch.optim.Adam(rest, rate / 2, betas=(0.9, 0.99), fused=True)]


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
    parser.add_argument("--more-images", type=Path, help="photographs to train on beside the others")
    parser.add_argument("--output", type=Path, default=Path("results/learned"), help="a run found here is resumed")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--rate", type=float, default=2e-3, help="the peak learning rate")
    parser.add_argument("--scenes", type=int, default=SCENES, help="generated ones")
    args = parser.parse_args(arguments)
    args.output.mkdir(parents=True, exist_ok=True)

    restorer, teacher = DTVpRestorer(method="learned"), DTVpRestorer(method="learned")
    pictures = photographs.load(None, photographs.TRAINING) | photographs.load(args.more_images, ())
    examples = Examples(Patches(pictures, args.scenes, seed=0), restorer, teacher, TRUTH_SHARE)

    def loss_at(model: nn.Module, seed: int) -> Tensor:
        return model(examples.for_step(seed))

    with process_group() as rank, compiling(None):
        teacher.requires_grad_(False).load_state_dict(load_file(TEACHER))
        start_from(teacher, restorer, [examples.at(index) for index in range(min(args.steps, len(CYCLE)))])
        train(
            Trainee(restorer), optimisers_for(restorer, args.rate), loss_at, args.steps, args.output / "checkpoint.pt"
        )
        if rank == 0:
            print("validation:", validate(restorer))
            state = {  # half precision is finer than the training's own
                name: (value.half() if value.dim() == 4 else value).contiguous()
                for name, value in restorer.state_dict().items()
            }
            save_file(state, args.output / "learned.safetensors")


if __name__ == "__main__":
    main()
