"""Turn the arguments of one call into an observation. Shapes are always checked, and values where they can be read."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._admm.problem import Bounds
from .._admm.strength import Strength
from .._common import checks, limits, ops
from .._common.checks import ArrayLike, Level, Limits
from .._common.execution import compiling, full_precision
from .._maps.maps import Maps, check_maps
from .._noise.flat_blocks import white_level
from .._noise.models import Gaussian, MaybePoisson, Poisson
from ..operators import Blur, Operator
from ..operators._matrix import as_rows, check_linear
from .general import GeneralOperator
from .noise_law import check_noise_law, with_camera
from .observation import Observation
from .picture.model import PictureBlur
from .settings import Settings
from .volume.model import VolumeBlur

BLURS = {2: PictureBlur, 3: VolumeBlur}  # by ``dims``
STRENGTHS = "pass a positive, finite number, one for each item, or (B, C) or (1, C) for each channel"
Observed = tuple[Observation, tuple[int, ...], Tensor | None]  # with the ``shape`` and the ``phase`` of ``Checked``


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
    bounds: Limits | None = None
    boundary: str | None = None

    def with_defaults(self, own: "Call") -> "Call":
        """With a layer's own values for what the call leaves out."""
        call = (
            self._replace(kernel=own.kernel, operator=own.operator)
            if self.kernel is None and self.operator is None
            else self
        )
        call = call._replace(strength=own.strength, mu=own.mu) if call.strength is None and call.mu is None else call
        call = call._replace(bounds=own.bounds) if call.bounds is None else call
        return call._replace(sigma=own.sigma) if call.sigma is None else call


class Checked(NamedTuple):
    observation: Observation
    settings: Settings  # with the boundary of a ``Blur``
    shape: tuple[int, ...]  # of the result, as the user expects it
    dtype: torch.dtype
    phase: Tensor | None  # by which a complex image was divided
    kept: tuple[Tensor, Tensor] | None = None  # where the result is to be the observation; and that

    def as_given(self, restored: Tensor) -> Tensor:
        """A restored batch with the units, the leading axes and the floating-point type of the user's input."""
        if self.kept is not None and restored.shape == self.kept[1].shape:  # not with a margin
            restored = self.observation.bounds.project(torch.where(*self.kept, restored))
        restored = restored * self.observation.scale
        restored = restored.to(self.dtype) if self.phase is None else self.phase * ops.from_parts(restored)
        return restored.reshape(*self.shape[: -self.settings.dims], *restored.shape[2:])


def check_operator(operator: object, kernel: object, boundary: str | None = None) -> None:
    if not isinstance(operator, Operator):
        raise TypeError(
            f"operator is a {type(operator).__name__}: wrap a function as operators.Linear(function, (C, H, W)), "
            "and give deepinv's physics to DTVpReconstructor"
        )
    if kernel is not None:
        raise ValueError("kernel and operator both give the forward model: pass one of them")
    if type(operator) is Blur and boundary not in (None, operator.boundary):
        checks.warn_ignored(f"boundary={boundary!r}", f"the Blur has its own, {operator.boundary!r}")


def check_call(call: Call, settings: Settings, always_values: bool, has_data: bool = True) -> Checked:
    """Without ``always_values``, values are checked where reading them stalls no device, and an operator is trusted.

    Without ``has_data`` the image gives only its shape and its dtype, and the observation keeps the user's units.
    """
    call, settings = _resolved(call, settings)
    given = checks.as_tensor("image", call.image, allow_complex=True)
    if has_data:
        limits.check_values("image", given.shape)
    settings = _with_noise_law(settings, call, given)
    values = always_values or checks.is_eager_cpu(given)
    with full_precision(given.device), compiling(settings.compile):
        if call.operator is None:
            observation, shape, phase = _observe_image(call, given, settings, values, has_data)
        else:
            observation, shape, phase = _observe_through(call.operator, call, given, settings, values, always_values)

    like = observation.y.new_zeros(()).expand(*[1] * (settings.dims + 2 - len(shape)), *shape)
    parts = like[:, :1].expand(-1, like.shape[1] * (1 if phase is None else 2), *like.shape[2:])
    observation = observation._replace(
        is_complex=phase is not None,
        strength=_check_strength(call, settings, like, phase is not None, values),
        maps=None if call.maps is None else check_maps(call.maps, parts, values),
        bounds=Bounds() if call.bounds is None else _check_bounds(call.bounds, shape, like, phase is not None, values),
        init=None if call.init is None else _check_init(call.init, shape, like, phase, values),
    )
    if isinstance(settings.noise, Poisson):
        observation = with_camera(observation, settings.noise, tuple(given.shape))
    check_noise_law(observation, settings, given.is_complex(), values and has_data)
    if has_data:
        observation = observation.in_unit(_unit(observation.y, settings))
        observation = observation._replace(operator=observation.operator.for_data(observation.y))
    return Checked(observation, settings, shape, checks.result_dtype(given.real), phase)


