"""How a call is run, whatever it solves: by native loops, by ``torch.compile`` or by the tensor code."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from .checks import is_transformed

if TYPE_CHECKING:
    from .._native import Loops

SMALLEST = 3000  # values in a tensor. With fewer, loading the loops takes longer than the tensor code does


class _Choice(threading.local):
    compile: bool | None = None


_choice = _Choice()


def compiling(choice: bool | None) -> contextlib.AbstractContextManager[None]:
    """Within the block, False leaves all to the tensor code, and True compiles it on a GPU."""
    # The user's own compilation takes in everything.
    return contextlib.nullcontext() if torch.compiler.is_compiling() else _chosen(choice)


@contextlib.contextmanager
def _chosen(choice: bool | None) -> Iterator[None]:
    before, _choice.compile = _choice.compile, choice
    try:
        yield
    finally:
        _choice.compile = before


def current_mode() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context that restores the present choice of ``compiling``, for a backward pass that runs after it has ended."""
    return contextlib.nullcontext if torch.compiler.is_compiling() else functools.partial(_chosen, _choice.compile)


def recomputed(function: Callable[..., Any], recompute: bool = True, may_draw: bool = False) -> Callable[..., Any]:
    """With ``recompute``, backward keeps only the function's arguments, and runs it again.

    Only a user's code ``may_draw`` random numbers. Saving their state would break the capture of a CUDA graph.
    """
    is_forbidden = torch._C._are_functorch_transforms_active() or torch.compiler.is_exporting()
    if is_forbidden or not (recompute and torch.is_grad_enabled()):
        return function
    mode = current_mode()

    def in_mode(*arguments: Any) -> Any:
        with mode():
            return function(*arguments)

    return functools.partial(checkpoint, in_mode, use_reentrant=False, preserve_rng_state=may_draw)


@functools.cache
def _load_native() -> "type[Loops] | None":
    try:
        from .._native import Loops

        Loops.try_out()
    except Exception as error:  # Numba and LLVM each have their own ways to fail
        logging.getLogger("torch_dtvp").info("the native loops cannot load (%s), so this runs more slowly", error)
        return None
    return Loops


def native_loops(*tensors: Tensor | None) -> "type[Loops] | None":
    """The native loops, if they may stand in for the tensor code on these tensors. The first is the largest."""
    given = [tensor for tensor in tensors if tensor is not None]
    if is_transformed() or _choice.compile is False or given[0].numel() < SMALLEST:
        return None
    if torch._C._len_torch_dispatch_stack() or forward_ad._current_level >= 0 or torch.is_autocast_enabled("cpu"):
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        return None
    return _load_native() if all(map(_is_plain, given)) else None


def _is_plain(tensor: Tensor) -> bool:
    is_single = tensor.dtype in (torch.float32, torch.complex64)
    return (
        is_single and tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter) and torch._C._has_storage(tensor)
    )


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function)


def compiled_if_asked(function: Callable[..., Any], like: Tensor) -> Callable[..., Any]:
    return _compiled(function) if not is_transformed() and _choice.compile and like.is_cuda else function


def needs_opaque_operators() -> bool:
    """``torch.compile`` must not unroll a search. An export holds torch's operators alone, to load anywhere."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def reentrant_dispatch() -> contextlib.AbstractContextManager[Any]:
    """For autograd or ``torch.func`` inside a custom operator, whose dispatch has turned them off."""
    excluded, keys = torch._C._dispatch_tls_local_exclude_set(), torch._C.DispatchKey
    of_func = "DynamicLayerFrontMode", "GradWrapper", "VmapMode", "Batched", "DynamicLayerBackMode"
    for name in (
        *(f"FuncTorch{name}" for name in of_func),
        "AutogradFunctionality",
        "ADInplaceOrView",
        "Conjugate",
        "Negative",
        "ZeroTensor",
    ):
        excluded = excluded.remove(getattr(keys, name))
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


class _KeptConstants(TorchFunctionMode):
    """ONNX's optimiser drops a term under 1e-8 and a factor within 1e-5 of one, unless the constant has an axis."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.__name__.strip("_") in ("add", "radd", "sub", "mul", "rmul") and len(args) == 2:
            first, second = args
            if isinstance(second, float) and min(abs(second), abs(second - 1)) < 1e-4 and first.is_floating_point():
                return function(first[None], first.new_full([1], second), **(kwargs or {}))[0]
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def _exactly_exported(device: torch.device) -> Iterator[None]:
    with torch.autocast(device.type, enabled=False), _KeptConstants():
        yield


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Within the block autocast is off, and an export keeps small constants."""
    if device.type == "meta":
        return contextlib.nullcontext()
    is_exported = torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling()
    return _exactly_exported(device) if is_exported else torch.autocast(device.type, enabled=False)


def with_values() -> contextlib.AbstractContextManager[Any]:
    """Within the block new tensors hold values, even while a model is being built on the meta device."""
    is_meta = not torch.compiler.is_compiling() and torch.get_default_device().type == "meta"
    return torch.device("cpu") if is_meta else contextlib.nullcontext()
