"""Turn what the user passed into batches of tensors, or say what is wrong with it."""

import math
import warnings
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy
import torch
from torch import Tensor

from . import limits

ArrayLike = Tensor | numpy.ndarray | Sequence[Any]
Level = float | ArrayLike
Limits = tuple[Level | None, Level | None]
OUTLYING = 30.0  # a variance, over the harmonic mean
VOLUMES = "For a volume, pass dims=3 and a 3-D PSF"


def is_transformed() -> bool:
    """Whether ``torch.compile``, ``torch.export`` or ``torch.func`` is following this call."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_eager_cpu(tensor: Tensor) -> bool:
    """Whether values can be looked at without stalling a device, or breaking a graph or a ``vmap``."""
    return not is_transformed() and tensor.is_cpu and not isinstance(tensor, torch._subclasses.FakeTensor)


def refuse_tracing(name: str) -> None:
    if torch.compiler.is_dynamo_compiling():
        return
    if torch.jit.is_tracing():
        raise NotImplementedError(
            f"{name} cannot be traced by torch.jit: use torch.export, torch.compile, or ONNX with dynamo=True"
        )


def apply_in_reverse_mode(function: Any, *arguments: Any) -> Any:
    """An autograd Function with no ``jvp``. To define one, even to raise, would break ``torch.compile``'s graph."""
    try:
        return function.apply(*arguments)
    except NotImplementedError as error:
        if "jvp" not in str(error):
            raise
        raise NotImplementedError("torch_dtvp has no forward mode: use torch.func.vjp, grad or jacrev") from None


def warn_ignored(option: str, reason: str) -> None:
    if not torch.compiler.is_compiling():  # a warning would break the graph
        warnings.warn(f"{option} is ignored: {reason}.", stacklevel=3)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown: choose one of {', '.join(map(repr, choices))}")


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name}={value!r}: pass a whole number, at least {least}")


def check_positive(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name}={value!r}: pass a positive, finite number")


def check_boundary(boundary: object) -> None:
    check_choice("boundary", boundary, ("unknown", "periodic"))


def check_pair(bounds: object) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds={bounds!r}: pass (lower, upper), each a number, a tensor or None, such as (0, None)")


def check_window(window: Any) -> None:
    if not isinstance(window, Integral) or int(window) < 1 or int(window) % 2 == 0:
        raise ValueError(f"window={window!r} has no centre pixel: pass an odd number such as 7")
    limits.check_at_most("window", int(window), limits.WINDOW)


def check_dims(dims: Any) -> None:
    if not isinstance(dims, Integral) or dims not in (2, 3):
        raise ValueError(f"dims={dims!r}: pass the whole number 2 for pictures, or 3 for volumes")


def check_p_range(p_range: Sequence[float]) -> None:
    if len(p_range) != 2 or not 0 < p_range[0] <= p_range[1] < math.inf:
        raise ValueError(f"p_range={p_range!r}: pass (low, high) with 0 < low <= high, such as (0.1, 2.0)")


def require(holds: Tensor, name: str, values: Tensor, remedy: str) -> None:
    if not (holds.is_meta or holds.all()):
        bad = values.detach().expand_as(holds)[~holds]
        count = f" ({len(bad)} of its {holds.numel()} values are wrong)" if holds.numel() > 1 else ""
        raise ValueError(f"{name} holds {bad[0].item():g}{count}: {remedy}")


def as_tensor(name: str, value: Any, like: Tensor | None = None, allow_complex: bool = False) -> Tensor:
    """A tensor, with the dtype and the device of ``like``. It is cast first, since not every device has float64."""
    if not isinstance(value, Tensor):
        limits.check_values(name, getattr(value, "shape", ()))
        try:
            array = numpy.asarray(value)
            value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} is a {type(value).__name__}: pass a tensor or an array of numbers") from error
    elif not torch.compiler.is_compiling() and type(value).__module__.startswith("torchvision"):
        value = value.as_subclass(Tensor)
    if value.is_complex() and not allow_complex:
        raise TypeError(f"{name} has dtype {value.dtype}: pass real values")
    return value if like is None else value.to(like.dtype).to(like.device)


