"""The arguments of a call with ``dims=3``."""

import numpy as np
import torch
from torch import Tensor

from . import _checks as checks
from ._checks import ArrayLike, Level
from ._maps.maps import Maps, check_maps
from ._observation import Observation


def as_volumes(name: str, values: Tensor) -> Tensor:
    if values.dim() not in (3, 4, 5) or values.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}: with dims=3, pass (D, H, W), (C, D, H, W) or (B, C, D, H, W)"
        )
    return values[(None,) * (5 - values.dim())]


def _for_batch(name: str, given: Tensor, batch: Tensor) -> Tensor:
    """Four axes are one for each channel; or for each item, if there is only one channel."""
    values = given[:, None] if given.dim() == 4 and batch.shape[1] == 1 else as_volumes(name, given)
    if not checks.broadcasts(values.shape[:2], batch.shape[:2]):
        raise ValueError(
            f"{name} has shape {tuple(given.shape)}: pass one with three axes, or one for each of the "
            f"{batch.shape[1]} channels, or of the {batch.shape[0]} items and their channels"
        )
    return values


def check_psf(kernel: ArrayLike, batch: Tensor, periodic: bool, values: bool) -> Tensor:
    """It sums to one. What reaches further than from one face to the other is cut off."""
    if isinstance(kernel, str):
        raise TypeError(
            f"kernel={kernel!r}, but the PSF of a volume is not estimated: pass one, such as kernels.widefield"
        )
    psf = _for_batch("kernel", checks.as_tensor("kernel", kernel, batch), batch)
    if values:
        checks.require(psf.isfinite(), "kernel", psf, "pass finite values")
    for axis in (2, 3, 4):
        size, most = psf.shape[axis], batch.shape[axis] if periodic else 2 * batch.shape[axis] - 1
        psf = psf if size <= most else psf.narrow(axis, size // 2 - most // 2, most)
    return psf / checks.kernel_sums("kernel", psf.flatten(2, 3), values)[..., None]


def check_volume(
    image: ArrayLike,
    kernel: ArrayLike | None,
    sigma: Level | None,
    maps: Maps | None,
    mask: ArrayLike | None,
    periodic: bool,
    always_values: bool,
) -> tuple[Observation, Tensor]:
    """And the image as a tensor, in the shape in which it was given."""
    given = checks.as_tensor("image", image)
    batch, values = (
        as_volumes("image", given).to(checks.working_dtype(given)),
        always_values or checks.is_readable(given),
    )
    observed = (
        torch.from_numpy(~np.ma.getmaskarray(image)).view(batch.shape) if isinstance(image, np.ma.MaskedArray) else None
    )
    if mask is not None:
        own = _for_batch("mask", checks.as_tensor("mask", mask).to(batch.device), batch)
        if own.shape[2:] != batch.shape[2:]:
            raise ValueError(
                f"mask has shape {tuple(own.shape[2:])}: pass that of the volume, {tuple(batch.shape[2:])}"
            )
        if values:
            checks.require((own == 0) | (own == 1), "mask", own, "pass booleans, True where a voxel was observed")
        observed = own != 0 if observed is None else observed & (own != 0)
    if observed is not None:
        if values and not observed.flatten(2).any(2).all():
            raise ValueError("mask is empty for a volume or a channel: it must be True where a voxel was observed")
        batch = torch.where(observed, batch, 0)
    if values:
        checks.check_finite(batch)
    observation = Observation(
        batch,
        None if kernel is None else check_psf(kernel, batch, periodic, values),
        None if sigma is None else checks.check_sigma(sigma, batch, values),
        observed,
        None if maps is None else check_maps(maps, batch, values),
        inpainting=kernel is None and observed is not None,
    )
    return observation, given
