"""Hand the whole layer to ``torch.compile`` as one operator, which runs it eagerly, with its native loops.

For a CPU the FFTs would cut the generated C++ into a hundred pieces, which take minutes to build.
"""

import itertools
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from .._common import checks
from .._common.execution import reentrant_dispatch

LAYERS: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()  # by their id
_graphs: dict[int, tuple[Tensor, list[Tensor]]] = {}  # a result and its leaves, while the ticket of its number lives
_numbers = itertools.count()


@torch.library.custom_op("torch_dtvp::layer", mutates_args=())
def _forward(
    layer: int, names: str, tensors: list[Tensor], needs_grad: list[bool], sigma: float | None
) -> tuple[Tensor, Tensor]:
    """The result, and a ticket for its backward pass. Names in capitals are the call's, and the others the layer's."""
    with reentrant_dispatch(), torch.set_grad_enabled(any(needs_grad)):
        leaves = [each.detach().requires_grad_(flag) for each, flag in zip(tensors, needs_grad, strict=True)]
        held: dict[str, Any] = dict(zip(names.split(), leaves, strict=True))
        given = {"sigma": sigma} | {name.lower(): held.pop(name) for name in list(held) if name.isupper()}
        with _reparametrize_module(own := LAYERS[layer], held):  # a call would fire its hooks again
            result = own.forward(**given)
    ticket = torch.tensor(number := next(_numbers), device="cpu")
    if result.requires_grad:
        _graphs[number] = result, [each for each in leaves if each.requires_grad]
        weakref.finalize(ticket.untyped_storage(), _graphs.pop, number)
    return torch.empty_like(tensors[0], dtype=result.dtype).copy_(result.detach()), ticket


@torch.library.custom_op("torch_dtvp::layer_backward", mutates_args=())
def _backward(ticket: Tensor, grad: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    with reentrant_dispatch():
        found = torch.autograd.grad(*_graphs[int(ticket)], grad, retain_graph=True, materialize_grads=True)
    return [each.clone(memory_format=torch.contiguous_format) for each in found]


@_forward.register_fake
def _(layer: int, names: str, tensors: list[Tensor], *_: Any) -> tuple[Tensor, Tensor]:
    return torch.empty_like(tensors[0], dtype=checks.result_dtype(tensors[0])), torch.empty((), dtype=torch.long)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.needs_grad = inputs[3]
    ctx.save_for_backward(output[1], *itertools.compress(*inputs[2:4]))


def _pull_back(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Any, ...]:
    found = iter(_backward(ctx.saved_tensors[0], grad, list(ctx.saved_tensors[1:])))
    return None, None, [next(found) if flag else None for flag in ctx.needs_grad], None, None


_backward.register_fake(lambda ticket, grad, leaves: [each.new_empty(each.shape) for each in leaves])
_forward.register_autograd(_pull_back, setup_context=_save)


def as_one_operator(layer: nn.Module, arguments: dict[str, Any]) -> Tensor | None:
    """None unless the call's arguments are tensors, but for a plain sigma. The image comes first."""
    given = {name.upper(): value for name, value in arguments.items() if value is not None and value is not False}
    sigma = given.pop("SIGMA") if isinstance(given.get("SIGMA"), float) else None
    if not all(isinstance(each, Tensor) and each.is_cpu and not each.is_complex() for each in given.values()):
        return None
    named = given | dict(layer.named_parameters()) | dict(layer.named_buffers())
    needs_grad = [each.requires_grad and torch.is_grad_enabled() for each in named.values()]
    return _forward(id(layer), " ".join(named), list(named.values()), needs_grad, sigma)[0]
