"""One call that restores an image."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from .._ground.maps import Maps
from .._solver.loops import Stop
from . import checks, weights
from .checks import ArrayLike, Inputs, Level
from .pipeline import Job, execute
from .presets import PRESETS
from .restorer import MAX_ITERATIONS, TOLERANCE, DTVpRestorer, as_given, full_precision
from .tiling import LARGEST_UNTILED, TILE_VALUES, restore_tiled
from .units import Units

GROUP_VALUES = 1 << 19  # on a CPU, batch items are solved in groups that stay in cache


def restore(
    image: ArrayLike,
    kernel: ArrayLike | None = None,
    sigma: Level | None = None,
    *,
    method: str = "ml",
    boundary: str = "unknown",
    noise: str = "gaussian",
    mask: ArrayLike | None = None,
    maps: Maps | None = None,
    tile: int | None = None,
    **options: Any,
) -> Tensor:
    """Deblur and denoise an image.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W), in any unit. Integers come back as float32.
        kernel: (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
        sigma: the noise's standard deviation in the image's units, or one for each item; None estimates it.
        method: "ml", "learned", "tv", "paper", "tvp" or "tvp-sv".
        boundary: "unknown", as a camera gives, or "periodic".
        noise: "gaussian", "poisson" or "impulse".
        mask: True where a pixel was observed.
        maps: used in place of the method's own.
        tile: the largest side of a tile; None tiles only large images.
        options: any other argument of ``DTVpRestorer``, such as ``compile``, ``channels`` or ``gain``.
    """
    restorer = DTVpRestorer(method=method, boundary=boundary, noise=noise, **options)
    return restore_with(restorer, image, kernel, sigma, maps, mask, tile)[0]


def restore_with(
    restorer: DTVpRestorer,
    image: ArrayLike,
    kernel: ArrayLike | None,
    sigma: Level | None,
    maps: Maps | None,
    mask: ArrayLike | None,
    tile: int | None,
) -> tuple[Tensor, Tensor]:
    """The restored image and each item's noise level. The restorer is frozen and moved to the image."""
    image = checks.as_tensor("image", image)
    inputs = restorer._check(image, kernel, sigma, maps, mask, values=True)
    restorer.requires_grad_(False).to(image.device, inputs.image.dtype)
    converge = PRESETS[restorer.settings.method].converge and len(restorer.log_betas) > 0
    job = restorer._job(inputs, Stop(TOLERANCE, MAX_ITERATIONS, record=False) if converge else None)
    tile = _tile_size(inputs, tile)

    size = max(1, GROUP_VALUES // inputs.image[0].numel()) if image.is_cpu or tile else len(inputs.image)
    with full_precision(image.device):
        groups = [_restore_group(inputs.items(first, size), job, tile) for first in range(0, len(inputs.image), size)]
    images, units = zip(*groups, strict=True)
    restored = images[0] if len(images) == 1 else torch.cat(images)
    return as_given(restored, image), torch.cat([each.sigma for each in units]).flatten()


def _tile_size(inputs: Inputs, tile: int | None) -> int | None:
    height, width = inputs.image.shape[-2:]
    if tile is None:
        return max(256, math.isqrt(TILE_VALUES // inputs.image.shape[1])) if height * width > LARGEST_UNTILED else None
    checks.check_count("tile", tile, 16)
    return tile if tile < max(height, width) else None


def _restore_group(inputs: Inputs, job: Job, tile: int | None) -> tuple[Tensor, Units]:
    if tile is not None:
        restored, shared, converged = restore_tiled(inputs, job, tile)
    else:
        restored, _, outcome, shared = execute(inputs, job)
        converged = outcome.converged
    if job.stop is not None and not converged:
        message = f"ADMM did not converge in {job.stop.max_iterations} iterations: try a larger beta_t, or method='ml'"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    weights.warn_outside_training(job.settings.method, inputs, shared.units)
    return restored, shared.units