def channels_first(name: str, value: Any, channel_axis: int | None, dims: int = 2) -> Any:
    """The value with ``channel_axis`` just before the axes of space. A masked or a lazy array stays one."""
    if channel_axis is None or value is None or isinstance(value, str | Real):
        return value
    is_kept = isinstance(value, numpy.ma.MaskedArray) or is_lazy(value)
    array = value if is_kept else as_tensor(name, value, allow_complex=True)
    if array.ndim <= dims:
        return array
    if not isinstance(channel_axis, Integral) or not -array.ndim <= channel_axis < array.ndim:
        raise ValueError(f"channel_axis={channel_axis!r}: pass one of the {array.ndim} axes of {name}, such as -1")
    return move_axis(array, channel_axis, -dims - 1)


def move_axis(array: Any, source: int, target: int) -> Any:
    return array.movedim(source, target) if isinstance(array, Tensor) else numpy.moveaxis(array, source, target)


def is_lazy(image: object) -> bool:
    return type(image).__module__.startswith("dask.array")


def broadcast_together(*values: Tensor | float) -> tuple[Tensor, ...]:
    """Numbers and tensors as float tensors of one shape, dtype and device."""
    given = [torch.from_numpy(value) if isinstance(value, numpy.ndarray) else value for value in values]
    tensors = [value for value in given if isinstance(value, Tensor)]
    double = not tensors or any(tensor.dtype == torch.float64 for tensor in tensors)
    dtype = torch.float64 if double else torch.float32
    device = max(tensors, key=Tensor.dim).device if tensors else None
    return torch.broadcast_tensors(*(torch.as_tensor(value, dtype=dtype, device=device) for value in given))


def result_dtype(tensor: Tensor) -> torch.dtype:
    return tensor.dtype if tensor.is_floating_point() or tensor.is_complex() else torch.float32


def working_dtype(tensor: Tensor) -> torch.dtype:
    real = torch.float64 if tensor.dtype in (torch.float64, torch.complex128) else torch.float32
    return torch.promote_types(real, torch.complex64) if tensor.is_complex() else real


def _axes(dims: int) -> str:
    return "D, H, W" if dims == 3 else "H, W"


def as_batch(image: Tensor, guess_layout: bool = True, dims: int = 2) -> Tensor:
    """An image with ``dims`` axes of space as (B, C, ...), in the working precision."""
    shape, space = tuple(image.shape), _axes(dims)
    if not dims <= image.dim() <= dims + 2:
        volumes = f". {VOLUMES}" if image.dim() == 5 else ""
        raise ValueError(f"image has shape {shape}: pass ({space}), (C, {space}) or (B, C, {space}){volumes}")
    if image.numel() == 0:
        raise ValueError(f"image has shape {shape} and is empty: pass at least one pixel")
    if guess_layout and dims == 2 and image.dim() > 2 and shape[-1] in (1, 3, 4) and min(shape[-3], shape[-2]) > 4:
        raise ValueError(
            f"image has shape {shape}, which looks channels-last: pass channel_axis=-1 to restore or estimate_kernel, "
            "and elsewhere put the channels first. If they are first, pass channels='joint'"
        )
    return image[(None,) * (dims + 2 - image.dim())].to(working_dtype(image))


def _with_batch_axes(shape: Sequence[int], batch: Sequence[int], dims: int) -> tuple[int, ...]:
    """One axis before those of space counts the channels; or the items, if there is only one channel."""
    if dims and len(shape) == dims + 1 and batch[1] == 1:
        return shape[0], 1, *shape[1:]
    return *[1] * (len(batch) - len(shape)), *shape


def check_finite(image: Tensor) -> None:
    if not all(bound.isfinite() for bound in image.detach().aminmax()):
        require(image.isfinite(), "image", image, "replace NaN and infinite pixels, or leave them out with mask=")


