"""Turn the arguments of one call into an observation. Shapes are always checked, and values where they can be read."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks, ops
from .._common.checks import ArrayLike, Level
from .._common.execution import compiling, full_precision
from .._maps.maps import Maps, check_maps
from .._noise.flat_blocks import white_level
from ..operators import Blur, Operator
from ..operators._matrix import as_rows, check_linear
from .general import GeneralOperator
from .observation import Observation, Strength
from .picture.model import PictureBlur
from .settings import Settings
from .volume import VolumeBlur

BLURS = {2: PictureBlur, 3: VolumeBlur}  # by ``dims``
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
    init: ArrayLike | None = None


class Checked(NamedTuple):
    observation: Observation
    settings: Settings  # with the boundary of a ``Blur``
    shape: tuple[int, ...]  # of the result, as the user expects it
    dtype: torch.dtype

    def as_given(self, restored: Tensor) -> Tensor:
        """A restored batch with the leading axes and the floating-point type of the user's input."""
        return restored.reshape(*self.shape[: -self.settings.dims], *restored.shape[2:]).to(self.dtype)


def check_operator(operator: object, kernel: object) -> None:
    if not isinstance(operator, Operator):
        raise TypeError(
            f"operator is a {type(operator).__name__}: wrap a function as operators.Linear(function, (C, H, W)), "
            "and give deepinv's physics to DTVpReconstructor"
        )
    if kernel is not None:
        raise ValueError("kernel and operator both give the forward model: pass one of them")


def check_call(call: Call, settings: Settings, always_values: bool, has_data: bool = True) -> Checked:
    """Without ``always_values``, values are checked where reading them stalls no device, and an operator is trusted.

    Without ``has_data`` the image gives only its shape and its dtype.
    """
    if call.operator is not None:
        check_operator(call.operator, call.kernel)
    if type(call.operator) is Blur:
        settings = replace(settings, boundary=call.operator.boundary)
        call = call._replace(kernel=call.operator.kernel, operator=None)
    if settings.noise == "poisson" and call.sigma is not None:
        raise ValueError("noise='poisson' takes its level from the counts: leave sigma out, and set gain= if need be")
    given = checks.as_tensor("image", call.image, allow_complex=call.operator is not None)
    values = always_values or checks.is_readable(given)
    if call.operator is None:
        observation, shape = _observe_image(call, given, settings, values, has_data), tuple(given.shape)
    else:
        with full_precision(given.device), compiling(settings.compile):
            observation, shape = _observe_through(call.operator, call, given, settings, values, always_values)

    like = observation.y.new_zeros(()).expand(*[1] * (settings.dims + 2 - len(shape)), *shape)
    observation = observation._replace(
        strength=_check_strength(call, settings, like, values),
        maps=None if call.maps is None else check_maps(call.maps, like, values),
        init=None if call.init is None else _check_init(call.init, shape, like, values),
    )
    _check_noise_law(observation, settings, values and has_data)
    return Checked(observation, settings, shape, checks.result_dtype(given.real))


