"""The solver works in float32 or more, and so must an operator whose weights ``.half()`` has converted."""

from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ._autograd import Map


class _Products(nn.Module):
    """Both products as one ``forward``, which is all that ``functional_call`` can reach."""

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, values: Tensor, transposed: bool) -> Tensor:
        return self.operator.adjoint(values) if transposed else self.operator(values)


def in_full_precision(operator: Any, dtype: torch.dtype) -> tuple[Map, Map]:
    """The operator's forward and adjoint, with copies in ``dtype`` of any 16-bit weights. They keep their gradients."""
    tensors = chain(
        operator.named_parameters(prefix="operator", remove_duplicate=False),
        operator.named_buffers(prefix="operator", remove_duplicate=False),
    )
    copies = {name: each.to(dtype) for name, each in tensors if each.dtype in (torch.float16, torch.bfloat16)}
    if not copies:
        return operator, operator.adjoint
    call = partial(torch.func.functional_call, _Products(operator), copies, tie_weights=False)
    return (lambda x: call((x, False))), (lambda y: call((y, True)))
