"""How a restorer holds its kernel, its noise level and its strength: fixed, learned, or as the user's own tensors."""

import math
from numbers import Real
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from .._common import checks
from .._common.checks import ArrayLike, Level, Limits

EMPTY_TAPS = 1e-3  # their share of a non-negative kernel at first, since a tap of zero could never grow
LEAST_LOGARITHM = -1e4  # buffers are finite, since an EMA would turn an infinite one into NaN


class Holder(nn.Module):
    def _hold(self, name: str, value: Any, learn: bool) -> None:
        if isinstance(value, nn.Parameter) or (learn and value is not None):
            self.register_parameter(name, value if isinstance(value, nn.Parameter) else nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def _hold_kernel(self, kernel: ArrayLike | None, learn: bool | str) -> None:
        if learn and kernel is None:
            raise ValueError(f"learn_kernel={learn!r} needs a first value: pass kernel=")
        if isinstance(learn, str):
            checks.check_choice("learn_kernel", learn, ("non-negative",))
            self._hold("kernel_logits", _logits(_copied("kernel", kernel)), learn=True)
        else:
            is_kept = kernel is None or isinstance(kernel, nn.Parameter) or (_is_tracked(kernel) and not learn)
            self._hold("kernel", kernel if is_kept else _copied("kernel", kernel), learn)

    def _hold_level(self, name: str, value: Level | None, learn: bool) -> None:
        """Hold a level as ``log_<name>``; or as ``given_<name>`` if it is part of the user's graph."""
        if learn and value is None:
            raise ValueError(f"learn_{name}=True needs a first value: pass {name}=")
        if _is_tracked(value) and not learn:
            self._hold(f"given_{name}", value, learn=False)
            value = None
        self._hold(f"log_{name}", None if value is None else _logarithm(name, value, learn), learn)

    def _hold_bounds(self, bounds: Limits | None) -> None:
        """Hold the ends as ``lower_bound`` and ``upper_bound``. Only tensors become part of the state dict."""
        checks.check_pair(bounds := (None, None) if bounds is None else bounds)
        for name, end in zip(("lower_bound", "upper_bound"), bounds, strict=True):
            if end is None or isinstance(end, Real):
                setattr(self, name, end)
            else:
                self._hold(name, end if _is_tracked(end) else _copied("bounds", end).nan_to_num(math.nan), learn=False)

    def _remember_first_values(self) -> None:
        """Then move to the meta device, if the model is being built there."""
        own = self.state_dict().items()
        self._first_values = {name: each.clone() for name, each in own if "." not in name or name.startswith("noise.")}
        if torch.get_default_device().type == "meta":
            self.to_empty(device="meta", recurse=False)

    def _restore_first_values(self) -> None:
        held = self.state_dict(keep_vars=True)
        for name, value in self._first_values.items():
            if name not in held or held[name].grad_fn is not None:  # it was replaced, or is part of the user's graph
                continue
            if value.is_meta and not held[name].is_meta:
                raise ValueError(f"{name} was made on the meta device, with no values: make it with device='cpu'")
            held[name].copy_(value)

    def _level(self, name: str) -> Tensor | None:
        logarithm = getattr(self, f"log_{name}")
        if logarithm is None:
            return getattr(self, f"given_{name}", None)
        return logarithm.to(checks.working_dtype(logarithm)).exp()

    def __getattr__(self, name: str) -> Any:
        if name == "kernel" and "kernel_logits" in self._parameters:
            logits = self.kernel_logits
            return logits.flatten(-2).softmax(-1).view_as(logits)
        return super().__getattr__(name)


def _is_tracked(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad)


def _copied(name: str, value: Any) -> Tensor:
    exact = isinstance(value, Tensor) and value.dtype == torch.float64
    return checks.as_tensor(name, value).detach().to(torch.float64 if exact else torch.float32, copy=True)


def _logits(kernel: Tensor) -> Tensor:
    checks.require(kernel.isfinite() & (kernel >= 0), "kernel", kernel, "pass no negative tap, or learn_kernel=True")
    return (kernel / checks.kernel_sums("kernel", kernel) + EMPTY_TAPS / (kernel.shape[-2] * kernel.shape[-1])).log()


def _logarithm(name: str, value: Level, learn: bool) -> Tensor:
    level = _copied(name, value)
    remedy = "pass a positive standard deviation, or None to estimate it" if name == "sigma" else "pass positive values"
    checks.require(level.isfinite() & (level > 0 if learn else level >= 0), name, level, remedy)
    return level.log().clamp_min(LEAST_LOGARITHM)
