"""Memory of a forward and backward pass against depth, with and without checkpointing."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from tqdm import tqdm

from torch_dtvp import DTVpRestorer, kernels

from ..support.common import parser_for, write_table


class LiveBytes(TorchDispatchMode):
    """Counts every storage that an operator returns until it is freed, so nothing can hide in a closure.

    It also counts the operators, for about each of which a GPU launches a kernel.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[int, int] = {}
        self.now = self.peak = self.count = 0

    def _release(self, key: int) -> None:
        self.now -= self.sizes.pop(key)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, self.count = func(*args, **(kwargs or {})), self.count + (not func.is_view)
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            if id(storage) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self._release, id(storage))
        self.peak = max(self.peak, self.now)
        return result


def peak_bytes(work: Callable[[], object]) -> int:
    with LiveBytes() as counter:
        work()
    return counter.peak


def megabytes(depth: int, checkpoint: bool, side: int) -> list[float]:
    """What the forward pass saves, and the peak of both passes."""
    layer, image = (
        DTVpRestorer(depth, checkpoint=checkpoint),
        torch.rand(1, 1, side, side, requires_grad=True),
    )
    with LiveBytes() as counter:
        loss = layer(image, kernels.gaussian(1), 0.05).square().sum()
        saved = counter.now
        loss.backward()
    return [saved / 1e6, counter.peak / 1e6]


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    side, depths = (16, [2, 4]) if args.quick else (128, [10, 30, 100])
    rows = [[depth, *megabytes(depth, False, side), *megabytes(depth, True, side)] for depth in tqdm(depths)]
    header = ["layers", "saved MB", "peak MB", "saved MB, checkpointed", "peak MB, checkpointed"]
    write_table(args.output / "memory.md", header, rows, digits=1)


if __name__ == "__main__":
    main()
