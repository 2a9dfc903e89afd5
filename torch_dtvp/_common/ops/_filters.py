"""Padding, local sums and small pointwise functions."""

import functools
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

MEDIAN_OF_NORMAL = 0.6745  # of its size
FEW_PIXELS = 400_000  # about so many are left of a thinned picture


def pad(image: Tensor, margin: int, periodic: bool, dims: int = 2) -> Tensor:
    """Wrap or mirror the last ``dims`` axes. Unlike in ``F.pad``, the margin may exceed the image."""
    for axis in range(-dims, 0):
        size = image.shape[axis]
        index = torch.arange(-margin, size + margin, device=image.device) % (size if periodic else 2 * size)
        index = torch.minimum(index, 2 * size - 1 - index)
        before, after = (image.index_select(axis, part) for part in (index[:margin], index[size + margin :]))
        image = torch.cat([before, image, after], axis)
    return image


def grow(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Extend with zeros to ``shape``, at the end of each axis."""
    return F.pad(
        image, [side for axis in range(-1, -len(shape) - 1, -1) for side in (0, shape[axis] - image.shape[axis])]
    )


def grow_from_borders(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Extend to ``shape`` at the end of each axis. A new pixel copies the nearer border, as the grid wraps."""
    for axis, length in zip(range(-len(shape), 0), shape, strict=True):
        size, index = image.shape[axis], torch.arange(length, device=image.device)
        nearer = torch.where(2 * index[size:] < size + length, size - 1, 0)
        image = torch.cat([image.narrow(axis, 0, min(size, length)), image.index_select(axis, nearer)], axis)
    return image


def grow_mirrored(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Extend to ``shape`` at the end of each axis. The new pixels mirror the nearer border, as the grid wraps."""
    for axis, length in zip(range(-len(shape), 0), shape, strict=True):
        size, index = image.shape[axis], torch.arange(length, device=image.device)
        index = torch.where(2 * index < size + length, index, index - length) % (2 * size)
        image = image.index_select(axis, torch.minimum(index, 2 * size - 1 - index))
    return image


def safe_sqrt(value: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero, not infinite."""
    return value.clamp_min(torch.finfo(value.dtype).tiny).sqrt()


def pooled(values: Tensor, patch_weights: Tensor | None) -> Tensor:
    """Where a batch holds patches of one image: their weighted mean, once for each patch."""
    if patch_weights is None or len(values) == 1:
        return values
    return torch.cat(
        [torch.tensordot(patch_weights, values.unflatten(0, (len(patch_weights), -1)), 1)] * len(patch_weights)
    )


def mosaic(patches: Tensor, patch_weights: Tensor) -> Tensor:
    """One square picture of patches, each about as often as the share of the image for which it stands."""
    side = math.isqrt(len(patch_weights) - 1) + 1
    places = (torch.arange(side**2, device=patch_weights.device) + 0.5) / side**2
    chosen = patches.unflatten(0, (len(patch_weights), -1))[torch.searchsorted(patch_weights.cumsum(0), places)]
    return chosen.unflatten(0, (side, side)).permute(2, 3, 0, 4, 1, 5).flatten(4).flatten(2, 3)


def weighted_mean(
    values: Tensor, weights: Tensor | None, first_axis: int = 1, patch_weights: Tensor | None = None
) -> Tensor:
    """The mean of each item, or of each channel if ``first_axis`` is 2, with its axes kept. See also ``pooled``."""

    def mean(each: Tensor) -> Tensor:
        return pooled(each.mean(tuple(range(first_axis, values.dim())), keepdim=True), patch_weights)

    return mean(values) if weights is None else mean(values * weights) / mean(weights).clamp_min(1e-20)


def mean_absolute_deviation(image: Tensor) -> Tensor:
    """Of each item, from the mean of each channel."""
    return weighted_mean((image - weighted_mean(image, None, 2)).abs(), None)


def root_mean_square(levels: Tensor) -> Tensor:
    """The root mean square over the second axis, which is kept. It does not overflow."""
    top = levels.detach().amax(1, keepdim=True) + torch.finfo(levels.dtype).tiny
    return top * safe_sqrt((levels / top).square().mean(1, keepdim=True))


def nearest_power_of_two(batch: Tensor) -> Tensor:
    """For each item, the power of two that is nearest to its largest size. Dividing by it rounds nothing."""
    values, axes = batch.detach(), tuple(range(1, batch.dim()))
    values = values.abs() if values.is_complex() else values
    largest = torch.maximum(values.amax(axes, keepdim=True), -values.amin(axes, keepdim=True))
    limit = -math.log2(torch.finfo(largest.dtype).tiny) - 1
    return torch.where(largest > 0, largest, 1).log2().round().clamp(-limit, limit).exp2()


def taper(like: Tensor, dims: int, widest: float = math.inf) -> Tensor:
    """A Tukey window over the last axes, which rises over a quarter of each, or over ``widest`` pixels."""
    window = like.new_ones(())
    for length in like.shape[-dims:]:
        index = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
        way = (4 * torch.minimum(index, length - index) / min(length, 4 * widest)).clamp_max(1)
        window = window[..., None] * torch.sin(math.pi / 2 * way).square()
    return window


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    """Zero at ``start``, one at ``end``, and level beyond both."""
    return ((values - start) / (end - start)).clamp(0, 1)


def box_sum(values: Tensor, reach: int) -> Tensor:
    """The sum over a square around each pixel, as far as it lies within the image."""
    total = F.pad(values, [reach] * 4)
    for axis in (2, 3):
        first, *others = (total.narrow(axis, start, values.shape[axis]) for start in range(2 * reach + 1))
        total = functools.reduce(Tensor.add_, others[1:], first + others[0]) if reach else first
    return total


def box_mean(values: Tensor, reach: int) -> Tensor:
    """The mean over a square around each pixel, as far as it lies within the image."""
    rows, columns = (box_sum(torch.ones_like(line), reach) for line in (values[:1, :1, :, :1], values[:1, :1, :1]))
    return box_sum(values, reach) / (rows * columns)


def patches(image: Tensor, side: int, most: int) -> Tensor:
    """Up to ``most`` evenly spread patches along each axis, as a view of (B, C, rows, columns, h, w).

    An axis with no room for two is kept whole.
    """
    for axis in (2, 3):
        length = image.shape[axis]
        count = min(most, length // side)
        size, step = (length, 1) if count < 2 else (side, (length - side) // (count - 1))
        image = image.unfold(axis, size, step)
    return image


def sample(image: Tensor, side: int, most: int) -> Tensor:
    """The ``patches`` of an image that is larger than all of them, joined to one picture; or else the image itself."""
    if image.shape[2] * image.shape[3] <= (side * most) ** 2:
        return image
    return patches(image, side, most).transpose(3, 4).flatten(4).flatten(2, 3)


def halved(image: Tensor) -> Tensor:
    """The mean of each square of 2 x 2 pixels."""
    return F.avg_pool2d(image, 2, ceil_mode=True)


def thinned(image: Tensor) -> Tensor:
    """Of a large picture, every third, fifth or further pixel along each axis: enough for its moments."""
    if image.dim() != 4 or (pixels := image.shape[2] * image.shape[3]) < 4 * FEW_PIXELS:
        return image
    stride = int((pixels / FEW_PIXELS) ** 0.5) // 2 * 2 + 1
    return image[..., ::stride, ::stride].contiguous()


def pseudo_random(shape: Sequence[int], seed: int, like: Tensor) -> Tensor:
    """White noise, uniform on (-1, 1). It is a hash of the index: the same on every device, with no generator."""
    state = torch.arange(math.prod(shape), device=like.device) + (seed + 1) * 0x9E3779B9
    for _ in range(3):
        state = ((state ^ (state >> 16)) & 0xFFFFFFFF) * 0x45D9F3B & 0xFFFFFFFF
    return ((2 * state - 0xFFFFFFFF).to(like.dtype) / 2**32).view(*shape)


def pseudo_random_signs(shape: Sequence[int], seed: int, like: Tensor) -> Tensor:
    """White noise of +1 and -1."""
    return pseudo_random(shape, seed, like).sign()


def quantiles(image: Tensor, *shares: float) -> tuple[Tensor, ...]:
    """Of each channel, each (B, C, 1, 1). A large image is sampled, at a stride that follows no regular pattern."""
    values = image.flatten(2)
    stride = max(1, values.shape[2] // 8000)
    while stride > 1 and math.gcd(stride, 6 * image.shape[3]) > 1:
        stride += 1
    ordered = values[..., ::stride].sort(2).values
    return tuple(ordered[..., round(share * (ordered.shape[2] - 1)), None, None] for share in shares)


def median(values: Tensor) -> Tensor:
    """The lower median along the last axis. ``median(dim)`` raises on CUDA in deterministic mode."""
    return values.topk((values.shape[-1] + 1) // 2, largest=False, sorted=False).values.amax(-1)


def few_of(values: Tensor) -> Tensor:
    """Enough of the values for their quantiles, flat."""
    return values.flatten()[:: values.numel() // FEW_PIXELS | 1]


def robust_level(values: Tensor) -> float:
    """The standard deviation of normal values about zero, from their median size. It waits for the device."""
    return float(few_of(values).abs().median().nan_to_num()) / MEDIAN_OF_NORMAL


def interpolated(x: Tensor, known: Tensor, values: Tensor) -> Tensor:
    """Linear interpolation in a rising table, and level beyond its ends. Tables may share leading axes with x."""
    flat = x.reshape(*known.shape[:-1], -1).contiguous()
    upper = torch.searchsorted(known.contiguous(), flat).clamp_max(known.shape[-1] - 1)
    (low, start), (high, end) = (
        (known.gather(-1, at), values.gather(-1, at)) for at in ((upper - 1).clamp_min(0), upper)
    )
    return torch.lerp(start, end, ((flat - low) / (high - low + 1e-9)).clamp(0, 1)).view_as(x)


def added_at(like: Tensor, indices: Tensor, values: Tensor) -> Tensor:
    """Zeros, with values added at flat indices. ``put_`` is missing on MPS, and not deterministic on CUDA."""
    return like.new_zeros(like.numel()).index_add_(0, indices.flatten(), values.flatten()).view(like.shape)


def channels_last(planes: Tensor) -> Tensor:
    """The planes in the channels-last memory format. ``vmap`` refuses to be asked for it by name."""
    return planes.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