def check_kernel(kernel: ArrayLike, image: Tensor, values: bool, periodic: bool = False) -> Tensor:
    """The kernel with the axes of the batch ``image``, scaled to sum to one.

    A volume's PSF is often the larger of the two. What reaches further than from face to face is then cut off.
    """
    if isinstance(kernel, str):
        raise TypeError(f"kernel={kernel!r}: only restore estimates a kernel, so pass estimate_kernel(image) here")
    kernel, (batch, channels, *extent) = as_tensor("kernel", kernel, image), image.shape
    given, dims, space = tuple(kernel.shape), len(extent), _axes(len(extent)).lower()
    if dims == 2 and len(given) == 3 and given[0] == batch > 1:
        if batch == channels:
            raise ValueError(
                f"kernel has shape {given}, which could be one for each item or for each channel: "
                "pass (B, 1, h, w) or (1, C, h, w)"
            )
        kernel = kernel[:, None]
    kernel = kernel.reshape(_with_batch_axes(kernel.shape, image.shape, dims))
    if not dims <= len(given) <= dims + 2 or kernel.numel() == 0 or not broadcasts(kernel.shape[:2], (batch, channels)):
        volumes = f". {VOLUMES}" if dims == 2 and len(given) in (3, 5) else ""
        raise ValueError(
            f"kernel has shape {given}: pass ({space}), ({batch}, 1, {space}) for each item, "
            f"or (1, {channels}, {space}) for each channel{volumes}"
        )
    if dims == 2 and (given[-2] > extent[0] or given[-1] > extent[1]):
        raise ValueError(
            f"kernel has shape {given}, larger than the {extent[0]} x {extent[1]} image: "
            "crop it, as kernels.prepare does"
        )
    if values:
        require(kernel.isfinite(), "kernel", kernel, "pass finite values")
    for axis, length in enumerate(extent, 2):
        size, most = kernel.shape[axis], length if periodic else 2 * length - 1
        kernel = kernel if size <= most else kernel.narrow(axis, size // 2 - most // 2, most)
    return kernel / kernel_sums("kernel", kernel, values, dims)


def kernel_sums(name: str, kernel: Tensor, values: bool = True, dims: int = 2) -> Tensor:
    axes = tuple(range(-dims, 0))
    total = kernel.sum(axes, keepdim=True)
    if values and (total.abs() <= 1e-5 * kernel.abs().sum(axes, keepdim=True)).any():
        raise ValueError(f"{name} sums to zero, so it erases the mean brightness: pass a blur kernel")
    return total


def check_per_item(
    name: str, value: Level, like: Tensor, values: bool, remedy: str, allow_zero: bool = False
) -> Tensor:
    """A positive number, or one for each item, with as many axes as the batch ``like``."""
    shape = like.shape[0], *[1] * (like.dim() - 1)
    if isinstance(value, int | float):
        if not (0 < value < math.inf or (allow_zero and value == 0)):
            raise ValueError(f"{name}={value}: {remedy}")
        return like.new_ones(shape) * value
    value = as_tensor(name, value, like)
    if value.numel() != 1 and value.numel() != shape[0]:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}: pass one value, or one for each of the {shape[0]} items"
        )
    if values:
        require(value.isfinite() & (value >= 0 if allow_zero else value > 0), name, value, remedy)
    return value.reshape(-1, *shape[1:]).expand(shape)


def check_sigma(sigma: Level, image: Tensor, values: bool) -> Tensor:
    remedy = "pass the noise's standard deviation, zero or more, or None to estimate it"
    return check_per_item("sigma", sigma, image, values, remedy, allow_zero=True)


