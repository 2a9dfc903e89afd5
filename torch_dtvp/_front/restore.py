"""One call that restores an image."""

import math
import warnings
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._defects import survey
from .._defects.survey import Defects
from .._ground.maps import Maps
from .._solver.health import Health, examine
from .._solver.loops import Stop
from .._solver.noise import grain
from . import checks, weights
from .checks import ArrayLike, Inputs, Level
from .pipeline import Job, execute
from .presets import PRESETS
from .restorer import MAX_ITERATIONS, TOLERANCE, DTVpRestorer, as_given, full_precision
from .settings import Settings
from .tiling import LARGEST_UNTILED, TILE_VALUES, restore_tiled
from .verdict import doubts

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
    find_defects: bool = True,
    **options: Any,
) -> Tensor:
    """Deblur and denoise an image, and warn if the result cannot be trusted.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W), in any unit. Integers come back as float32.
            The hidden values of a NumPy masked array count as unobserved.
        kernel: (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
        sigma: the noise's standard deviation in the image's units, or one for each item; None estimates it.
        method: "ml", "learned", "tv", "paper", "tvp" or "tvp-sv".
        boundary: "unknown", as a camera gives, or "periodic".
        noise: "gaussian", "poisson" or "impulse".
        mask: True where a pixel was observed.
        maps: used in place of the method's own.
        tile: the largest side of a tile; None tiles only large images.
        find_defects: set aside painted areas, hot and dead pixels and clipped lights.
        options: any other argument of ``DTVpRestorer``, such as ``strength``, ``channels`` or ``gain``.
    """
    restorer = DTVpRestorer(method=method, boundary=boundary, noise=noise, **options)
    return restore_with(restorer, image, kernel, sigma, maps, mask, tile, find_defects)[0]


def restore_with(
    restorer: DTVpRestorer,
    image: ArrayLike,
    kernel: ArrayLike | None,
    sigma: Level | None,
    maps: Maps | None,
    mask: ArrayLike | None,
    tile: int | None,
    find_defects: bool,
) -> tuple[Tensor, Tensor]:
    """The restored image and each item's noise level. The restorer is frozen and moved to the image."""
    image, mask = checks.unmasked(image, mask)
    inputs = restorer._check(image, kernel, sigma, maps, mask, values=True)
    restorer.requires_grad_(False).to(image.device, inputs.image.dtype)
    converge = PRESETS[restorer.settings.method].converge and len(restorer.log_betas) > 0
    job = restorer._job(inputs, Stop(TOLERANCE, MAX_ITERATIONS, record=False) if converge else None)
    tile = _tile_size(inputs, tile)

    size = max(1, GROUP_VALUES // inputs.image[0].numel()) if image.is_cpu or tile else len(inputs.image)
    with full_precision(image.device):
        groups = (inputs.items(first, size) for first in range(0, len(inputs.image), size))
        images, sigmas = zip(
            *(part for group in groups for part in _restore_group(group, job, tile, find_defects)), strict=True
        )
    return as_given(images[0] if len(images) == 1 else torch.cat(images), image), torch.cat(sigmas).flatten()


def _tile_size(inputs: Inputs, tile: int | None) -> int | None:
    height, width = inputs.image.shape[-2:]
    if tile is None:
        return max(256, math.isqrt(TILE_VALUES // inputs.image.shape[1])) if height * width > LARGEST_UNTILED else None
    checks.check_count("tile", tile, 16)
    return tile if tile < max(height, width) else None


def _defects(inputs: Inputs, settings: Settings) -> Defects | None:
    image, kernel, _, seen, _ = tree_map_only(Tensor, Tensor.detach, inputs)
    if settings.noise == "poisson":
        sigma = (settings.gain * (image - settings.offset).clamp_min(settings.gain)).sqrt()
    else:
        sigma = grain(image, None if seen is None else seen.to(image.dtype))
    kernel, seen = (None if part is None else part[0] for part in (kernel, seen))
    return survey.find_defects(image[0], kernel, sigma[0], seen, settings.noise == "impulse")


def _restore_group(inputs: Inputs, job: Job, tile: int | None, find_defects: bool) -> list[tuple[Tensor, Tensor]]:
    items = [inputs.items(index, 1) for index in range(len(inputs.image))]
    found = [_defects(item, job.settings) if find_defects else None for item in items]
    if all(defects is None for defects in found):
        return [_restore_sound(inputs, job, tile, 0.0)]
    results = []
    for item, defects in zip(items, found, strict=True):
        if defects is None:
            results.append(_restore_sound(item, job, tile, 0.0))
            continue
        seen = ~defects.unusable[None, None] if item.seen is None else item.seen & ~defects.unusable
        sound = item._replace(image=defects.remove_from(item.image), seen=seen)
        restored, sigma = _restore_sound(sound, job, tile, defects.too_sharp)
        results.append((defects.put_back(restored, item.image), sigma))
    return results


def _restore_sound(inputs: Inputs, job: Job, tile: int | None, too_sharp: float) -> tuple[Tensor, Tensor]:
    if tile is not None:
        restored, shared, health, converged = restore_tiled(inputs, job, tile)
    else:
        restored, _, outcome, shared, problem = execute(inputs, job)
        health, converged = examine(problem, outcome.state), outcome.converged
    if job.stop is not None and not converged:
        message = f"ADMM did not converge in {job.stop.max_iterations} iterations: try a larger beta_t, or method='ml'"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    weights.warn_outside_training(job.settings.method, inputs, shared.noise)
    count = len(restored)
    for index in range(count):
        noise = tree_map_only(Tensor, itemgetter(slice(index, index + 1)), shared.noise)
        own = Health(*(figure.view(count, -1)[index] for figure in health))
        for message in doubts(inputs.items(index, 1), restored[index], noise, own, job.settings, too_sharp):
            warnings.warn(message, stacklevel=2)
    return restored, shared.noise.sigma
