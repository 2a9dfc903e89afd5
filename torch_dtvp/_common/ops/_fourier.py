"""The orthonormal real FFT, and the symbols of periodic filters."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import apply_in_reverse_mode, is_transformed
from ._filters import grow

# Values of |K|^2 under which a blur leaves of a frequency: less than ordinary noise, no sharp edge, and nothing at all.
ATTENUATED, STOPPED, ERASED = 0.02, 0.004, 1e-5


class _Spectrum(torch.autograd.Function):
    """Torch's own backward pass keeps the image, and takes a complex transform of the whole spectrum."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, dims: int) -> Tensor:
        ctx.shape = image.shape[-dims:]
        return to_spectrum(image, dims)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        grad = grad.clone()
        grad[..., 1 : (ctx.shape[-1] + 1) // 2].mul_(0.5)  # these columns stand for two
        return from_spectrum(grad, ctx.shape), None


def to_spectrum(image: Tensor, dims: int = 2) -> Tensor:
    if image.requires_grad and torch.is_grad_enabled() and not is_transformed():
        return apply_in_reverse_mode(_Spectrum, image, dims)
    return torch.fft.rfftn(image, dim=tuple(range(-dims, 0)), norm="ortho")


def from_spectrum(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    return torch.fft.irfftn(spectrum, tuple(shape), tuple(range(-len(shape), 0)), "ortho")


def squared_magnitude(spectrum: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(spectrum.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def transfer_function(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The symbol of convolution with ``kernel``, centred at index ``size // 2``."""
    axes = tuple(range(-len(shape), 0))
    return torch.fft.rfftn(grow(kernel, shape).roll([-(kernel.shape[axis] // 2) for axis in axes], axes), dim=axes)


def stopband(power: Tensor, level: float) -> Tensor:
    """A soft mask of the frequencies at which ``|K|^2`` is under ``level``."""
    return level / (power + level)


def convolve(image: Tensor, kernel: Tensor, dims: int = 2) -> Tensor:
    shape = image.shape[-dims:]
    return from_spectrum(to_spectrum(image, dims) * transfer_function(kernel, shape), shape)


def laplacian_symbol(shape: Sequence[int], like: Tensor) -> Tensor:
    """The symbol of ``differences_adjoint(*differences(u))``."""
    symbol = like.new_zeros(())
    for length, count in zip(shape, (*shape[:-1], shape[-1] // 2 + 1), strict=True):
        frequencies = torch.arange(count, dtype=like.dtype, device=like.device) / length
        symbol = symbol[..., None] + 4 * torch.sin(math.pi * frequencies).square()
    return symbol


def multiplicity(shape: Sequence[int], like: Tensor) -> Tensor:
    """How many columns of the full spectrum each column of the half spectrum stands for."""
    columns = torch.arange(shape[-1] // 2 + 1, device=like.device)
    return 1 + (2 * columns % shape[-1] != 0).to(like.dtype)


def spectral_mean(values: Tensor, shape: Sequence[int]) -> Tensor:
    """The mean over the full spectrum of real ``values`` given on its half."""
    columns = values.sum(tuple(range(-len(shape), -1)), keepdim=True)
    return (columns * multiplicity(shape, values)).sum(-1, keepdim=True) / math.prod(shape)


def cosine_basis(size: int, like: Tensor) -> Tensor:
    """The orthonormal basis of the DCT, a row for each frequency."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    return torch.nn.functional.normalize(torch.cos(math.pi / size * index[:, None] * (index + 0.5)), dim=1)


def fast_length(length: int, cell: int = 8) -> int:
    """The next multiple of ``cell`` with no prime factor above 7."""
    candidate = -(-length // cell) * cell
    while 210**32 % candidate:
        candidate += cell
    return candidate


def shepard_fill(image: Tensor, mask: Tensor, dims: int = 2) -> Tensor:
    """Replace each missing pixel by an inverse-distance mean of the observed ones, over the last ``dims`` axes."""
    shape, squared = image.shape[-dims:], image.new_zeros(())
    for size in shape:
        squared = squared[..., None] + (torch.arange(size, dtype=image.dtype, device=image.device) - size // 2).square()
    transfer = transfer_function((squared + 2) ** (-1 - dims / 2), shape)

    def spread(values: Tensor) -> Tensor:
        return from_spectrum(to_spectrum(values, dims) * transfer, shape)

    total = spread(mask) + 1e-5  # which outweighs the FFT's rounding far from any observed pixel
    if image.dim() == dims:
        return torch.lerp(spread(image * mask) / total, image, mask)
    parts, axis = (image, mask.expand_as(image), total.expand_as(image)), -dims - 1
    planes = zip(*(part.split(1, axis) for part in parts), strict=True)  # one at a time, for the sake of memory
    return torch.cat([torch.lerp(spread(plane * own) / norm, plane, own) for plane, own, norm in planes], axis)


def smeared(power: Tensor, overlap: Tensor, dims: int) -> Tensor:
    """A power spectrum as a periodogram shows it, whose window has the autocorrelation ``overlap``."""
    axes = tuple(range(-dims, 0))
    return torch.fft.rfftn(torch.fft.irfftn(power, overlap.shape[-dims:], axes) * overlap, dim=axes).real.clamp_min(0)