def _unit(y: Tensor, settings: Settings) -> Tensor:
    """The size of each item, as a power of two. It is never so far under one photon that a variance would overflow."""
    least = 2.0 ** round(math.log2(noise.gain) - 20) if type(noise := settings.noise) is Poisson else 0
    return ops.nearest_power_of_two(y).clamp_min(least)


def _resolved(call: Call, settings: Settings) -> tuple[Call, Settings]:
    """The call with a ``Blur`` as its kernel, and the settings with its boundary. Options that clash are named."""
    settings = settings if call.boundary is None else replace(settings, boundary=call.boundary)
    if call.operator is not None:
        check_operator(call.operator, call.kernel, "periodic" if settings.periodic else call.boundary)
    if type(call.operator) is Blur:
        settings = replace(settings, boundary=call.operator.boundary)
        call = call._replace(kernel=call.operator.kernel, operator=None)
    if type(settings.noise) is Poisson and call.sigma is not None:
        raise ValueError("noise='poisson' takes its level from the counts: leave sigma out, and set gain= if need be")
    if call.maps is not None and settings.window is not None:
        checks.warn_ignored(f"window={settings.window}", "the maps are given")
    if (call.maps is not None or settings.method == "tv") and (settings.rounds or 1) > 1:
        checks.warn_ignored(f"rounds={settings.rounds}", "no maps are estimated")
    return call, settings


def _with_noise_law(settings: Settings, call: Call, given: Tensor) -> Settings:
    """The settings with noise="auto" only where the law is measured: in a real volume with no operator."""
    if not isinstance(noise := settings.noise, MaybePoisson):
        return settings
    has_level_or_weight = any(each is not None for each in (call.sigma, call.mu, settings.mu, settings.tau))
    if not (has_level_or_weight or call.operator is not None or given.is_complex() or settings.channels == "joint"):
        return settings
    if noise._has_offset and call.sigma is not None:
        raise ValueError(
            f"offset={noise._offset_in_words} describes photon counts, which set their own level: leave sigma out"
        )
    return replace(settings, noise=noise._made_certain() if noise._has_offset else Gaussian())


