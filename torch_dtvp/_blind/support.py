"""Kernels as odd squares: fitting one to a pair of images, and tidying, moving and resizing it."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._common.ops import label


def small_equations(power: Tensor, cross: Tensor, shape: Sequence[int], size: int) -> tuple[Tensor, Tensor]:
    """For a kernel of that size: the symbol of the normal equations on a small square grid, and their right side."""

    def lags(spectrum: Tensor, reach: int) -> Tensor:
        index = torch.arange(-reach, reach + 1, device=power.device)
        return torch.fft.irfft2(spectrum, shape)[(index % shape[0])[:, None], index % shape[1]]

    symbol = ops.transfer_function(lags(power, size - 1), (ops.fast_length(2 * size - 1),) * 2).real
    return symbol, lags(cross, size // 2)


def least_squares(power: Tensor, cross: Tensor, shape: tuple[int, int], start: Tensor, steps: int, l1: float) -> Tensor:
    """The non-negative kernel that minimises ``sum(power |K|^2 - 2 Re(cross conj(K)))`` over a grid's frequencies.

    The normal equations need only the lags within the kernel, so each projected gradient step is a small FFT.
    ``l1`` penalises its sum, relative to the largest correlation.
    """
    symbol, target = small_equations(power, cross, shape, len(start))
    size, small = len(start), (len(symbol),) * 2
    scale = symbol.max() + 1e-20
    symbol, target = symbol / scale, (target - l1 * target.max()) / scale

    def descend(kernel: Tensor) -> Tensor:
        return kernel + target - torch.fft.irfft2(torch.fft.rfft2(kernel, small) * symbol, small)[:size, :size]

    return projected_descent(start, descend, steps)


def projected_descent(start: Tensor, descend: Callable[[Tensor], Tensor], steps: int) -> Tensor:
    """Accelerated gradient steps that stay non-negative. ``descend`` takes a plain step from a point."""
    point = before = start
    for step in range(steps):
        ahead = torch.lerp(before, point, 1 + step / (step + 3))
        before, point = point, descend(ahead).clamp_min(0)
    return point


def normalised(kernel: Tensor) -> Tensor:
    """An empty kernel becomes the identity."""
    total = kernel.sum()
    return kernel / total if total > 1e-6 else resized(kernel.new_ones(1, 1), len(kernel))


def tidied(kernel: Tensor, faint: float, island: float) -> Tensor:
    """Without entries under ``faint`` times the peak, and islands under ``island`` of the mass."""
    kernel = normalised(kernel * (kernel > faint * kernel.max()))
    labels, boxes = label(kernel > 0)
    masses = kernel.new_zeros(len(boxes) + 1).index_put_((labels.long(),), kernel, accumulate=True)
    return normalised(kernel * (masses >= masses.max().clamp_max(island))[labels])


def resized(kernel: Tensor, size: int) -> Tensor:
    """Padded or cropped about its middle."""
    return F.pad(kernel, [(size - len(kernel)) // 2] * 4)


def _offsets(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device) - size // 2


def centroid(kernel: Tensor) -> tuple[float, float]:
    offsets = _offsets(len(kernel), kernel)
    return float(kernel.sum(1) @ offsets), float(kernel.sum(0) @ offsets)


def spread(kernel: Tensor) -> float:
    """The standard deviation along its longest axis."""
    offsets = _offsets(len(kernel), kernel)
    points = torch.cartesian_prod(offsets, offsets).reshape(-1, 2).T
    covariance = points.cov(correction=0, aweights=kernel.flatten()).cpu()
    return float(torch.linalg.eigvalsh(covariance)[1].clamp_min(0).sqrt())


def trimmed(kernel: Tensor) -> Tensor:
    reach = ((kernel > 0).nonzero() - len(kernel) // 2).abs().max()
    return resized(kernel, 2 * int(reach) + 1)


def centred(kernel: Tensor) -> Tensor:
    """To the nearest pixel, and trimmed."""
    down, right = centroid(kernel)
    return trimmed(resized(kernel, 2 * len(kernel) + 1).roll((-round(down), -round(right)), (0, 1)))


def finely_centred(kernel: Tensor) -> Tensor:
    """Its centroid on the middle pixel, so that the picture does not move."""
    kernel = resized(kernel, len(kernel) + 2)
    offsets = _offsets(len(kernel), kernel)

    def cubic(shift: float) -> Tensor:  # Catmull-Rom
        t = (offsets[:, None] + shift - offsets).abs()
        return torch.where(t < 1, (1.5 * t - 2.5) * t * t + 1, (((2.5 - 0.5 * t) * t - 4) * t + 2) * (t < 2))

    down, right = centroid(kernel)
    return normalised((cubic(down) @ kernel @ cubic(right).T).clamp_min(0))


def thinned(kernel: Tensor, std: float) -> Tensor:
    """With a Gaussian taken out of it, as far as it stays non-negative."""
    side = ops.fast_length(2 * len(kernel) + 8)
    shape = side, side
    gaussian = (-(std**2) / 2 * ops.laplacian_symbol(shape, kernel)).exp()
    cross = gaussian * ops.transfer_function(kernel, shape)
    return normalised(least_squares(gaussian.square() + 1e-3, cross, shape, kernel, 60, l1=0))


def enlarged(kernel: Tensor, factor: float) -> Tensor:
    positions = _offsets(2 * math.ceil((len(kernel) + 1) * factor / 2) + 1, kernel) / factor
    linear = (1 - (positions[:, None] - _offsets(len(kernel), kernel)).abs()).clamp_min(0)
    return normalised(linear @ kernel @ linear.T)
