"""One call that restores an image."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._defects.survey import Defects, survey
from .._ground.fusion import fusing
from .._ground.maps import Maps
from .._solver.calibration import Calibration
from .._solver.health import examine
from .._solver.loops import Stop
from .._solver.method import Solver
from .._solver.observation import Observation
from . import checks, weights
from .checks import ArrayLike, Level
from .restorer import MAX_ITERATIONS, TOLERANCE, DTVpRestorer, full_precision, prepare
from .tiling import run_tiled, tile_size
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
    restorer.requires_grad_(False).to(image.device, checks.working_dtype(image))
    solver, observation = prepare(restorer, image, kernel, sigma, maps, mask)
    if solver.settings.preset.converge and len(solver.betas):
        solver = solver._replace(stop=Stop(TOLERANCE, MAX_ITERATIONS, record=False))
    tile = tile_size(observation, tile)

    size = max(1, GROUP_VALUES // observation.image[0].numel()) if image.is_cpu or tile else len(observation.image)
    with full_precision(image.device), fusing(solver.settings.compile, image.numel()):
        results = [_restore_group(solver, *group, tile) for group in _groups(solver, observation, size, find_defects)]
    images, sigmas = zip(*results, strict=True)
    return checks.as_given(images[0] if len(images) == 1 else torch.cat(images), image), torch.cat(sigmas).flatten()


def _groups(
    solver: Solver, observation: Observation, size: int, find_defects: bool
) -> Iterator[tuple[Observation, Defects | None]]:
    """Items to solve together. One with defects goes alone, so that its mask does not change the others."""
    for first in range(0, len(observation.image), size):
        group = observation.items(first, size)
        items = [group.items(index, 1) for index in range(len(group.image))]
        found = [survey(item, solver.settings) if find_defects else None for item in items]
        if any(defects is not None for defects in found):
            yield from zip(items, found, strict=True)
        else:
            yield group, None


def _restore_group(
    solver: Solver, observation: Observation, defects: Defects | None, tile: int | None
) -> tuple[Tensor, Tensor]:
    sound = observation if defects is None else defects.remove_from(observation)
    if tile is None:
        solution = solver.run(sound, Calibration())
        restored, noise, health = solution.image(), solution.problem.noise, examine(solution)
    else:
        restored, noise, health = run_tiled(solver, sound, tile)

    if solver.stop is not None and not health.converged:
        message = f"ADMM did not converge in {MAX_ITERATIONS} iterations: try a larger beta_t, or method='ml'"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    weights.warn_outside_training(solver.settings.method, sound, noise)
    too_sharp = 0.0 if defects is None else defects.too_sharp
    for index in range(len(restored)):
        own_noise, own_health = _of_item((noise, health), index, len(restored))
        for message in doubts(
            sound.items(index, 1), restored[index], own_noise, own_health, solver.settings, too_sharp
        ):
            warnings.warn(message, stacklevel=2)
    return restored if defects is None else defects.put_back(restored, observation.image), noise.sigma


def _of_item(figures: Any, index: int, count: int) -> Any:
    return tree_map_only(Tensor, lambda each: each.chunk(count)[index], figures)
