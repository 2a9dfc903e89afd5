"""What became of one item of a batch."""

from collections.abc import Sequence
from statistics import mean
from typing import NamedTuple

import torch
from torch import Tensor

from .._blind.search import Estimate
from .._problem.findings import Diagnostic


class Item(NamedTuple):
    image: Tensor  # with no batch axis
    sigma: float
    method: str | None  # None: it was left as it is
    diagnostics: list[Diagnostic]
    estimate: Estimate | None = None  # of its kernel

    @staticmethod
    def of_channels(parts: Sequence["Item"]) -> "Item":
        """The item whose channels were restored as those parts."""
        images, sigmas, methods, diagnostics, _ = zip(*parts, strict=True)
        return Item(torch.cat(images), mean(sigmas), methods[0], [found for each in diagnostics for found in each])
