"""Turn the arguments of one call into what the solver takes. Shapes are always checked, values only if ``values``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import _checks as checks
from ._checks import ArrayLike, Level
from ._execution import full_precision
from ._maps.maps import Maps, check_maps
from ._noise.flat_blocks import white_level
from ._observation import Measurements, Observation
from ._settings import Settings
from ._tensor_ops import safe_sqrt, weighted_mean
from ._volume_arguments import check_volume
from .operators import Blur, Operator, SpaceVaryingBlur
from .operators._matrix import as_rows, check_linear

MOSTLY = 0.9


class Call(NamedTuple):
    """The arguments that ``restore``, ``forward`` and ``solve`` share, as the user gave them."""

    image: ArrayLike
    kernel: Any = None
    sigma: Level | None = None
    maps: Maps | None = None
    mask: ArrayLike | None = None
    operator: Operator | None = None
    strength: Level | None = None
    mu: Level | None = None


class Checked(NamedTuple):
    data: Observation | Measurements
    settings: Settings  # with the boundary of a ``Blur``
    batch_shape: tuple[int, ...]  # the result's axes before the last two
    dtype: torch.dtype

    def as_given(self, restored: Tensor) -> Tensor:
        """With the leading axes and the floating-point type of the user's input."""
        return restored.reshape(*self.batch_shape, *restored.shape[2:]).to(self.dtype)


def check_call(call: Call, settings: Settings, always_values: bool) -> Checked:
    """Without ``always_values``, values are checked where reading them stalls no device, and an operator is trusted."""
    if call.strength is not None and call.mu is not None:
        raise ValueError("mu and strength both set the strength: pass one of them")
    if call.mu is not None:  # the settings then only say that there is one
        settings = replace(settings, mu=settings.mu or 1.0, tau=None, strength=1.0)
    elif call.strength is not None and settings.mu is not None:
        settings = replace(settings, mu=None)
    if call.operator is not None:
        check_operator(call.operator, call.kernel)
        if settings.dims == 3:
            raise ValueError("operator= serves pictures: with dims=3, pass the PSF as kernel=")
    check = _check_picture if call.operator is None or type(call.operator) is Blur else _check_measurements
    checked = check(call, settings, always_values)
    like = checked.data[0] if isinstance(checked.data, Observation) else checked.data[0][:, None, None]
    values, remedy = always_values or checks.is_readable(like), "pass a positive, finite number, or one for each item"
    strength, mu = (
        None if value is None else checks.check_per_item(name, value, like, values, remedy)
        for name, value in (("strength", call.strength), ("mu", call.mu))
    )
    return checked._replace(data=checked.data._replace(strength=strength, mu=mu))


def _check_picture(call: Call, settings: Settings, always_values: bool) -> Checked:
    kernel = call.kernel
    if settings.dims == 3:
        data, image = check_volume(
            call.image, kernel, call.sigma, call.maps, call.mask, settings.periodic, always_values
        )
        _check_counts(data.image, data.sigma, data.weights(), settings, always_values or checks.is_readable(image))
        return Checked(data, settings, tuple(image.shape[:-3]), checks.result_dtype(image))
    if isinstance(call.operator, Blur):
        kernel, settings = call.operator.kernel, replace(settings, boundary=call.operator.boundary)
    image, mask = checks.unmasked(call.image, call.mask)
    values, guess_layout = always_values or checks.is_readable(image), settings.channels == "auto"
    data = check_observation(image, kernel, call.sigma, call.maps, mask, guess_layout=guess_layout, values=values)
    _check_counts(data.image, data.sigma, data.weights(), settings, values)
    if data.precision is not None and settings.noise == "impulse":
        raise ValueError("sigma is a map, but noise='impulse' takes one level: pass that, or leave noise out")
    return Checked(data, settings, tuple(image.shape[:-2]), checks.result_dtype(image))


def check_observation(
    image: Tensor,
    kernel: ArrayLike | None,
    sigma: Level | None,
    maps: Maps | None,
    mask: ArrayLike | None,
    *,
    guess_layout: bool,
    values: bool,
) -> Observation:
    batch = checks.as_batch(image, guess_layout)
    observed = None if mask is None else checks.check_mask(mask, batch, values)
    batch = batch if observed is None else torch.where(observed, batch, 0)
    if values:
        checks.check_finite(batch)
    level, precision = (
        (None, None) if sigma is None else checks.check_sigma_or_map(sigma, batch, image.shape, observed, values)
    )
    return Observation(
        batch,
        None if kernel is None else checks.check_kernel(kernel, batch, values),
        level,
        observed,
        None if maps is None else check_maps(maps, batch, values),
        inpainting=kernel is None and mask is not None,
        precision=precision,
    )


def _check_counts(image: Tensor, sigma: Tensor | None, mask: Tensor | None, settings: Settings, values: bool) -> None:
    if settings.noise != "poisson":
        return
    if sigma is not None:
        raise ValueError("noise='poisson' takes its level from the counts: leave sigma out, and set gain= if need be")
    if values and (weighted_mean((image < settings.offset).to(image.dtype), mask) > MOSTLY).any():
        raise ValueError(
            f"offset={settings.offset:g} lies above most of the image, but photon counts cannot be negative: "
            "pass the value of a pixel with no light"
        )


