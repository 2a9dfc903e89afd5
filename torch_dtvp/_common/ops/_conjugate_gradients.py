"""The recurrence of preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class ConjugateGradients:
    """The directions and step lengths that solve ``M x = b``. The caller applies M, and updates x and the residual.

    ``dot`` sums over the axes that make up one system, so that each item of a batch has its own step. For a single
    system it may return a positive float, and the step lengths are then floats too.
    """

    def __init__(self, dot: Callable[[Tensor, Tensor], Any]) -> None:
        self._dot = dot
        self._direction: Tensor | None = None

    def direction(self, residual: Tensor, preconditioned: Tensor) -> Tensor:
        """The next search direction, given ``b - M x`` before and after the preconditioner."""
        size = self._dot(residual, preconditioned)
        if self._direction is None:
            # Once converged, steps fade out and never divide zero by zero.
            self._negligible = 0 if isinstance(size, float) else 1e-10 * size + torch.finfo(size.dtype).eps ** 2
            self._direction = preconditioned
        elif isinstance(size, float):
            self._direction = preconditioned.add(self._direction, alpha=size / self.size)
        else:
            self._direction = preconditioned.addcmul(size / (self.size + self._negligible), self._direction)
        self.size: Any = size
        return self._direction

    def step_length(self, curvature: Any) -> Any:
        """The step to the minimum along the last direction d, given ``d' M d``."""
        return self.size / (abs(curvature) + self._negligible)
