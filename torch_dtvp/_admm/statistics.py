"""All that the method decides from the image as a whole. Tiles that share it are parts of one restoration."""

from typing import NamedTuple

from torch import Tensor

from .._noise.whitening import Noise
from .regulariser import Regulariser


class Round(NamedTuple):
    """What one round of ADMM decided."""

    log_unit: Tensor  # of its regulariser
    mus: list[Tensor]  # of each layer
    regulariser: Regulariser | None  # if its maps are the same at every pixel


class Statistics(NamedTuple):
    """A run takes what is given here as it is, and decides the rest."""

    noise: Noise | None = None
    pilot_weights: Tensor | None = None
    rounds: tuple[Round, ...] = ()

    def round(self, index: int) -> Round | None:
        return self.rounds[index] if index < len(self.rounds) else None


NOTHING_KNOWN = Statistics()