def _check_data(
    call: Call, given: Tensor, batch: Tensor, dims: int, values: bool
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
    """The batch with zeros where it was not observed, its mask, each item's sigma, and the precision of a sigma map."""
    mask = checks.check_mask(call.mask, call.image, batch, dims, values)
    batch = batch if mask is None else torch.where(mask, batch, 0)
    if values:
        checks.check_finite(as_rows(batch) if batch.is_complex() else batch)
    if call.sigma is None:
        return batch, mask, None, None
    return batch, mask, *checks.check_sigma_or_map(call.sigma, batch.real, given.shape, mask, values)


def _observe_image(call: Call, given: Tensor, settings: Settings, values: bool, has_data: bool) -> Observation:
    batch = checks.as_batch(given, settings.channels == "auto", settings.dims)
    y, mask, sigma, precision = _check_data(call, given, batch, settings.dims, values and has_data)
    kernel = None if call.kernel is None else checks.check_kernel(call.kernel, y, values, settings.periodic)
    inpainting = kernel is None and mask is not None
    return Observation(y, BLURS[settings.dims](kernel), sigma, mask, precision, inpainting)


def _observe_through(
    operator: Operator, call: Call, given: Tensor, settings: Settings, values: bool, try_operator: bool
) -> tuple[Observation, tuple[int, ...]]:
    """The observation of an operator's measurements, and the shape of its image as the user expects it."""
    if given.numel() == 0:
        raise ValueError(f"image has shape {tuple(given.shape)} and is empty: pass the measurements")
    y = given.to(torch.promote_types(given.dtype, checks.working_dtype(given.real)))
    matrix, shape, batch_shape, keeps_pixels = operator._bound_to(y, settings.dims)
    y, mask, sigma, precision = _check_data(call, given, y.reshape(shape), 0, values)
    if sigma is None and settings.noise == "gaussian" and (keeps_pixels or isinstance(operator, Blur)):
        sigma = white_level(y, None if mask is None else mask.to(y.dtype)).mean(1)
    elif (
        sigma is None
        and settings.noise == "gaussian"
        and call.mu is None
        and (settings.mu is None or call.strength is not None)
    ):
        raise ValueError(
            f"sigma=None, but the noise cannot be measured through a {type(operator).__name__}: pass sigma=, "
            "the standard deviation of each measurement, or of its real and of its imaginary part"
        )

    def for_each_real_number(each: Tensor) -> Tensor:
        return each.expand(shape).reshape(shape[0], -1).repeat_interleave(1 + y.is_complex(), 1)

    def as_item(each: Tensor) -> Tensor:
        return each.reshape(shape[0], *[1] * settings.dims, -1)

    rows, mask = as_rows(y), None if mask is None else for_each_real_number(mask)
    if try_operator:
        check_linear(matrix, rows)
    if precision is not None:
        factors = for_each_real_number(ops.safe_sqrt(precision))
        matrix, rows = matrix.with_rows_scaled(factors), rows * factors
    model = GeneralOperator.of(matrix, rows, None if mask is None else mask.to(rows.dtype), settings)
    sigma, mask = (None if each is None else as_item(each) for each in (sigma, mask))
    return Observation(as_item(rows), model, sigma, mask), (
        *batch_shape,
        *(part.stop - part.start for part in matrix.window),
    )


def _check_strength(call: Call, settings: Settings, like: Tensor, values: bool) -> Strength:
    """What the call gives overrules the settings."""
    if call.strength is not None and call.mu is not None:
        raise ValueError("mu and strength both set the strength: pass one of them")

    def per_item(name: str, value: Level) -> Tensor:
        return checks.check_per_item(name, value, like, values, "pass a positive, finite number, or one for each item")

    if call.strength is not None:
        return Strength(per_item("strength", call.strength), tau=settings.tau)
    mu = settings.mu if call.mu is None else call.mu
    return Strength(settings.strength, tau=settings.tau) if mu is None else Strength(mu=per_item("mu", mu))


def _check_init(init: ArrayLike, shape: tuple[int, ...], like: Tensor, values: bool) -> Tensor:
    image = checks.as_tensor("init", init, like)
    if tuple(image.shape) != shape:
        raise ValueError(f"init has shape {tuple(image.shape)}: pass an image shaped like the result, {shape}")
    if values:
        checks.require(image.isfinite(), "init", image, "pass finite values")
    return image.reshape(like.shape)


def _check_noise_law(observation: Observation, settings: Settings, values: bool) -> None:
    y, model = observation.y, observation.model
    if settings.preset.has_network and observation.strength.mu is not None:
        model.require("mu", settings.mu or "a value")
    if settings.noise == "impulse":
        model.require("noise", "impulse")
        if observation.precision is not None:
            raise ValueError("sigma is a map, but noise='impulse' takes one level: pass that, or leave noise out")
    is_dark = settings.noise == "poisson" and values
    if is_dark and (ops.weighted_mean((y < settings.offset).to(y.dtype), observation.weights()) > MOSTLY).any():
        raise ValueError(
            f"offset={settings.offset:g} lies above most of the image, but photon counts cannot be negative: "
            "pass the value of a pixel with no light"
        )
