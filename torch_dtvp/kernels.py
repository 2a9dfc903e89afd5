"""Blur kernels that sum to one: common shapes as (h, w) float32 tensors of odd size, and measured ones."""

import math

import torch
from torch import Tensor

from . import _checks as checks
from ._checks import VOLUMES, ArrayLike, check_count, check_positive
from ._kernels import shapes
from ._kernels.psf import looks_like_volume, mend

__all__ = ["disk", "gaussian", "motion", "prepare"]


def gaussian(std: float, size: int | None = None) -> Tensor:
    """A Gaussian of standard deviation ``std`` pixels, cut at three of them unless ``size`` is given."""
    check_positive("std", std)
    if size is not None:
        check_count("size", size, 1)
        if size % 2 == 0:
            raise ValueError(f"size={size} has no centre pixel: pass an odd number")
    return shapes.gaussian(std, size)


def disk(radius: float) -> Tensor:
    """Defocus: each pixel weighs the share of it that the disk covers."""
    check_positive("radius", radius)
    return shapes.disk(radius)


def motion(length: float, angle: float = 0.0) -> Tensor:
    """A straight streak of ``length`` pixels, at ``angle`` degrees anticlockwise from horizontal on screen."""
    check_positive("length", length)
    if not math.isfinite(angle):
        raise ValueError(f"angle={angle}: pass a finite number of degrees")
    return shapes.motion(length, angle)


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
