"""Scores, and a seeded degradation. Each score is (B,) for a (B, C, H, W) image, else a scalar."""

from typing import NamedTuple

import kornia.metrics
import torch
from torch import Tensor

from ._common import checks
from ._common.checks import ArrayLike, as_given
from .operators import Blur

__all__ = ["Degraded", "bsnr", "degrade", "isnr", "psnr", "ssim"]

_SSIM_WINDOW = 11


class Degraded(NamedTuple):
    """A blurred, noisy image with its noise level, as ``degrade`` returns them.

    Args:
        image: the degraded image, shaped like the original.
        sigma: the noise's standard deviation, which is (B,) for a batch and else a scalar.

    Example:
        >>> import torch
        >>> from torch_dtvp import metrics
        >>> metrics.degrade(torch.ones(4, 4), None, 20).sigma
        tensor(0.)
    """

    image: Tensor
    sigma: Tensor  # in the shape of a score


def _batches(**images: ArrayLike) -> tuple[list[Tensor], tuple[int, ...]]:
    """The images as batches, and the shape of their score."""
    tensors = {name: checks.as_tensor(name, image) for name, image in images.items()}
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"the shapes {shapes} differ: pass images of one shape")
    batches = [checks.as_batch(tensor) for tensor in tensors.values()]
    return [batch.to(batches[0].dtype) for batch in batches], next(iter(shapes.values()))[:-3]


def _power(values: Tensor) -> Tensor:
    return values.square().mean((1, 2, 3))


def _blurred(batch: Tensor, kernel: ArrayLike | None, boundary: str) -> Tensor:
    checks.check_boundary(boundary)
    return (
        batch
        if kernel is None
        else Blur(checks.check_kernel(kernel, batch, checks.is_eager_cpu(batch)), boundary)(batch)
    )


def _variance(batch: Tensor) -> Tensor:
    return batch.var((1, 2, 3), correction=0)


def degrade(
    image: ArrayLike, kernel: ArrayLike | None, bsnr: float, *, seed: int = 0, boundary: str = "periodic"
) -> Degraded:
    """Blur an image, and add seeded white Gaussian noise.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W).
        kernel: the blur, (h, w), or one for each item or channel. None only adds noise.
        bsnr: the variance of the blurred image over that of the noise, in dB.
        seed: the seed of the noise. Torch's global generator is not used.
        boundary: "periodic" wraps the image around, and "unknown" mirrors it.

    Returns:
        The degraded image, of the same shape, and the noise's standard deviation.

    Example:
        >>> import torch
        >>> from torch_dtvp import kernels, metrics
        >>> blurred, sigma = metrics.degrade(torch.rand(16, 16), kernels.disk(2), bsnr=30)
        >>> blurred.shape
        torch.Size([16, 16])
    """
    image = checks.as_tensor("image", image)
    (batch,), shape = _batches(image=image)
    blurred = _blurred(batch, kernel, boundary)
    sigma = _variance(blurred).sqrt() / 10 ** (bsnr / 20)
    noise = torch.randn(batch.shape, generator=torch.Generator().manual_seed(seed), dtype=batch.dtype, device="cpu")
    return Degraded(as_given(blurred + sigma.view(-1, 1, 1, 1) * noise.to(batch.device), image), sigma.view(shape))


def bsnr(
    observed: ArrayLike, truth: ArrayLike, kernel: ArrayLike | None = None, *, boundary: str = "periodic"
) -> Tensor:
    """Measure the blurred signal-to-noise ratio, the variance of the blurred truth over that of the noise, in dB.

    Args:
        observed: the blurred, noisy image, (H, W), (C, H, W) or (B, C, H, W).
        truth: the true image, of the same shape.
        kernel: the blur, (h, w), or one for each item or channel. None is no blur.
        boundary: "periodic" wraps the truth around, and "unknown" mirrors it.

    Returns:
        The score of each image, which is (B,) for a batch and else a scalar.

    Raises:
        ValueError: if the images differ in shape.

    Example:
        >>> import torch
        >>> from torch_dtvp import metrics
        >>> truth = torch.rand(64, 64)
        >>> metrics.bsnr(metrics.degrade(truth, None, 20).image, truth).round()
        tensor(20.)
    """
    (observed, truth), shape = _batches(observed=observed, truth=truth)
    blurred = _blurred(truth, kernel, boundary)
    return 10 * (_variance(blurred) / _power(observed - blurred)).log10().view(shape)


def isnr(restored: ArrayLike, truth: ArrayLike, observed: ArrayLike) -> Tensor:
    """Measure by how many dB a restored image is nearer to the truth than the observed one is.

    Args:
        restored: the image to score, (H, W), (C, H, W) or (B, C, H, W).
        truth: the true image, of the same shape.
        observed: the image before it was restored, of the same shape.

    Returns:
        The score of each image, which is (B,) for a batch and else a scalar.

    Raises:
        ValueError: if the images differ in shape.

    Example:
        >>> import torch
        >>> from torch_dtvp import metrics
        >>> truth = torch.zeros(4, 4)
        >>> metrics.isnr(truth + 0.1, truth, truth + 1).round()
        tensor(20.)
    """
    (restored, truth, observed), shape = _batches(restored=restored, truth=truth, observed=observed)
    return 10 * (_power(observed - truth) / _power(restored - truth)).log10().view(shape)


def psnr(restored: ArrayLike, truth: ArrayLike, data_range: float = 1.0) -> Tensor:
    """Measure the peak signal-to-noise ratio, in dB.

    Args:
        restored: the image to score, (H, W), (C, H, W) or (B, C, H, W).
        truth: the true image, of the same shape.
        data_range: the distance from black to white, such as 1 or 255.

    Returns:
        The score of each image, which is (B,) for a batch and else a scalar.

    Raises:
        ValueError: if the images differ in shape.

    Example:
        >>> import torch
        >>> from torch_dtvp import metrics
        >>> metrics.psnr(torch.full((4, 4), 0.1), torch.zeros(4, 4)).round()
        tensor(20.)
    """
    (restored, truth), shape = _batches(restored=restored, truth=truth)
    return torch.stack([kornia.metrics.psnr(*pair, data_range) for pair in zip(restored, truth, strict=True)]).view(
        shape
    )


def ssim(restored: ArrayLike, truth: ArrayLike, data_range: float = 1.0) -> Tensor:
    """Measure the mean structural similarity (Wang et al., 2004), in 11 x 11 Gaussian windows of deviation 1.5.

    Args:
        restored: the image to score, (H, W), (C, H, W) or (B, C, H, W).
        truth: the true image, of the same shape.
        data_range: the distance from black to white, such as 1 or 255.

    Returns:
        The score of each image, which is (B,) for a batch and else a scalar.

    Raises:
        ValueError: if the images differ in shape, or a side is under 11 pixels.

    Example:
        >>> import torch
        >>> from torch_dtvp import metrics
        >>> metrics.ssim(torch.eye(16), torch.eye(16)).round()
        tensor(1.)
    """
    (restored, truth), shape = _batches(restored=restored, truth=truth)
    if min(truth.shape[-2:]) < _SSIM_WINDOW:
        raise ValueError(f"truth has shape {tuple(truth.shape)}: SSIM needs sides of {_SSIM_WINDOW} or more")
    local = kornia.metrics.ssim(restored / data_range, truth / data_range, _SSIM_WINDOW, padding="valid")
    return local.mean((1, 2, 3)).view(shape)
