"""Share a loop among as many threads as torch may use."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cache import enable_cache
from .vector import LANES, exp, load, log, njit, store

Array = Any  # flat and contiguous
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _openmp() -> Any:
    """The entry to torch's own threads. They spin after each operation, and would take the cores from any others."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes, entry.restype = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return entry


def _in_parallel(work: Callable[[int], None], count: int) -> None:
    if _openmp() is None:
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(work, range(count)))
        return
    parts, errors = iter(range(count)), []

    def take_parts(_: object) -> None:
        try:
            for part in parts:
                work(part)
        except BaseException as error:  # ctypes would print it and go on
            errors.append(error)

    _openmp()(_Callback(take_parts), None, count, 0)
    if errors:
        raise errors[0]


def _flat(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = value.detach().resolve_conj().contiguous()
        return (torch.view_as_real(value) if value.is_complex() else value).view(-1).numpy()
    return tuple(map(_flat, value)) if isinstance(value, tuple | list) else value


class Loop:
    """A function of ``(start, stop, *arguments)``. Call it with the whole count; tensors arrive as flat arrays."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._compiled: Any = njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
        enable_cache(self._compiled, function)

    def __call__(self, count: int, *arguments: Any) -> None:
        flat, threads = _flat(arguments), min(torch.get_num_threads(), count)
        self._compiled(0, 0, *flat)  # it compiles here, where Ctrl-C is heard
        if threads < 2:
            self._compiled(0, count, *flat)
        else:
            _in_parallel(
                lambda part: self._compiled(count * part // threads, count * (part + 1) // threads, *flat), threads
            )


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
