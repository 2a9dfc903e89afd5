"""One call that restores an image."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._ground.fusion import fusing
from .._ground.maps import Maps
from . import checks
from .automatic import Choice
from .blind import AUTOMATIC
from .checks import ArrayLike, Level
from .items import Handling, Restored, restore_blind, restore_group
from .light import Curve
from .progress import metered
from .restorer import full_precision
from .tiling import tile_size
from .verdict import about_kernel

GROUP_VALUES = 1 << 19  # on a CPU, batch items are solved in groups that stay in cache


def restore(
    image: ArrayLike,
    kernel: ArrayLike | str | None = None,
    sigma: Level | None = None,
    *,
    method: str = "auto",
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
        method: "learned", "ml", "tv", "paper", "tvp" or "tvp-sv". "auto" is "learned" where that serves the call,
            and otherwise "ml".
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
    choice = Choice(options | {"method": method, "boundary": boundary, "noise": noise})
    named = {"image": image, "kernel": kernel, "mask": mask}
    image, kernel, mask = (checks.channels_first(*each, channel_axis) for each in named.items())
    if not (isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress={progress!r}: pass True, False, or a function that takes the share that is done")
    with metered(progress) as meter:
        handling = Handling(tile, find_defects, linear_light, meter)
        restored = restore_with(choice, image, kernel, sigma, maps, mask, handling).image
    return restored if channel_axis is None or restored.dim() < 3 else restored.movedim(-3, channel_axis)


def restore_with(
    choice: Choice,
    image: ArrayLike,
    kernel: ArrayLike | str | None,
    sigma: Level | None,
    maps: Maps | None,
    mask: ArrayLike | None,
    handling: Handling,
) -> Restored:
    image, mask = checks.unmasked(image, mask)
    shape = None
    if isinstance(kernel, str):
        checks.check_choice("kernel", kernel, AUTOMATIC)
        shape, kernel = AUTOMATIC[kernel], None
    observation = choice.checked(image, kernel, sigma, maps, mask)
    solver = choice.solver_for(observation)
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
                restore_group(solver, group, own)
                if shape is None
                else [restore_blind(choice.solver_for, group, shape, own)]
            )
            own.meter(1)
    images, *lists = zip(*results, strict=True)
    restored = images[0] if len(images) == 1 else torch.cat(images)
    sigmas, estimates, messages, methods = ([each for part in parts for each in part] for parts in lists)
    if curve is not None:
        restored = curve.encode(restored)
        sigmas = [sigma / float(slope) for sigma, slope in zip(sigmas, curve.slope(stored), strict=True)]
    # A flawed kernel is the cause of whatever else went wrong.
    messages = about_kernel(kernel) or messages
    result = Restored(checks.as_given(restored, image), sigmas, estimates, messages, methods)
    for message in result.doubts:
        warnings.warn(message, stacklevel=3)
    return result
