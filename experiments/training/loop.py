"""The loop that the training scripts share: progress, checkpoints, and several processes under torchrun."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

SAVE_EVERY = 100


@contextmanager
def process_group() -> Iterator[int]:
    """This process's rank; 0 without torchrun."""
    if "RANK" not in os.environ:
        yield 0
        return
    dist.init_process_group("gloo")
    try:
        yield dist.get_rank()
    finally:
        dist.destroy_process_group()


def train(
    model: nn.Module,
    optimisers: Sequence[torch.optim.Optimizer],
    loss_at: Callable[[nn.Module, int], Tensor],
    steps: int,
    checkpoint: Path,
    longest_gradient: float = 1.0,
) -> list[float]:
    """Train up to step ``steps``, going on from ``checkpoint`` if it exists, and return every step's loss.

    ``loss_at(model, seed)`` draws its batch from the seed alone, so a resumed run equals an unbroken one.
    The learning rate warms up, holds, and falls to zero over the last half.
    """
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    losses: list[float] = []
    peaks = [optimiser.param_groups[0]["lr"] for optimiser in optimisers]
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(saved["model"])
        for optimiser, state in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.load_state_dict(state)
        losses = saved["losses"]
    shared = DistributedDataParallel(model) if ranks > 1 else model

    progress = tqdm(range(len(losses), steps), initial=len(losses), total=steps, disable=rank > 0, mininterval=2)
    for step in progress:
        model.zero_grad()
        loss = loss_at(shared, step * ranks + rank)
        loss.backward()
        if nn.utils.clip_grad_norm_(model.parameters(), longest_gradient).isfinite():
            for optimiser, peak in zip(optimisers, peaks, strict=True):
                optimiser.param_groups[0]["lr"] = peak * min(
                    1, (step + 1) / min(200, steps / 10), 2 * (1 - step / steps)
                )
                optimiser.step()
        losses.append(loss.item())
        progress.set_postfix(loss=f"{sum(losses[-200:]) / len(losses[-200:]):.3f}", refresh=False)
        if rank == 0 and (len(losses) % SAVE_EVERY == 0 or len(losses) == steps):
            states = [optimiser.state_dict() for optimiser in optimisers]
            torch.save({"model": model.state_dict(), "optimisers": states, "losses": losses}, f"{checkpoint}.partial")
            os.replace(f"{checkpoint}.partial", checkpoint)
    return losses


class ConvMuon(torch.optim.Muon):
    """Muon, which takes only matrices, on convolution weights seen as matrices."""

    def __init__(self, weights: list[nn.Parameter], lr: float) -> None:
        self.pairs = [(weight, self._matrix(weight.detach())) for weight in weights]
        super().__init__([matrix for _, matrix in self.pairs], lr, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")

    @staticmethod
    def _matrix(weight: Tensor) -> Tensor:
        if weight.dim() == 2:
            return weight
        return weight.permute(0, 2, 3, 1).view(len(weight), -1)  # a view, because they are channels-last

    def step(self, closure: Any = None) -> Any:
        for weight, matrix in self.pairs:
            assert weight.grad is not None
            matrix.grad = self._matrix(torch.empty_like(weight).copy_(weight.grad))
        return super().step(closure)
