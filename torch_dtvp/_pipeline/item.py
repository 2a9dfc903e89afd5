"""What became of one item of a batch."""

from typing import NamedTuple

from torch import Tensor

from .._blind.search import Estimate
from .diagnostics import Diagnostic


class Item(NamedTuple):
    image: Tensor  # (C, H, W)
    sigma: float
    method: str | None  # None: it was left as it is
    diagnostics: list[Diagnostic]
    estimate: Estimate | None = None  # of its kernel
