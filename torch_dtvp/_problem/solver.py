"""What solves an observation: the noise model, the estimator of the maps, and the iterations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from .._admm.loops import Stop
from .._maps.estimators import Estimator
from .settings import Settings

PILOT_STEPS = 10


class Solver(NamedTuple):
    settings: Settings  # with the noise model
    estimator: Estimator
    betas: Tensor  # (layers, 2), shared evenly among the rounds
    stop: Stop | None = None  # None: the layers and no more
    inference: bool = False  # searches end as early as the result allows, which spoils their gradients
    allow_host_sync: bool = False
    extra_layers: int = 0  # the last layer is repeated so often
    modules: Sequence[nn.Module] = ()  # one for each row of betas, if their hooks are to fire
    keep_iterates: bool = False
    report: Callable[[float], object] | None = None  # is told the share of the rounds that is done

    def for_inference(self) -> "Solver":
        return self._replace(inference=True, estimator=self.estimator.for_inference())

    @property
    def pilot_steps(self) -> int:
        """Of conjugate gradients for an operator's pilot. Few layers are meant to be cheap, so these follow them."""
        is_unrolled = len(self.betas) and self.stop is None and not self.estimator.knows_noise
        return min(max(len(self.betas), 2), PILOT_STEPS) if is_unrolled else PILOT_STEPS