def check_sigma_or_map(
    sigma: Level, batch: Tensor, given_shape: Sequence[int], mask: Tensor | None, values: bool
) -> tuple[Tensor, Tensor | None]:
    """One level for each item; and for a map, each value's inverse variance over that level's."""
    if not isinstance(sigma, int | float):
        sigma = as_tensor("sigma", sigma, batch)
    if (
        not isinstance(sigma, Tensor)
        or sigma.numel() == 1
        or tuple(sigma.shape) == (batch.shape[0], *[1] * (sigma.dim() - 1))
    ):
        return check_sigma(sigma, batch, values), None
    if not broadcasts(sigma.shape, given_shape[-sigma.dim() :]):
        if sigma.numel() == batch.shape[0]:
            return check_sigma(sigma, batch, values), None
        raise ValueError(
            f"sigma has shape {tuple(sigma.shape)}: pass one value, one for each of the {batch.shape[0]} items, "
            f"or a map that broadcasts to {tuple(given_shape)}"
        )
    sigma = sigma[(None,) * (batch.dim() - sigma.dim())]
    sigma = sigma.expand(batch.shape[0], -1, *batch.shape[2:])
    shown = torch.ones_like(sigma) if mask is None else mask.to(sigma.dtype)
    sigma = torch.where(shown > 0, sigma, 1)
    if values:
        require(sigma.isfinite() & (sigma > 0), "sigma", sigma, "pass a positive, finite map; mask= leaves pixels out")
    axes = tuple(range(1, batch.dim()))
    least = torch.where(shown > 0, sigma, math.inf).detach().amin(axes, keepdim=True)
    precision = (shown * least / sigma).square()
    mean = precision.mean(axes, keepdim=True) / shown.mean(axes, keepdim=True)
    # The level is the root mean square, but for values so noisy that they are as good as missing.
    relative = OUTLYING * precision / mean
    usual = relative.square() / (1 + relative.square())
    variance = (
        OUTLYING / mean * (relative / (1 + relative.square())).sum(axes, keepdim=True) / usual.sum(axes, keepdim=True)
    )
    return least * variance.sqrt(), precision * variance


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    return len(shape) == len(target) and all(
        size == full or size == 1 for size, full in zip(shape, target, strict=True)
    )


def on_device(tensor: Tensor, device: torch.device | str) -> Tensor:
    """MPS has no float64."""
    is_narrowed = tensor.dtype == torch.float64 and torch.device(device).type == "mps"
    return (tensor.float() if is_narrowed else tensor).to(device)


def mask_shape(shape: Sequence[int], batch: Sequence[int], dims: int) -> tuple[int, ...]:
    """The shape in which a mask broadcasts to a batch."""
    if not broadcasts(found := _with_batch_axes(shape, batch, dims), batch):
        raise ValueError(f"mask has shape {tuple(shape)}: pass one that broadcasts to {tuple(batch)}")
    return found


def check_mask(mask: ArrayLike | None, image: object, batch: Tensor, dims: int, values: bool) -> Tensor | None:
    """True where ``batch`` was observed: where ``mask`` says so, unless ``image`` is a masked array that hides it.

    The last ``dims`` axes are those of space. Measurements of a general operator have none.
    """
    shown = None
    if isinstance(image, numpy.ma.MaskedArray) and numpy.ma.is_masked(image):
        shown = torch.from_numpy(~numpy.ma.getmaskarray(image)).reshape(batch.shape)
        shown = shown[:, :1] if dims and (shown == shown[:, :1]).all() else shown
    if mask is not None:
        given = as_tensor("mask", mask)
        if values and given.dtype != torch.bool:
            require((given == 0) | (given == 1), "mask", given, "pass booleans, True where a value was observed")
        own = (given != 0).to(batch.device).reshape(mask_shape(given.shape, batch.shape, dims))
        own = own.expand(-1, -1, *batch.shape[2:]) if dims else own.expand(batch.shape)
        shown = own if shown is None else shown & own
    if values and shown is not None and not shown.flatten(2 if dims else 0).any(-1).all():
        raise ValueError("mask is empty for an image or a channel: it must be True where a value was observed")
    return shown


def as_given(result: Tensor, image: Tensor) -> Tensor:
    """The result in the shape and the floating-point type of the user's image."""
    return result.reshape(image.shape).to(result_dtype(image))
