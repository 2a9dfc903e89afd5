"""One call that restores an image."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._common import checks
from .._common.checks import ArrayLike, Level, Limits
from .._maps.maps import Maps
from .._noise.models import NoiseModel
from .._problem.call import Call
from ..operators import Operator
from .item import log_notes
from .lazy import restore_lazily
from .model import Model
from .pipeline import Pipeline
from .progress import metered


def restore(
    image: ArrayLike,
    kernel: ArrayLike | str | None = None,
    sigma: Level | None = None,
    *,
    operator: Operator | None = None,
    dims: int = 2,
    method: str | Callable[[Tensor, Tensor], Maps] = "auto",
    model: Model | None = None,
    boundary: str | None = None,
    noise: str | NoiseModel = "auto",
    mask: ArrayLike | None = None,
    maps: Maps | None = None,
    bounds: Limits | None = None,
    init: ArrayLike | None = None,
    tile: int | None = None,
    find_defects: bool = True,
    linear_light: bool = False,
    channel_axis: int | None = None,
    progress: bool | Callable[[float], object] = False,
    return_std: bool = False,
    **options: Any,
) -> Any:
    """Deblur, denoise or reconstruct an image, and warn if the result cannot be trusted.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W), real or complex, in any unit. Integers come back as float32.
            The hidden values of a NumPy masked array count as unobserved. A Dask array stays lazy, in an xarray too.
        kernel: the blur, (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
            "auto" estimates it as ``estimate_kernel`` does, and "gaussian:auto", "disk:auto" or "motion:auto" within
            that shape. An image for which none is found comes back as it is, with a warning.
        sigma: the noise's standard deviation in the image's units. It is a number, one for each item, or a map shaped
            like the image. None estimates it.
        operator: any linear forward model, in place of a kernel. The image is then its measurements.
        dims: 3 for a volume, (D, H, W), (C, D, H, W) or (B, C, D, H, W), whose kernel has three axes of space too.
        method: "learned", "ml", "tv", "paper", "tvp" or "tvp-sv". "auto" is "learned" where that serves the call,
            and otherwise "ml". A module of your own maps the present image and the noise level to ``Maps``.
        model: a ``DTVpRestorer``, such as one that ``fit`` has trained, or its file. It takes the place of the method.
            Its kernel, sigma and other options serve where the call gives none. It gets no gradient.
        boundary: "unknown", as a camera gives, which is the default; or "periodic". A ``Blur`` has its own.
        noise: "gaussian", "poisson", "impulse" or a ``noise.NoiseModel``. "auto" is "gaussian" for a picture, and is
            measured in a volume, whose ``offset`` is measured too unless it is given. Under an operator it is fitted:
            counts, uneven and correlated levels, stripes and outliers.
        mask: True where a pixel was observed. It broadcasts to the image.
        maps: the regulariser's parameters, in place of the estimated ones.
        bounds: (lower, upper), which the iterations enforce. Each is a number, a tensor that broadcasts to the
            result, or None. Equal ends fix a pixel. For a complex image, ``upper`` limits the modulus.
        init: where the iterations start, in place of the first estimate; shaped like the result.
        tile: the largest side of a tile; None tiles only large images.
        find_defects: set aside painted areas, hot and dead pixels and clipped lights, and fit stars on their own.
            Under a blur also correct stripes. In a volume also set aside padding, blank planes and cosmic rays, and
            correct flicker. Under an operator, False keeps "auto" from fitting the noise. Each find is logged.
        linear_light: undo the sRGB curve first, and apply it again to the result.
        channel_axis: the axis of channels, such as -1 for (H, W, C). It also holds for the result, and for
            a kernel, a mask, a map of sigma, bounds or an ``init`` with more than two axes.
        progress: True shows a bar with the time left. A function is called with the share that is done.
        return_std: also estimate the standard deviation of each pixel's error. It has no gradient.
        **options: any other argument of ``DTVpRestorer``, such as ``strength``, ``channels`` or ``gain``.

    Returns:
        The restored image, in the shape and the units of the input, or in the shape that the operator takes.
        With ``return_std`` it is the pair ``(image, std)``, both of that shape.

    Raises:
        ValueError: if a shape or a value is not valid, or if two options exclude each other.
        TypeError: if an option is unknown, or an argument is of the wrong type.

    Example:
        >>> import torch
        >>> from torch_dtvp import restore
        >>> noisy = 0.5 + 0.1 * torch.randn(48, 48)
        >>> bool(restore(noisy).std() < 0.02)
        True
    """
    options |= {"dims": dims, "noise": noise, "boundary": boundary}
    pipeline = Pipeline(method, tile, find_defects, linear_light, return_std, model, **options)
    dims = pipeline.settings.dims
    if not (isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress={progress!r}: pass True, False, or a function that takes the share that is done")
    labelled: Any = image
    image, mask = _without_labels(image), _without_labels(mask)
    call = Call(image, kernel, sigma, maps, mask, operator, init=init, bounds=bounds, boundary=boundary)
    call = call if channel_axis is None else _with_channels_first(call, channel_axis, dims)
    if checks.is_lazy(image):
        if progress:
            checks.warn_ignored("progress", "a Dask array is computed later, so use dask.diagnostics.ProgressBar")
        results = [restore_lazily(pipeline, call)]
    else:
        with metered(progress) as meter:
            restored, std, items = pipeline(call, meter)
        log_notes(items)
        results = [restored, std] if return_std else [restored]
    if channel_axis is not None and results[0].ndim > dims:
        results = [checks.move_axis(each, -dims - 1, channel_axis) for each in results]
    if return_std:
        return tuple(results)
    return results[0] if labelled is image else labelled.copy(deep=False, data=results[0])


def _without_labels(array: Any) -> Any:
    """The Dask array within an xarray, and anything else as it is."""
    return array.data if type(array).__module__.startswith("xarray") and checks.is_lazy(array.data) else array


def _with_channels_first(call: Call, channel_axis: int, dims: int) -> Call:
    def moved(name: str, value: Any) -> Any:
        return checks.channels_first(name, value, channel_axis, dims)

    arrays = {name: moved(name, getattr(call, name)) for name in ("image", "kernel", "mask", "init")}
    if call.bounds is not None:
        checks.check_pair(call.bounds)
        arrays["bounds"] = tuple(moved("bounds", end) for end in call.bounds)
    # Only a map that is laid out like the image follows its channels. Any other has them first, or has none.
    shape, image = tuple(getattr(call.sigma, "shape", ())), arrays["image"]
    given = checks.move_axis(image, -dims - 1, channel_axis).shape if image.ndim > dims else ()
    if shape and checks.broadcasts(shape, given[-len(shape) :]):
        arrays["sigma"] = moved("sigma", call.sigma)
    return call._replace(**arrays)
