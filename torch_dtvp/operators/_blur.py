"""Blur by one kernel, and by kernels that change over the picture. Either keeps the picture's size."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common import checks, ops
from .._common.checks import ArrayLike
from ._autograd import Map, transposed
from ._matrix import ShapedOperator
from ._operator import Operator


class _PictureToPicture(Operator):
    def forward(self, x: Tensor) -> Tensor:
        return ops.on_parts(self._blur, x)

    def _blur(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        return transposed(self, torch.zeros_like(y))(y)

    def _hold(self, name: str, kernel: ArrayLike) -> None:
        """A parameter stays one, and any other tensor keeps its graph."""
        tensor = checks.as_tensor(name, kernel)
        if tensor.dim() < 2 or tensor.numel() == 0:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}: its last two axes must be a kernel's (h, w)")
        if checks.is_eager_cpu(tensor):
            checks.require(tensor.isfinite(), name, tensor, "pass finite values")
            checks.kernel_sums(name, tensor)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor if tensor.is_floating_point() else tensor.float())


class Blur(_PictureToPicture):
    """Convolution with one kernel, as an operator. The solver takes it as ``kernel=``, with a closed-form step.

    ``forward`` and ``adjoint`` take (H, W), (C, H, W) or (B, C, H, W), real or complex, and keep that shape.

    Args:
        kernel: (h, w), or one for each item or channel; it is scaled to sum to one. (d, h, w) blurs volumes, which
            ``forward`` takes as (B, C, D, H, W).
        boundary: "periodic", or "unknown". There ``forward`` mirrors the picture, and the solver assumes nothing.

    Raises:
        ValueError: if the kernel is not finite, or sums to zero.

    Example:
        >>> import torch
        >>> from torch_dtvp import kernels, operators
        >>> operators.Blur(kernels.disk(1.5), "periodic")(torch.rand(8, 8)).shape
        torch.Size([8, 8])
    """

    kernel: Tensor

    def __init__(self, kernel: ArrayLike, boundary: str = "unknown") -> None:
        super().__init__()
        checks.check_boundary(boundary)
        self.boundary = boundary
        self._hold("kernel", kernel)

    def _blur(self, x: Tensor) -> Tensor:
        dims = 3 if x.dim() == 5 else 2
        batch = checks.as_batch(x, guess_layout=False, dims=dims)
        kernel = checks.check_kernel(self.kernel, batch, values=False, periodic=self.boundary == "periodic")
        if self.boundary == "periodic":
            return checks.as_given(ops.convolve(batch, kernel, dims), x)
        margin = max(kernel.shape[2:])
        blurred = ops.convolve(ops.pad(batch, margin, False, dims), kernel, dims)
        return checks.as_given(blurred[:, :, *[slice(margin, -margin)] * dims], x)

    def extra_repr(self) -> str:
        """The kernel's shape and the boundary, for the operator's ``repr``."""
        return f"{tuple(self.kernel.shape)}, boundary={self.boundary!r}"


class SpaceVaryingBlur(_PictureToPicture):
    """A blur that changes over the picture. Each pixel's kernel is interpolated bilinearly from a grid.

    It takes the pictures that a ``Blur`` does. ``forward`` mirrors their borders, where the solver assumes nothing.

    Args:
        kernels: (rows, columns, h, w), each scaled to sum to one. They are evenly spaced, from corner to corner.

    Raises:
        ValueError: if ``kernels`` has another shape, or one of them is not finite or sums to zero.

    Example:
        >>> import torch
        >>> from torch_dtvp import kernels, operators
        >>> left_and_right = torch.stack([kernels.motion(5, 0), kernels.motion(5, 90)])[None]
        >>> operators.SpaceVaryingBlur(left_and_right)(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    kernels: Tensor

    def __init__(self, kernels: ArrayLike) -> None:
        super().__init__()
        self._hold("kernels", kernels)
        if self.kernels.dim() != 4:
            raise ValueError(f"kernels has shape {tuple(self.kernels.shape)}: pass (rows, columns, h, w)")

    def _blur(self, x: Tensor) -> Tensor:
        batch, (height, width) = checks.as_batch(x, guess_layout=False), self.kernels.shape[2:]
        margin = max(height, width)
        scene = ops.pad(batch, margin, periodic=False)[..., margin - (height - 1) // 2 :, margin - (width - 1) // 2 :]
        return checks.as_given(self._valid_convolution(batch)(scene), x)

    def _valid_convolution(self, like: Tensor) -> Map:
        """From a scene that is larger than ``like`` by the kernels' size less one, or more."""
        kernels = self.kernels.to(like.dtype).to(like.device)
        kernels, (height, width) = kernels / kernels.sum((2, 3), keepdim=True), kernels.shape[2:]
        patches = []
        for row, (top, down) in enumerate(_hat_functions(len(kernels), like.shape[2], like)):
            for column, (left, across) in enumerate(_hat_functions(kernels.shape[1], like.shape[3], like)):
                grid = ops.fast_length(len(down) + height - 1), ops.fast_length(len(across) + width - 1)
                patches.append((top, left, down[:, None] * across, torch.fft.rfft2(kernels[row, column], grid), grid))

        def blur(scene: Tensor) -> Tensor:
            result = torch.zeros_like(like)
            for top, left, shares, transfer, grid in patches:
                rows, columns = shares.shape
                part = scene[..., top : top + rows + height - 1, left : left + columns + width - 1]
                part = torch.fft.irfft2(torch.fft.rfft2(part, grid) * transfer, grid)
                part = shares * part[..., height - 1 : height - 1 + rows, width - 1 : width - 1 + columns]
                result = result + F.pad(part, (left, like.shape[3] - left - columns, top, like.shape[2] - top - rows))
            return result

        return blur

    def _shaped_for(self, y: Tensor, dims: int) -> ShapedOperator:
        """The unknown has a margin, for the scene that the blur has brought in from beyond the borders."""
        if dims != 2:
            raise ValueError(f"dims={dims}, but a SpaceVaryingBlur takes pictures: pass one 3-D PSF as kernel=")
        batch, (height, width) = checks.as_batch(y), self.kernels.shape[2:]
        blur, (rows, columns) = self._valid_convolution(batch.real.detach()), batch.shape[2:]
        scene = batch.new_zeros(*batch.shape[:2], rows + height - 1, columns + width - 1)
        top, left = (height - 1) // 2, (width - 1) // 2

        def forward(x: Tensor) -> Tensor:
            return ops.on_parts(blur, x)

        window = slice(top, top + rows), slice(left, left + columns)
        return ShapedOperator(
            forward, transposed(forward, scene), scene, window, tuple(batch.shape), tuple(y.shape[:-2]), True
        )

    def extra_repr(self) -> str:
        """The shape of the grid of kernels, for the operator's ``repr``."""
        return str(tuple(self.kernels.shape))


def _hat_functions(count: int, length: int, like: Tensor) -> Iterator[tuple[int, Tensor]]:
    """For each node of linear interpolation along an axis: the first pixel that it reaches, and its weights."""
    if count == 1:
        yield 0, like.new_ones(length)
        return
    spacing = max(length - 1, 1) / (count - 1)
    for node in range(count):
        first = min(max(0, math.floor((node - 1) * spacing)), length - 1)
        pixels = torch.arange(first, min(length, math.ceil((node + 1) * spacing) + 1), device=like.device)
        yield first, (1 - (pixels.to(like.dtype) / spacing - node).abs()).clamp_min(0)
