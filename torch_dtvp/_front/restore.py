"""One call that restores an image."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._blind.search import Estimate
from .._defects.survey import Defects, survey
from .._ground.fusion import fusing
from .._ground.maps import Maps
from .._solver.calibration import Calibration
from .._solver.health import examine
from .._solver.loops import Stop
from .._solver.method import Solver
from .._solver.noise.account import white_level
from .._solver.observation import Observation
from . import checks, weights
from .blind import AUTOMATIC, find_kernel
from .checks import ArrayLike, Level
from .light import Curve
from .progress import Meter, metered
from .restorer import MAX_ITERATIONS, TOLERANCE, DTVpRestorer, full_precision, prepare
from .tiling import run_tiled, tile_size
from .verdict import SHARPER, about_kernel, doubts, undershot_share

RUINED, DOUBTFUL = 0.02, 0.003  # shares of the pixels under black, at which a confirmed or other kernel is given up
SMALLEST_SCHEDULED = 10_000  # pixels: under it, all layers take no time to speak of
GROUP_VALUES = 1 << 19  # on a CPU, batch items are solved in groups that stay in cache


class Handling(NamedTuple):
    """What ``restore`` does around the solver."""

    tile: int | None = None
    find_defects: bool = True
    linear_light: bool = False
    scheduled: bool = True  # the restorer's layers are not the caller's own choice
    meter: Meter = Meter()


class Restored(NamedTuple):
    image: Tensor
    sigmas: list[float]  # each item's noise level
    estimates: list[Estimate]  # each item's, if the kernel was to be found
    doubts: list[str]


def restore(
    image: ArrayLike,
    kernel: ArrayLike | str | None = None,
    sigma: Level | None = None,
    *,
    method: str = "ml",
    boundary: str = "unknown",
    noise: str = "gaussian",
    mask: ArrayLike | None = None,
    maps: Maps | None = None,
    tile: int | None = None,
    find_defects: bool = True,
    linear_light: bool = False,
    channel_axis: int | None = None,
    progress: bool | Callable[[float], object] = False,
    **options: Any,
) -> Tensor:
    """Deblur and denoise an image, and warn if the result cannot be trusted.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W), in any unit. Integers come back as float32.
            The hidden values of a NumPy masked array count as unobserved.
        kernel: (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
            "auto" estimates it as ``estimate_kernel`` does, and "gaussian:auto", "disk:auto" or "motion:auto" within
            that shape. An image for which none is found comes back as it is, with a warning.
        sigma: the noise's standard deviation in the image's units, or one for each item; None estimates it.
        method: "ml", "learned", "tv", "paper", "tvp" or "tvp-sv".
        boundary: "unknown", as a camera gives, or "periodic".
        noise: "gaussian", "poisson" or "impulse".
        mask: True where a pixel was observed.
        maps: used in place of the method's own.
        tile: the largest side of a tile; None tiles only large images.
        find_defects: set aside painted areas, hot and dead pixels and clipped lights, and fit stars on their own.
        linear_light: undo the sRGB curve first, and apply it again to the result.
        channel_axis: the axis of channels, such as -1 for (H, W, C). It also holds for a kernel or a mask that has
            more than two axes, and for the result.
        progress: True shows a bar with the time left. A function is called with the share that is done.
        options: any other argument of ``DTVpRestorer``, such as ``strength``, ``channels`` or ``gain``.
    """
    restorer = DTVpRestorer(method=method, boundary=boundary, noise=noise, **options)
    named = {"image": image, "kernel": kernel, "mask": mask}
    image, kernel, mask = (checks.channels_first(*each, channel_axis) for each in named.items())
    scheduled = all(options.get(name) is None for name in ("iterations", "rounds", "beta_t", "beta_r"))
    if not (isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress={progress!r}: pass True, False, or a function that takes the share that is done")
    with metered(progress) as meter:
        handling = Handling(tile, find_defects, linear_light, scheduled, meter)
        restored = restore_with(restorer, image, kernel, sigma, maps, mask, handling).image
    return restored if channel_axis is None or restored.dim() < 3 else restored.movedim(-3, channel_axis)


def restore_with(
    restorer: DTVpRestorer,
    image: ArrayLike,
    kernel: ArrayLike | str | None,
    sigma: Level | None,
    maps: Maps | None,
    mask: ArrayLike | None,
    handling: Handling,
) -> Restored:
    """The restorer is frozen and moved to the image."""
    image, mask = checks.unmasked(image, mask)
    restorer.requires_grad_(False).to(checks.working_dtype(image)).to(image.device)
    shape = None
    if isinstance(kernel, str):
        checks.check_choice("kernel", kernel, AUTOMATIC)
        shape, kernel = AUTOMATIC[kernel], None
    solver, observation = prepare(restorer, image, kernel, sigma, maps, mask)
    solver = _paced(solver, observation, handling.scheduled)
    handling = handling._replace(tile=tile_size(observation, handling.tile))
    if handling.linear_light and solver.settings.noise == "poisson":
        raise ValueError("linear_light=True, but photon counts are linear already: leave it out")
    curve, stored = Curve.of(observation.image) if handling.linear_light else None, observation
    observation = observation if curve is None else curve.linearise(observation)

    size = (
        max(1, GROUP_VALUES // observation.image[0].numel())
        if image.is_cpu or handling.tile
        else len(observation.image)
    )
    size, results = 1 if shape else size, []
    with full_precision(image.device), fusing(solver.settings.compile, image.numel()):
        for first in range(0, len(observation.image), size):
            group = observation.items(first, size)
            own = handling._replace(meter=handling.meter.part(first, len(observation.image), len(group.image)))
            results += (
                _restore_group(solver, group, own) if shape is None else [_restore_blind(solver, group, shape, own)]
            )
            own.meter(1)
    images, *lists = zip(*results, strict=True)
    restored = images[0] if len(images) == 1 else torch.cat(images)
    sigmas, estimates, messages = ([each for part in parts for each in part] for parts in lists)
    if curve is not None:
        restored = curve.encode(restored)
        sigmas = [sigma / float(slope) for sigma, slope in zip(sigmas, curve.slope(stored), strict=True)]
    # A flawed kernel is the cause of whatever else went wrong.
    messages = about_kernel(kernel) or messages
    result = Restored(checks.as_given(restored, image), sigmas, estimates, messages)
    for message in result.doubts:
        warnings.warn(message, stacklevel=3)
    return result


def _paced(solver: Solver, observation: Observation, scheduled: bool) -> Solver:
    """On to the stopping rule, or by the learned schedule on the problems that it was learned for."""
    settings, preset = solver.settings, solver.settings.preset
    if preset.converge and len(solver.betas):
        return solver._replace(stop=Stop(TOLERANCE, MAX_ITERATIONS, record=False))
    is_usual = settings.noise == "gaussian" and not (settings.states_objective or observation.inpainting)
    is_worth_it = observation.image[0, 0].numel() >= SMALLEST_SCHEDULED and observation.maps is None
    if preset.schedule and scheduled and is_usual and is_worth_it:
        return solver._replace(betas=solver.betas.new_tensor(preset.schedule), brisk=True)
    return solver


def _restore_blind(solver: Solver, item: Observation, shape: str, handling: Handling) -> Restored:
    estimate = find_kernel(item, shape)
    if estimate.declined is None:
        kernel = estimate.kernel.to(item.image)[None, None]
        blurred = item._replace(kernel=kernel, inpainting=False, estimated_kernel=True)
        (result,) = _restore_group(solver, blurred, handling)
        allowed = RUINED if estimate.confirmed else DOUBTFUL
        if SHARPER not in result.doubts and undershot_share(item.image, result.image) < allowed:
            return result._replace(estimates=[estimate])
        estimate = Estimate.none("the best kernel that was found makes it ring", kernel)
    sigma = float(white_level(item.image.detach(), item.weights()).mean())
    return Restored(item.image.clone(), [sigma], [estimate], [f"the image was left as it is: {estimate.declined}."])


def _restore_group(solver: Solver, group: Observation, handling: Handling) -> list[Restored]:
    """An item with defects is solved alone, so that its mask does not change the others."""
    settings, items = solver.settings, [group.items(index, 1) for index in range(len(group.image))]
    found = [survey(item, settings) if handling.find_defects else None for item in items]
    if all(defects is None for defects in found):
        return [_solve_and_judge(solver, group, None, handling)]
    return [_solve_and_judge(solver, item, defects, handling) for item, defects in zip(items, found, strict=True)]


def _solve_and_judge(solver: Solver, observation: Observation, defects: Defects | None, handling: Handling) -> Restored:
    sound = observation if defects is None else defects.remove_from(observation)
    if handling.tile is None:
        solution = solver.run(sound, Calibration())
        restored, noise, health = solution.image(), solution.problem.noise, examine(solution)
    else:
        restored, noise, health = run_tiled(solver, sound, handling.tile, handling.meter)

    if solver.stop is not None and not health.converged:
        message = f"ADMM did not converge in {MAX_ITERATIONS} iterations: leave penalty_growth out, or try method='ml'"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    weights.warn_outside_training(solver.settings.method, sound, noise)
    too_sharp, messages = 0.0 if defects is None else defects.too_sharp, []
    for index in range(len(restored)):
        own_noise, own_health = _of_item((noise, health), index, len(restored))
        messages += doubts(sound.items(index, 1), restored[index], own_noise, own_health, solver.settings, too_sharp)
    restored = restored if defects is None else defects.put_back(restored, observation.image)
    return Restored(restored, noise.sigma.flatten().tolist(), [], messages)


def _of_item(figures: Any, index: int, count: int) -> Any:
    return tree_map_only(Tensor, lambda each: each.chunk(count)[index], figures)
