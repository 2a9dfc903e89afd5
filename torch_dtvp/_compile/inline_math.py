"""``log`` and ``exp`` as plain arithmetic, for the compiler's float32 loops on a CPU.

There torch's own are library calls, around which a long loop body spills all its registers.
Neither form has a gradient, so they serve only code that is differentiated implicitly.
"""

import math

import torch
from torch import Tensor

from .fusion import is_tracing

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
LOG2_E = 1 / math.log(2)  # eagerly, exp2 is up to four times as fast as exp
_BITS_OF_SQRT_HALF = 0x3F3504F3


def _pays(values: Tensor) -> bool:
    return is_tracing() and values.is_cpu and values.dtype == torch.float32


def series_log(values: Tensor) -> Tensor:
    """Of a normal positive ``m 2^n``, with m near 1: ``n log 2 + 2 atanh((m - 1) / (m + 1))``."""
    bits = values.view(torch.int32)
    n = (bits - _BITS_OF_SQRT_HALF) >> _MANTISSA_BITS
    m = (bits - (n << _MANTISSA_BITS)).view(torch.float32)
    s = (m - 1) / (m + 1)
    square = s * s
    return n.float() * math.log(2) + s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


def series_exp(values: Tensor) -> Tensor:
    """Of ``n log 2 + f``, between -87 and 88: ``2^n`` times Taylor's series in f."""
    n = (values * LOG2_E).round()
    f = values - n * math.log(2)
    square = f * f
    series = 1 + f + square * (1 / 2 + f * (1 / 6) + square * (1 / 24 + f * (1 / 120) + square * (1 / 720)))
    return ((n.int() + _EXPONENT_BIAS) << _MANTISSA_BITS).view(torch.float32) * series


def log(values: Tensor) -> Tensor:
    return series_log(values) if _pays(values) else values.log()


def exp(values: Tensor) -> Tensor:
    return series_exp(values) if _pays(values) else (values * LOG2_E).exp2()
