"""Run the hot functions either eagerly or fused by the compiler. Nothing else knows which: see ``fusing``."""

import contextlib
import enum
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy
import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from .._checks import is_transformed
from .cache import Compiled, Flat

Result = TypeVar("Result")

# Values in a job from which loading built code pays, and for each thread, from which building it surely does.
WORTH_LOADING, WORTH_BUILDING = 4_000_000, 300_000_000


class Mode(enum.Enum):
    EAGER = enum.auto()
    IF_BUILT = enum.auto()
    FUSED = enum.auto()
    TRACING = enum.auto()  # the function that is running is being turned into a graph


class _Switch(threading.local):
    mode = Mode.EAGER


_switch = _Switch()


def is_fusing() -> bool:
    return not is_transformed() and _switch.mode in (Mode.IF_BUILT, Mode.FUSED) and not Fusable.broken


def is_tracing() -> bool:
    """For our own fusion, or for the user's ``torch.compile``."""
    return torch.compiler.is_compiling() or _switch.mode is Mode.TRACING


def is_worth_building(values: float) -> bool:
    return values >= WORTH_BUILDING * torch.get_num_threads()


def fusing(choice: bool | None, values: int = 0) -> contextlib.AbstractContextManager[None]:
    """Within the block every ``Fusable`` is compiled: as the user chose, or else if so many values repay it."""
    if torch.compiler.is_compiling():  # the user's own compilation takes in everything
        return contextlib.nullcontext()
    keep_freed_memory()
    if choice or (choice is None and is_worth_building(values)):
        return _switched(Mode.FUSED)
    return _switched(Mode.IF_BUILT if choice is None and values >= WORTH_LOADING else Mode.EAGER)


@contextlib.contextmanager
def _switched(mode: Mode) -> Iterator[None]:
    before, _switch.mode = _switch.mode, mode
    try:
        yield
    finally:
        _switch.mode = before


def as_now() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Brings back the present choice, for a backward pass that runs after the block has ended."""
    return contextlib.nullcontext if torch.compiler.is_compiling() else functools.partial(_switched, _switch.mode)


def shared(compute: Callable[[], Result]) -> Callable[[], Result]:
    """A value with several uses in one reduction, computed once.

    The compiler would write a reused logarithm to memory, whereas it merges repeated ones in a register.
    """
    return compute if is_tracing() else functools.cache(compute)


def keep_freed_memory() -> None:
    """Stop glibc from returning every temporary image to the system, which doubles the time of a solve.

    Its threshold for doing so follows the largest block freed so far, up to 32 MiB (mallopt(3)).
    The block is never touched, so this costs nothing anywhere else.
    """
    numpy.empty(31 << 20, numpy.uint8)


class _Variant:
    """A function with all but its tensors fixed, and its gradient, which runs it again rather than store anything."""

    def __init__(self, function: Callable[..., Any], leaves: list[Any], structure: TreeSpec, description: str) -> None:
        self._function, self._leaves, self._structure = function, leaves, structure
        self._count = sum(leaf is Tensor for leaf in leaves)
        self._compiled: dict[Flat, Compiled] = {
            each: Compiled(functools.partial(self._traced, each), description + each.__name__)
            for each in (self.forward, self.backward)
        }

    def forward(self, tensors: list[Tensor]) -> Sequence[Tensor]:
        given = iter(tensors)
        arguments = tree_unflatten([next(given) if leaf is Tensor else leaf for leaf in self._leaves], self._structure)
        return [result.contiguous() for result in self._function(*arguments)]

    def backward(self, tensors: list[Tensor]) -> Sequence[Tensor]:
        """From the inputs, followed by the gradients of the results."""
        with torch.enable_grad():
            inputs = [tensor.detach().requires_grad_() for tensor in tensors[: self._count]]
            pairs = [
                pair for pair in zip(self.forward(inputs), tensors[self._count :], strict=True) if pair[0].requires_grad
            ]
            results, gradients = zip(*pairs, strict=True)
            found = torch.autograd.grad(results, inputs, gradients, allow_unused=True)
        return [tensors[0].new_zeros(()) if each is None else each.contiguous() for each in found]

    @staticmethod
    def _traced(function: Flat, tensors: list[Tensor]) -> Sequence[Tensor]:
        with _switched(Mode.TRACING), torch.no_grad():
            return function(tensors)

    def run(self, function: Flat, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        dense = [tensor.detach().contiguous() for tensor in tensors]
        try:
            fused = self._compiled[function].for_sizes_of(dense, _switch.mode is Mode.FUSED) if is_fusing() else None
        except Exception as error:  # each part of the tool chain has its own ways to fail
            Fusable.give_up(error)
            fused = None
        if fused is not None:
            return fused(dense)
        with _switched(Mode.EAGER):
            return function(dense)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, variant: _Variant, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.variant, ctx.mode = variant, as_now()
        ctx.save_for_backward(*tensors)
        return tuple(variant.run(variant.forward, tensors))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with ctx.mode():
            found = ctx.variant.run(ctx.variant.backward, [*inputs, *gradients])
        return None, *(each if each.shape == given.shape else None for each, given in zip(found, inputs, strict=True))


class Fusable(Generic[Result]):
    """A function with a compiled twin. It takes real tensors, which may be nested, and returns a tuple of them."""

    broken: ClassVar[bool] = False

    def __init__(self, function: Callable[..., Result]) -> None:
        self.eager = function
        self._variants: dict[str, _Variant] = {}

    @classmethod
    def give_up(cls, error: Exception) -> None:
        cls.broken = True
        cause = next((line for line in str(error).splitlines() if "error:" in line), str(error).partition("\n")[0])
        warnings.warn(
            f"torch_dtvp cannot compile ({cause.strip()[:200]}) and runs eagerly, which is slower. It needs a C++ "
            "compiler and a writable cache; compile=False silences this.",
            RuntimeWarning,
            stacklevel=2,
        )

    def __call__(self, *args: Any) -> Any:
        if not is_fusing():
            return self.eager(*args)
        leaves, structure = tree_flatten(args)
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        if type(tensors[0]) is not Tensor or tensors[0].is_meta:
            return self.eager(*args)
        kinds = [(leaf.dtype, leaf.dim(), leaf.device) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        description = f"{self.eager.__name__} {kinds} {[type(each).__name__ for each in args]}"
        if description not in self._variants:
            fixed = [Tensor if isinstance(leaf, Tensor) else leaf for leaf in leaves]
            self._variants[description] = _Variant(self.eager, fixed, structure, description)
        return _Fused.apply(self._variants[description], *tensors)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Within the block autocast is off."""
    return contextlib.nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def needs_opaque_operators() -> bool:
    """``torch.compile`` must not unroll a search. An export holds torch's operators alone, to load anywhere."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()
