"""Run the hot functions either eagerly or fused by ``torch.compile``. Nothing else knows which: see ``fusing``."""

import contextlib
import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy
import torch

Result = TypeVar("Result")
Driven = TypeVar("Driven")

# Values in one call from which a start from the disk cache pays at once, and a cold one within two calls.
WORTH_COMPILING = 20_000_000

_MOST_VARIANTS = 64  # an iteration has one for each boundary, noise law and number of channels

_INDUCTOR_OPTIONS: dict[str, Any] = {
    "cpp.dynamic_threads": True,  # or the first size seen decides whether loops are parallel
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,  # the guards have checked the sizes
    "alignment_asserts": False,
}


class _Switch(threading.local):
    on = False


_switch = _Switch()


def is_fusing() -> bool:
    return _switch.on


def fusing(choice: bool | None, values: int = 0) -> contextlib.AbstractContextManager[None]:
    """Within the block every ``Fusable`` is compiled: as the user chose, or else if so many values repay it."""
    if torch.compiler.is_compiling():  # the user's own compilation takes in everything
        return contextlib.nullcontext()
    keep_freed_memory()
    return _switched(values >= WORTH_COMPILING if choice is None else choice)


@contextlib.contextmanager
def _switched(on: bool) -> Iterator[None]:
    before, _switch.on = _switch.on, on
    try:
        yield
    finally:
        _switch.on = before


def as_now(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function under the present choice, for a backward pass that runs after the block has ended."""
    choice = is_fusing()

    def later(*args: Any) -> Result:
        with fusing(choice):
            return function(*args)

    return later


def shared(compute: Callable[[], Result]) -> Callable[[], Result]:
    """A value with several uses in one reduction, computed once.

    The compiler would write a reused logarithm to memory, whereas it merges repeated ones in a register.
    """
    return compute if torch.compiler.is_compiling() else functools.cache(compute)


def keep_freed_memory() -> None:
    """Stop glibc from returning every temporary image to the system, which doubles the time of a solve.

    Its threshold for doing so follows the largest block freed so far, up to 32 MiB (mallopt(3)).
    The block is never touched, so this costs nothing anywhere else.
    """
    numpy.empty(31 << 20, numpy.uint8)


@functools.cache
def _has_cpp_compiler() -> bool:
    from torch._inductor.cpp_builder import get_cpp_compiler

    try:
        get_cpp_compiler()
    except RuntimeError:
        warnings.warn(
            "torch_dtvp found no C++ compiler and runs eagerly, which is slower. "
            "Install g++ or clang++, or pass compile=False.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


class Fusable(Generic[Result]):
    """A function with a compiled twin that serves every size. Its tensors may be nested in tuples and dataclasses."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self.eager = function

    def __call__(self, *args: Any) -> Result:
        return self.drive(lambda function, *args: function(*args), *args)

    def drive(self, driver: Callable[..., Driven], *args: Any) -> Driven:
        """Run ``driver(function, *args)``, so that a loop of calls is prepared for only once."""
        if torch.compiler.is_compiling() or not is_fusing() or not _can_fuse(list(_tensors(args))):
            return driver(self.eager, *args)
        with _compiler_settings():
            return driver(self._fused, *_without_history(args))

    @functools.cached_property
    def _fused(self) -> Callable[..., Result]:
        return torch.compile(self.eager, dynamic=True, options=_INDUCTOR_OPTIONS)


@contextlib.contextmanager
def _compiler_settings() -> Iterator[None]:
    from torch._dynamo import config as dynamo
    from torch.fx.experimental import _config as shapes

    # Duck sizing would tie together sizes that happen to be equal in the first call.
    independent_sizes = shapes.patch(use_duck_shape=False)  # type: ignore[attr-defined]
    variants = dynamo.patch(recompile_limit=_MOST_VARIANTS, specialize_float=True)
    with independent_sizes, variants, torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")  # FFTs
        yield


def _can_fuse(tensors: list[torch.Tensor]) -> bool:
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return False
    first = tensors[0]
    if type(first) is not torch.Tensor or first.is_meta:
        return False
    return not first.is_cpu or _has_cpp_compiler()


@functools.lru_cache(256)
def _dense_strides(shape: torch.Size) -> tuple[int, ...]:
    return torch.empty(shape, device="meta").stride()


def _tensors(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, tuple) or dataclasses.is_dataclass(value):
        for each in value if isinstance(value, tuple) else vars(value).values():
            yield from _tensors(each)


def _without_history(value: Any) -> Any:
    """The compiler specialises on strides, on ``requires_grad`` and on what a view is a view of."""
    if isinstance(value, torch.Tensor):
        dense = value.stride() == _dense_strides(value.shape)
        return (value if dense else value.contiguous().view(-1).view(value.shape)).data
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_without_history(each) for each in value])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(_without_history(each) for each in vars(value).values()))
    return value
