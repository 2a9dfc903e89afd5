"""Compile a loop, and share it among as many threads as torch may use."""

import contextlib
import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .vector import LANES, exp, load, log, njit, store

Array = Any  # flat and contiguous
PARTS_A_THREAD = 2
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).hexdigest()[:16]
_pool = ThreadPoolExecutor(thread_name_prefix="torch_dtvp")


def _flat(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = value.detach().resolve_conj().contiguous()
        return (torch.view_as_real(value) if value.is_complex() else value).view(-1).numpy()
    return tuple(map(_flat, value)) if isinstance(value, tuple | list) else value


class Loop:
    """A function of ``(start, stop, *arguments)``. Call it with the whole count; tensors arrive as flat arrays."""

    def __init__(self, function: Callable[..., None]) -> None:
        # Numba's cache watches only the loop's own file, though helpers from the others are compiled into it.
        function.__qualname__ += f"_{_SOURCES}"
        # With Numba's runtime, each choice of an array from a tuple would count references to it.
        self._compiled: Any = njit(function, _nrt=False, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
        with contextlib.suppress(RuntimeError):  # no folder can be written
            self._compiled.enable_caching()

    def __call__(self, count: int, *arguments: Any) -> None:
        flat, threads = _flat(arguments), min(torch.get_num_threads(), count)
        parts = PARTS_A_THREAD * threads
        waiting = iter(range(parts))

        def work() -> None:
            for part in waiting:
                self._compiled(count * part // parts, count * (part + 1) // parts, *flat)

        # Torch's own threads spin for a while and delay the helpers, so this one takes whatever parts are left.
        helpers = [_pool.submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def empty(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device="cpu")


@Loop
def _there_and_back(start: int, stop: int, values: Array) -> None:
    for index in range(start, stop):
        store(values, LANES * index, LANES - 1, exp(log(load(values, LANES * index, LANES - 1)) / 2))


def try_out() -> None:
    """Raise unless this Numba, on this processor, compiles a loop that gives the right answer."""
    values = np.full(LANES, 9, np.float32)
    _there_and_back(1, values)
    np.testing.assert_allclose(values, [3] * (LANES - 1) + [9], rtol=1e-5)
