"""Periodic differences and blur, their Fourier symbols, and the opponent colour space."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def _along_rows(values: Tensor, backward: bool = False) -> Tensor:
    """Periodic forward differences, or their adjoint. On this axis ``roll`` would not compile to a vector loop."""
    head, tail, first, last = values[..., :-1], values[..., 1:], values[..., :1], values[..., -1:]
    return torch.cat([last - first, head - tail] if backward else [tail - head, first - last], -1)


def differences(image: Tensor) -> tuple[Tensor, Tensor]:
    """Forward differences, d/dx first."""
    return _along_rows(image), image.roll(-1, -2) - image


def cross_difference(image: Tensor) -> Tensor:
    """Over each square of four pixels. It is blind to ramps, and doubles the level of white noise."""
    return image[..., :-1, :-1] - image[..., 1:, :-1] - image[..., :-1, 1:] + image[..., 1:, 1:]


def differences_adjoint(along_x: Tensor, along_y: Tensor) -> Tensor:
    return _along_rows(along_x, backward=True) + (along_y.roll(1, -2) - along_y)


def gradient(image: Tensor) -> Tensor:
    """The differences as one field: (B, C, H, W) to (B, C, 2, H, W)."""
    return torch.stack(differences(image), dim=2)


def central_gradient(image: Tensor, periodic: bool) -> Tensor:
    """Central differences, whose two components share no pixel and so no noise."""
    padded = pad(image, 1, periodic)
    along_x = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    along_y = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    return torch.stack([along_x, along_y], dim=2) / 2


def cell_gradient(image: Tensor) -> Tensor:
    """Differences across each periodic 2 x 2 cell: uncorrelated too, but they also see the finest detail."""
    along_x, along_y = differences(image)
    return torch.stack([along_x + along_x.roll(-1, -2), along_y + along_y.roll(-1, -1)], dim=2) / 2


def pad(image: Tensor, margin: int, periodic: bool) -> Tensor:
    """Wrap or mirror the last two axes. Unlike in ``F.pad``, the margin may exceed the image."""
    for axis in (-2, -1):
        size = image.shape[axis]
        index = torch.arange(-margin, size + margin, device=image.device) % (size if periodic else 2 * size)
        index = torch.minimum(index, 2 * size - 1 - index)
        before, after = (image.index_select(axis, part) for part in (index[:margin], index[size + margin :]))
        image = torch.cat([before, image, after], axis)
    return image


def grow(image: Tensor, shape: tuple[int, int]) -> Tensor:
    """Extend with zeros to ``shape``, below and to the right."""
    return F.pad(image, (0, shape[1] - image.shape[-1], 0, shape[0] - image.shape[-2]))


def grow_from_borders(image: Tensor, shape: tuple[int, int]) -> Tensor:
    """Extend likewise, each new pixel copying the border that is nearer when the grid wraps."""
    for axis, length in zip((-2, -1), shape, strict=True):
        size, index = image.shape[axis], torch.arange(length, device=image.device)
        nearer = torch.where(2 * index[size:] < size + length, size - 1, 0)
        image = torch.cat([image.narrow(axis, 0, min(size, length)), image.index_select(axis, nearer)], axis)
    return image


def to_spectrum(image: Tensor) -> Tensor:
    return torch.fft.rfft2(image, norm="ortho")


def from_spectrum(spectrum: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.fft.irfft2(spectrum, shape, norm="ortho")


def squared_magnitude(spectrum: Tensor) -> Tensor:
    return (spectrum * spectrum.conj()).real.contiguous()


def transfer_function(kernel: Tensor, shape: tuple[int, int]) -> Tensor:
    """The symbol of convolution with ``kernel``, centred at index ``size // 2``."""
    height, width = kernel.shape[-2:]
    return torch.fft.rfft2(grow(kernel, shape).roll((-(height // 2), -(width // 2)), (-2, -1)))


def convolve(image: Tensor, kernel: Tensor) -> Tensor:
    shape = image.shape[-2], image.shape[-1]
    return from_spectrum(to_spectrum(image) * transfer_function(kernel, shape), shape)


def laplacian_symbol(shape: tuple[int, int], like: Tensor) -> Tensor:
    """The symbol of ``differences_adjoint(*differences(u))``."""
    rows = torch.arange(shape[0], dtype=like.dtype, device=like.device) / shape[0]
    columns = torch.arange(shape[1] // 2 + 1, dtype=like.dtype, device=like.device) / shape[1]
    return 4 * (torch.sin(math.pi * rows)[:, None].square() + torch.sin(math.pi * columns).square())


def multiplicity(shape: tuple[int, int], like: Tensor) -> Tensor:
    """How many columns of the full spectrum each column of the half spectrum stands for."""
    columns = torch.arange(shape[1] // 2 + 1, device=like.device)
    return 1 + (2 * columns % shape[1] != 0).to(like.dtype)


def spectral_mean(values: Tensor, shape: tuple[int, int]) -> Tensor:
    """The mean over the full spectrum of real ``values`` given on its half."""
    return (values.sum(-2, keepdim=True) * multiplicity(shape, values)).sum(-1, keepdim=True) / (shape[0] * shape[1])


def fast_length(length: int, cell: int = 8) -> int:
    """The next multiple of ``cell`` with no prime factor above 7."""
    candidate = -(-length // cell) * cell
    while 210**32 % candidate:
        candidate += cell
    return candidate


def to_opponent(rgb: Tensor) -> Tensor:
    """Rotate to luminance and two chrominances. Being orthonormal, this keeps noise white."""
    red, green, blue = rgb.unbind(1)
    outer = red + blue
    return torch.stack([(outer + green) / 3**0.5, (red - blue) / 2**0.5, (outer - 2 * green) / 6**0.5], 1)


def from_opponent(opponent: Tensor) -> Tensor:
    grey, warm, magenta = opponent[:, 0] / 3**0.5, opponent[:, 1] / 2**0.5, opponent[:, 2] / 6**0.5
    outer = grey + magenta
    return torch.stack([outer + warm, grey - 2 * magenta, outer - warm], 1)


def shepard_fill(image: Tensor, seen: Tensor) -> Tensor:
    """Replace each unseen pixel by an inverse-distance mean of the seen ones."""

    def distances(size: int) -> Tensor:
        return torch.arange(size, dtype=image.dtype, device=image.device) - size // 2

    height, width = image.shape[-2:]
    weights = (distances(height)[:, None].square() + distances(width).square() + 2) ** -2
    transfer = transfer_function(weights, (height, width))

    def spread(values: Tensor) -> Tensor:
        return from_spectrum(to_spectrum(values) * transfer, (height, width))

    total = spread(seen) + 1e-5  # which outweighs the FFT's rounding far from any seen pixel
    if image.dim() < 3:
        return torch.lerp(spread(image * seen) / total, image, seen)
    parts = image, seen.expand_as(image), total.expand_as(image)
    planes = zip(*(part.split(1, -3) for part in parts), strict=True)  # one at a time, for the sake of memory
    return torch.cat([torch.lerp(spread(plane * own) / norm, plane, own) for plane, own, norm in planes], -3)


def safe_sqrt(value: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero, not infinite."""
    return value.clamp_min(torch.finfo(value.dtype).tiny).sqrt()


def weighted_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """The mean of each batch item, as (B, 1, 1, 1)."""
    if weights is None:
        return values.mean((1, 2, 3), keepdim=True)
    total = weights.mean((1, 2, 3), keepdim=True).clamp_min(1e-20)
    return (values * weights).mean((1, 2, 3), keepdim=True) / total


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    """Zero at ``start``, one at ``end``, and level beyond both."""
    return ((values - start) / (end - start)).clamp(0, 1)


def box_sum(values: Tensor, reach: int) -> Tensor:
    """The sum over a square around each pixel, as far as it lies within the image."""
    padded, side = F.pad(values, [reach] * 4), 2 * reach + 1
    return padded.unfold(2, side, 1).sum(-1).unfold(3, side, 1).sum(-1)


def box_mean(values: Tensor, reach: int) -> Tensor:
    """The mean over that square."""
    return box_sum(values, reach) / box_sum(torch.ones_like(values[:1, :1]), reach)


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
