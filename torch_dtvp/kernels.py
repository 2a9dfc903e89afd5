"""Blur kernels that sum to one: common shapes, which are (h, w) and odd in size, and measured ones.

A shape's parameters may be tensors, which get gradients. One value for each item gives (B, 1, h, w).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from . import _checks as checks
from ._checks import VOLUMES, ArrayLike, check_count, check_positive
from ._kernels import shapes
from ._kernels.psf import looks_like_volume, mend
from ._maps.maps import broadcast_together

__all__ = ["disk", "gaussian", "motion", "prepare"]


def _shape(make: Callable[..., Tensor], **parameters: float | Tensor) -> Tensor:
    """The first parameter must be positive."""
    for index, (name, value) in enumerate(parameters.items()):
        if isinstance(value, Tensor):
            if value.dim() > 1 or value.numel() == 0:
                raise ValueError(f"{name} has shape {tuple(value.shape)}: pass one value, or one for each item")
            if checks.is_readable(value):
                holds = value.isfinite() & ((value > 0) | (index > 0))
                checks.require(holds, name, value, f"pass {'finite' if index else 'positive, finite'} values")
        elif index == 0:
            check_positive(name, value)
        elif not math.isfinite(value):
            raise ValueError(f"{name}={value}: pass a finite number of degrees")
    if not any(isinstance(value, Tensor) for value in parameters.values()):
        return make(*parameters.values())
    values = broadcast_together(*parameters.values())
    if values[0].dim() == 0:
        return make(*values)
    kernels = [make(*item) for item in zip(*values, strict=True)]
    side = max(len(kernel) for kernel in kernels)
    return torch.stack([F.pad(kernel, [(side - len(kernel)) // 2] * 4) for kernel in kernels])[:, None]


def gaussian(std: float | Tensor, size: int | None = None) -> Tensor:
    """A Gaussian of standard deviation ``std`` pixels, cut at three of them unless ``size`` is given."""
    if size is not None:
        check_count("size", size, 1)
        if size % 2 == 0:
            raise ValueError(f"size={size} has no centre pixel: pass an odd number")
    return _shape(partial(shapes.gaussian, size=size), std=std)


def disk(radius: float | Tensor) -> Tensor:
    """Defocus: each pixel weighs the share of it that the disk covers."""
    return _shape(shapes.disk, radius=radius)


def motion(length: float | Tensor, angle: float | Tensor = 0.0) -> Tensor:
    """A straight streak of ``length`` pixels, at ``angle`` degrees anticlockwise from horizontal on screen."""
    return _shape(shapes.motion, length=length, angle=angle)


def prepare(psf: ArrayLike) -> Tensor:
    """Make a kernel of a measured point spread function: (h, w), or (C, h, w) with one for each channel.

    Its background and the noise around it are removed, and it is centred, cropped and scaled to sum to one.
    An origin in the corner is moved to the centre. A clean kernel is only scaled.
    """
    given = checks.as_tensor("psf", psf).detach()
    if given.dim() not in (2, 3) or given.numel() == 0:
        raise ValueError(f"psf has shape {tuple(given.shape)}: pass (h, w), or (C, h, w) with one for each channel")
    checks.require(given.isfinite(), "psf", given, "pass finite values")
    planes = given.cpu().double().reshape(-1, *given.shape[-2:]).numpy()
    if looks_like_volume(planes):
        raise ValueError(f"psf has shape {tuple(given.shape)}, and passes through a focus. {VOLUMES}")
    mended = torch.from_numpy(mend(planes)[0])
    total = checks.kernel_sums("psf", mended)
    kernel = mended / torch.where((total - 1).abs() < 1e-6, 1, total)
    return (kernel if given.dim() == 3 else kernel[0]).to(checks.result_dtype(given)).to(given.device)