def check_init(init: ArrayLike, call: Checked) -> Tensor:
    """As a batch in the working precision."""
    like = call.data[0]
    if isinstance(call.data, Measurements):
        like = like.new_empty(call.data.matrix.shape)[..., call.data.matrix.window[0], call.data.matrix.window[1]]
    image, shape = checks.as_tensor("init", init, like), (*call.batch_shape, *like.shape[2:])
    if tuple(image.shape) != shape:
        raise ValueError(f"init has shape {tuple(image.shape)}: pass an image shaped like the result, {shape}")
    if checks.is_readable(image):
        checks.require(image.isfinite(), "init", image, "pass finite values")
    return image.reshape(like.shape)


def check_operator(operator: object, kernel: object) -> None:
    if not isinstance(operator, Operator):
        raise TypeError(
            f"operator is a {type(operator).__name__}: wrap a function as operators.Linear(function, (C, H, W)), "
            "and give deepinv's physics to DTVpReconstructor"
        )
    if kernel is not None:
        raise ValueError("kernel and operator both give the forward model: pass one of them")


def _check_measurements(call: Call, settings: Settings, always_values: bool) -> Checked:
    operator = call.operator
    assert operator is not None
    _check_settings_for_operator(settings)
    given, mask = checks.as_tensor("image", call.image, allow_complex=True), call.mask
    values, real = always_values or checks.is_readable(given), given.real if given.is_complex() else given
    y = given.to(torch.promote_types(given.dtype, checks.working_dtype(real)))
    if y.numel() == 0:
        raise ValueError(f"image has shape {tuple(y.shape)} and is empty: pass the measurements")
    observed = None if mask is None else _check_measurement_mask(mask, y, values)
    if isinstance(call.image, np.ma.MaskedArray):
        shown = torch.from_numpy(~np.ma.getmaskarray(call.image))
        observed = shown if observed is None else observed & shown
    y = y if observed is None else torch.where(observed, y, 0)
    with full_precision(y.device):
        matrix, shape, batch_shape = operator._bound_to(y)
        rows = as_rows(y.reshape(shape))
        if values:
            checks.check_finite(rows)
        if always_values:
            check_linear(matrix, rows)

    like = rows.new_empty(matrix.shape)[..., matrix.window[0], matrix.window[1]]
    sigma: Tensor | None = None
    if call.sigma is not None:
        mask = None if observed is None else observed.reshape(shape)
        levels, precision = checks.check_sigma_or_map(call.sigma, y.real.reshape(shape), y.shape, mask, values)
        sigma = levels.reshape(-1, 1, 1, 1)
        if precision is not None:
            factors = _for_each_real_number(safe_sqrt(precision).expand(shape), y)
            matrix, rows = matrix.with_rows_scaled(factors), rows * factors
    elif settings.noise == "gaussian" and isinstance(operator, Blur | SpaceVaryingBlur):  # y is a picture
        weights = None if observed is None else observed.reshape(shape).to(y.dtype)
        sigma = white_level(y.reshape(shape), weights).mean(1, keepdim=True)
    elif settings.noise == "gaussian" and settings.mu is None:
        raise ValueError(
            f"sigma=None, but the noise cannot be measured through a {type(operator).__name__}: pass sigma=, "
            "the standard deviation of each measurement, or of its real and of its imaginary part"
        )
    if observed is not None:
        observed = _for_each_real_number(observed.reshape(shape), y).to(rows.dtype)
    _check_counts(rows[:, None, None], sigma, None if observed is None else observed[:, None, None], settings, values)
    maps = None if call.maps is None else check_maps(call.maps, like, values)
    data = Measurements(rows, matrix, sigma, observed, maps)
    return Checked(data, settings, batch_shape, checks.result_dtype(real))


def _for_each_real_number(values: Tensor, y: Tensor) -> Tensor:
    return values.reshape(values.shape[0], -1).repeat_interleave(1 + y.is_complex(), 1)


def _check_settings_for_operator(settings: Settings) -> None:
    if settings.noise == "impulse":
        raise ValueError("noise='impulse' needs a picture and a kernel: with an operator, leave outliers out by mask=")
    if settings.preset.has_network and settings.mu is not None:
        raise ValueError(f"mu={settings.mu}: with an operator, method='learned' takes strength= instead")


def _check_measurement_mask(mask: ArrayLike, y: Tensor, values: bool) -> Tensor:
    given = checks.as_tensor("mask", mask).to(y.device)
    if given.dim() > y.dim() or not checks.broadcasts(given.shape, y.shape[y.dim() - given.dim() :]):
        raise ValueError(f"mask has shape {tuple(given.shape)}: pass one that broadcasts to {tuple(y.shape)}")
    if values:
        checks.require((given == 0) | (given == 1), "mask", given, "pass booleans, True where a value was observed")
        if not given.any():
            raise ValueError("mask is empty: it must be True where a value was observed")
    return (given != 0).expand(y.shape)