def _check_data(
    call: Call, given: Tensor, batch: Tensor, dims: int, values: bool
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
    """The batch with zeros where it was not observed, its mask, each item's sigma, and the precision of a sigma map."""
    mask = checks.check_mask(call.mask, call.image, batch, dims, values)
    batch = batch if mask is None else torch.where(mask, batch, 0)
    if mask is not None and dims:  # where an empty mask cannot be refused, it stands for a blank image
        mask = mask | ~mask.any(tuple(range(2, mask.dim())), keepdim=True)
    if values:
        checks.check_finite(as_rows(batch) if batch.is_complex() else batch)
    if call.sigma is None:
        return batch, mask, None, None
    return batch, mask, *checks.check_sigma_or_map(call.sigma, batch.real, given.shape, mask, values)


def _observe_image(call: Call, given: Tensor, settings: Settings, values: bool, has_data: bool) -> Observed:
    batch = checks.as_batch(given, settings.channels == "auto", settings.dims)
    y, mask, sigma, precision = _check_data(call, given, batch, settings.dims, values and has_data)
    kernel = None if call.kernel is None else checks.check_kernel(call.kernel, y.real, values, settings.periodic)
    phase = ops.dominant_phase(y) if y.is_complex() else None
    if phase is not None:
        y = ops.to_parts(y / phase)
        kernel, mask, precision = tree_map_only(Tensor, _for_both_parts, (kernel, mask, precision))
    inpainting = kernel is None and mask is not None
    blur = BLURS[settings.dims](kernel, periodic=settings.periodic, channels=settings.channels)
    return Observation(y, blur, sigma, mask, precision, inpainting), tuple(given.shape), phase


def _for_both_parts(values: Tensor) -> Tensor:
    return values.repeat_interleave(2, 1) if values.shape[1] > 1 else values


def _observe_through(
    operator: Operator, call: Call, given: Tensor, settings: Settings, values: bool, try_operator: bool
) -> Observed:
    if given.numel() == 0:
        raise ValueError(f"image has shape {tuple(given.shape)} and is empty: pass the measurements")
    y = given.to(checks.working_dtype(given))
    shaped = operator._shaped_for(y, settings.dims)
    y, mask, sigma, precision = _check_data(call, given, y.reshape(shaped.measurement_shape), 0, values)
    if (
        sigma is None
        and not isinstance(settings.noise, Poisson)
        and (shaped.keeps_pixels or isinstance(operator, Blur))
    ):
        weights = None if mask is None else mask.to(y.real.dtype).repeat_interleave(1 + y.is_complex(), 1)
        unit = ops.nearest_power_of_two(y)
        parts = ops.to_parts(y / unit / ops.dominant_phase(y) if y.is_complex() else y / unit)
        sigma = (white_level(parts, weights) * unit).mean(1)

    def for_each_real_number(each: Tensor) -> Tensor:
        return each.expand(y.shape).reshape(y.shape[0], -1).repeat_interleave(1 + y.is_complex(), 1)

    def as_item(each: Tensor) -> Tensor:
        return each.reshape(y.shape[0], *[1] * settings.dims, -1)

    (matrix, rows, phase), mask = shaped.as_matrix(y), None if mask is None else for_each_real_number(mask)
    if try_operator:
        check_linear(matrix, rows)
    factors = None if precision is None else for_each_real_number(ops.safe_sqrt(precision))
    if factors is not None:
        matrix, rows = matrix.followed_by(factors.mul, factors.mul), rows * factors
    model = GeneralOperator.of(
        matrix,
        torch.ones_like(rows) if mask is None else mask.to(rows.dtype),
        settings,
        has_complex_data=y.is_complex(),
        measurement_shape=(*y.shape, 2) if y.is_complex() else y.shape,
        row_factors=factors,
    )
    sigma, mask = (None if each is None else as_item(each) for each in (sigma, mask))
    shape = *shaped.batch_shape, *(part.stop - part.start for part in shaped.window)
    return Observation(as_item(rows), model, sigma, mask), shape, phase


def _mean_and_shares(name: str, value: Tensor, like: Tensor, values: bool) -> tuple[Tensor, Tensor]:
    """Of a strength or a mu for each channel: that of each item, and each channel's share of its mu."""
    if value.shape[:2] not in (like.shape[:2], (1, like.shape[1])) or value.numel() != math.prod(value.shape[:2]):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, for images of {tuple(like.shape)}: {STRENGTHS}")
    if values:
        checks.require(value.isfinite() & (value > 0), name, value, STRENGTHS)
    power = 1 if name == "mu" else -1
    weights = value.reshape(*value.shape[:2], *[1] * (like.dim() - 2)) ** power
    return weights.mean(1) ** power, weights / weights.mean(1, keepdim=True)


def _check_strength(call: Call, settings: Settings, like: Tensor, is_complex: bool, values: bool) -> Strength:
    """What the call gives overrules the settings."""
    if call.strength is not None and call.mu is not None:
        raise ValueError("mu and strength both set the strength: pass one of them")
    rule, mu = Strength(settings.strength, tau=settings.tau, default_tau=settings.preset.tau), call.mu
    name, value = ("mu", settings.mu if mu is None else mu) if call.strength is None else ("strength", call.strength)
    if value is None:
        return rule
    if not isinstance(value, int | float) and (given := checks.as_tensor(name, value, like)).dim() > 1 < given.shape[1]:
        if call.operator is not None or is_complex or not settings.noise._is_built_in:
            raise ValueError(
                f"{name} has one value for each channel, which serves no operator, complex image or noise model of "
                "your own: pass one for each item"
            )
        value, shares = _mean_and_shares(name, given, like, values)
        rule = rule._replace(shares=shares)
    level = checks.check_per_item(name, value, like, values, STRENGTHS)
    return rule._replace(factor=level) if name == "strength" else rule._replace(factor=1.0, mu=level, tau=None)


def _check_bounds(bounds: Limits, shape: tuple[int, ...], like: Tensor, is_complex: bool, values: bool) -> Bounds:
    def checked(end: Level, wrong: float) -> Tensor:
        end = like.new_full((), end) if isinstance(end, int | float) else checks.as_tensor("bounds", end, like)
        if end.dim() > like.dim() or not checks.broadcasts(end.shape, like.shape[like.dim() - end.dim() :]):
            raise ValueError(f"bounds has an end of shape {tuple(end.shape)}: pass one that broadcasts to {shape}")
        if values:
            checks.require(~end.isnan() & (end != wrong), "bounds", end, "pass numbers, or None for no limit")
        return end[(None,) * (like.dim() - end.dim())]

    checks.check_pair(bounds)
    lower, upper = (
        None if end is None else checked(end, wrong) for end, wrong in zip(bounds, (math.inf, -math.inf), strict=True)
    )
    if values and lower is not None and upper is not None:
        checks.require(lower <= upper, "the lower end of bounds", lower, "pass (lower, upper), with lower <= upper")
    if not is_complex:
        return Bounds(lower, upper)
    remedy = "the bounds of a complex image limit its modulus, so pass (None, upper) with upper >= 0"
    if lower is not None and upper is None:
        raise ValueError(f"bounds has only a lower end, but {remedy}")
    if values and upper is not None:
        checks.require(upper >= 0, "the upper end of bounds", upper, remedy)
    if values and lower is not None:
        checks.require(lower <= 0, "the lower end of bounds", lower, remedy)
    return Bounds(None, upper, on_modulus=True)


def _check_init(init: ArrayLike, shape: tuple[int, ...], like: Tensor, phase: Tensor | None, values: bool) -> Tensor:
    image = checks.as_tensor("init", init, like if phase is None else phase, allow_complex=phase is not None)
    if tuple(image.shape) != shape:
        raise ValueError(f"init has shape {tuple(image.shape)}: pass an image shaped like the result, {shape}")
    image = image.reshape(like.shape) if phase is None else ops.to_parts(image.reshape(like.shape) / phase)
    if values:
        checks.require(image.isfinite(), "init", image, "pass finite values")
    return image
