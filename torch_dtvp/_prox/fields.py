"""The parameters of the regulariser as the solver holds them, and its value."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Fields(NamedTuple):
    """Each (B, 1, H, W), or (B, C, H, W) if every channel has its own. The weight is held as a logarithm."""

    p: Tensor
    a: Tensor
    b: Tensor
    log_weight: Tensor

    def each(self, change: Callable[[Tensor], Tensor]) -> "Fields":
        return Fields(change(self.p), change(self.a), change(self.b), change(self.log_weight))

    def in_unit(self, unit: Tensor) -> "Fields":
        """The same regulariser for ``image / unit``."""
        return self._replace(log_weight=self.log_weight + self.p * unit.log())

    def penalty(self, field: Tensor) -> Tensor:
        """The regulariser at each pixel of a (B, C, 2, H, W) field; its gradient at zero is zero."""
        x, y = field.unbind(2)
        form = (1 - self.a) * x * x - 2 * self.b * x * y + (1 + self.a) * y * y
        form = form.sum(1, keepdim=True) if self.p.shape[1] == 1 else form
        form = form / (1 - self.a.square() - self.b.square())
        alive = form > torch.finfo(form.dtype).tiny
        return alive * (self.log_weight + self.p / 2 * torch.where(alive, form, 1).log()).exp()
