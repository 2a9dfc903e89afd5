"""One call that restores an image."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._common import checks
from .._common.checks import ArrayLike, Level
from .._maps.maps import Maps
from .._problem.call import Call
from ..operators import Operator
from .lazy import restore_lazily
from .pipeline import Pipeline
from .progress import metered


def restore(
    image: ArrayLike,
    kernel: ArrayLike | str | None = None,
    sigma: Level | None = None,
    *,
    operator: Operator | None = None,
    dims: int = 2,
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
    """Deblur, denoise or reconstruct an image, and warn if the result cannot be trusted.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W), in any unit. Integers come back as float32.
            The hidden values of a NumPy masked array count as unobserved. A Dask array gives a lazy Dask array.
        kernel: (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
            "auto" estimates it as ``estimate_kernel`` does, and "gaussian:auto", "disk:auto" or "motion:auto" within
            that shape. An image for which none is found comes back as it is, with a warning.
        sigma: the noise's standard deviation in the image's units: a number, one for each item, or a map shaped like
            the image. None estimates it.
        operator: any linear forward model, in place of a kernel. The image is then its measurements, and unless it
            is a blur, sigma is needed.
        dims: 3 for a volume, (D, H, W), (C, D, H, W) or (B, C, D, H, W), whose kernel has three axes of space too.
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

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(48, 48)
        >>> bool(restore(noisy).std() < 0.02)
        True
    """
    pipeline = Pipeline(method, tile, find_defects, linear_light, dims=dims, boundary=boundary, noise=noise, **options)
    named = {"image": image, "kernel": kernel, "mask": mask}
    image, kernel, mask = (checks.channels_first(*each, channel_axis, dims) for each in named.items())
    if not (isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress={progress!r}: pass True, False, or a function that takes the share that is done")
    call = Call(image, kernel, sigma, maps, mask, operator)
    if checks.is_lazy(image):
        restored = restore_lazily(pipeline, call)
    else:
        with metered(progress) as meter:
            restored, _ = pipeline(call, meter)
    return (
        restored
        if channel_axis is None or restored.ndim <= dims
        else checks.move_axis(restored, -dims - 1, channel_axis)
    )
