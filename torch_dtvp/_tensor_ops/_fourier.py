"""The orthonormal real FFT, and the symbols of periodic filters."""

import math

import torch
from torch import Tensor

from ._filters import grow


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


def shepard_fill(image: Tensor, mask: Tensor) -> Tensor:
    """Replace each missing pixel by an inverse-distance mean of the observed ones."""

    def distances(size: int) -> Tensor:
        return torch.arange(size, dtype=image.dtype, device=image.device) - size // 2

    height, width = image.shape[-2:]
    weights = (distances(height)[:, None].square() + distances(width).square() + 2) ** -2
    transfer = transfer_function(weights, (height, width))

    def spread(values: Tensor) -> Tensor:
        return from_spectrum(to_spectrum(values) * transfer, (height, width))

    total = spread(mask) + 1e-5  # which outweighs the FFT's rounding far from any observed pixel
    if image.dim() < 3:
        return torch.lerp(spread(image * mask) / total, image, mask)
    parts = image, mask.expand_as(image), total.expand_as(image)
    planes = zip(*(part.split(1, -3) for part in parts), strict=True)  # one at a time, for the sake of memory
    return torch.cat([torch.lerp(spread(plane * own) / norm, plane, own) for plane, own, norm in planes], -3)
