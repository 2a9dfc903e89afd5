"""The value of --kernel."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import Tensor

from .. import kernels
from ..io._kernel import kernel_in
from .main import KERNEL_HELP

_SHAPES: dict[str, tuple[Callable[..., Tensor], str]] = {
    "gaussian": (kernels.gaussian, "STD"),
    "motion": (kernels.motion, "LENGTH,ANGLE"),
    "disk": (kernels.disk, "RADIUS"),
}
LARGEST_PARAMETER = 300


def _from_formula(name: str, parameters: str) -> np.ndarray:
    make, usage = _SHAPES[name]
    try:
        numbers = [float(number) for number in parameters.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(usage.split(",")) or not 0 < numbers[0] <= LARGEST_PARAMETER:
        raise ValueError(
            f"write {name}:{usage} with decimal points, the size above 0 and up to {LARGEST_PARAMETER} pixels"
        )
    return make(*numbers).double().numpy()


def _from_file(path: Path) -> np.ndarray:
    if not path.is_file():
        raise ValueError(f"there is no such file: pass {KERNEL_HELP}")
    return kernel_in(path)


def _point_out_flaws(text: str, kernel: np.ndarray) -> None:
    down, right = (
        float((index * kernel).sum()) - size // 2
        for index, size in zip(np.indices(kernel.shape), kernel.shape, strict=True)
    )
    if math.hypot(down, right) > max(1.5, max(kernel.shape) / 6):
        warnings.warn(
            f"--kernel {text} is off-centre by {right:+.1f} pixels in x and {down:+.1f} in y, and the result "
            "will shift the other way: crop it around its centre",
            stacklevel=1,
        )
    if min(kernel.shape) > 4 and kernel[[0, 0, -1, -1], [0, -1, 0, -1]].min() > 2 * kernel.min() + 0.5 * kernel.max():
        warnings.warn(f"--kernel {text} looks dark on a bright ground: invert it", stacklevel=1)


def load_kernel(text: str) -> np.ndarray:
    """A kernel that sums to one, as it lies on the upright image."""
    name, colon, parameters = text.partition(":")
    try:
        kernel = (
            _from_formula(name.lower(), parameters) if colon and name.lower() in _SHAPES else _from_file(Path(text))
        )
        if not np.isfinite(kernel).all():
            raise ValueError("it holds NaN or infinite values: replace them")
        if abs(kernel.sum()) <= 1e-5 * np.abs(kernel).sum():
            raise ValueError("it sums to zero: pass a blur kernel")
    except ValueError as error:
        raise ValueError(f"--kernel {text}: {error}") from error
    kernel = kernel / kernel.sum()
    _point_out_flaws(text, kernel)
    return kernel
