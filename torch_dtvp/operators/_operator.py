"""The base class of forward models, and the one that wraps a function."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._common import checks, limits
from ._autograd import Map, differentiable, transposed
from ._matrix import ShapedOperator
from ._precision import in_full_precision


class Operator(nn.Module):
    """The base class of linear forward models, from images (B, C, H, W) to measurements (B, ...), real or complex.

    A subclass defines ``forward``, and either ``adjoint`` or ``shape``. Its parameters get gradients.
    With an ``adjoint``, both may run outside autograd, as NumPy does.

    Attributes:
        shape: one image's (C, H, W), or (C, D, H, W) for ``dims=3``. With it, autograd supplies the adjoint, and
            measurements need no batch axis.
        dtype: ``torch.complex64`` for a complex image. The precision follows that of the measurements.

    Example:
        >>> import torch
        >>> from torch_dtvp import operators
        >>> class RowSums(operators.Operator):
        ...     shape = 1, 4, 4
        ...     def forward(self, x):
        ...         return x.sum(3)
        >>> RowSums().adjoint(torch.ones(2, 1, 4)).shape
        torch.Size([2, 1, 4, 4])
    """

    shape: tuple[int, ...] | None = None
    dtype: torch.dtype | None = None

    def forward(self, x: Tensor) -> Tensor:
        """Measure images. A subclass defines this, and it must be linear.

        Args:
            x: a batch of images, (B, C, H, W), or of volumes, (B, C, D, H, W).

        Returns:
            Their measurements, (B, ...).

        Raises:
            NotImplementedError: if the subclass has not defined it.

        Example:
            >>> import torch
            >>> from torch_dtvp import operators
            >>> zoom = operators.Linear(torch.nn.AvgPool2d(2), (1, 16, 16))
            >>> zoom(torch.rand(2, 1, 16, 16)).shape
            torch.Size([2, 1, 8, 8])
        """
        raise NotImplementedError(f"{type(self).__name__} has no forward: define it, or use operators.Linear")

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the operator's transpose, for which ``<forward(x), y> = <x, adjoint(y)>`` in real parts.

        Args:
            y: a batch of measurements, (B, ...).

        Returns:
            Their back-projection, shaped like the images.

        Raises:
            ValueError: if the subclass defines neither ``adjoint`` nor ``shape``.

        Example:
            >>> import torch
            >>> from torch_dtvp import operators
            >>> zoom = operators.Linear(torch.nn.AvgPool2d(2), (1, 16, 16))
            >>> zoom.adjoint(torch.ones(2, 1, 8, 8)).unique()
            tensor([0.2500])
        """
        if self.shape is None:
            raise ValueError(f"{type(self).__name__} has neither an adjoint nor a shape: define one of them")
        return transposed(self, self._zeros(y, y.shape[0], self.shape))(y)

    def _zeros(self, y: Tensor, count: int, shape: Sequence[int]) -> Tensor:
        """So many images for measurements like y."""
        zeros = y.real.new_zeros(count, *shape)
        return torch.complex(zeros, zeros) if getattr(self.dtype, "is_complex", False) else zeros

    def _has_adjoint(self) -> bool:
        return type(self).adjoint is not Operator.adjoint

    def _shaped_for(self, y: Tensor, dims: int) -> ShapedOperator:
        """Check the shapes of y, of ``forward`` and of ``adjoint`` against each other."""
        own_forward, own_adjoint = in_full_precision(self, y.real.dtype)
        y, x, batched = self._batch_and_image(y, own_forward, own_adjoint)
        if x.dim() != dims + 2:
            raise ValueError(
                f"dims={dims}, but the operator takes images of shape {tuple(x.shape[1:])}: pass dims={x.dim() - 2}"
            )

        # The copies allow for an operator that works in place, or that reuses its output.
        def forward(image: Tensor) -> Tensor:
            return own_forward(image.clone()).to(y.dtype, copy=True)

        def adjoint(measured: Tensor) -> Tensor:
            found = own_adjoint(measured.clone())
            if found.shape != x.shape:
                raise ValueError(
                    f"operator's adjoint gives shape {tuple(found.shape)}: make it give that of x, {tuple(x.shape)}"
                )
            return (found if x.is_complex() else found.real).to(x.dtype, copy=True)

        maps = differentiable(forward, adjoint, x, y) if self._has_adjoint() else (forward, transposed(forward, x))
        window = tuple(slice(0, length) for length in x.shape[2:])
        return ShapedOperator(*maps, x, window, tuple(y.shape), tuple(x.shape[:2] if batched else x.shape[1:2]))

    def _batch_and_image(self, y: Tensor, forward: Map, adjoint: Map) -> tuple[Tensor, Tensor, bool]:
        """y with a batch axis, zeros shaped like its image, and whether it had that axis."""
        shape = self.shape
        if shape is None:
            shape = tuple(_attempt(adjoint, y.detach().clone(), "adjoint").shape[1:])
            if len(shape) not in (3, 4):
                raise ValueError(f"operator's adjoint gives items of shape {shape}: make it give (B, C, ...)")
        limits.check_values("the operator's image", shape)
        try:
            found = _attempt(forward, self._zeros(y, y.shape[0] if self.shape is None else 1, shape), "forward")
        except ValueError:  # it may have parameters for each item
            found = _attempt(forward, self._zeros(y, y.shape[0], shape), "forward")
        batched = y.shape != found.shape[1:]
        if (batched and y.shape[1:] != found.shape[1:]) or y.dim() < batched:
            raise ValueError(
                f"image has shape {tuple(y.shape)}, but the operator turns a batch of {shape} images into "
                f"{tuple(found.shape)}: pass its measurements, or correct its shape"
            )
        if found.is_complex() != y.is_complex():
            raise ValueError(f"image has dtype {y.dtype}, but the operator gives {found.dtype}: pass its measurements")
        y = y if batched else y[None]
        if found.shape[0] not in (1, y.shape[0]):
            raise ValueError(
                f"operator gives shape {tuple(found.shape)}: make its first axis the batch, of {y.shape[0]}"
            )
        return y, self._zeros(y, y.shape[0], shape), batched


def _attempt(function: Map, argument: Tensor, name: str) -> Tensor:
    try:
        result = function(argument)
    except NotImplementedError:
        raise
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"operator's {name} fails on {argument.dtype} of shape {tuple(argument.shape)} ({error}): "
            "check its shape, dtype and device. It is given a batch"
        ) from error
    if not isinstance(result, Tensor) or result.dim() == 0:
        raise TypeError(f"operator's {name} gives a {type(result).__name__} with no batch axis: make it give a tensor")
    return result


class Linear(Operator):
    """An operator that is made of any linear function.

    Args:
        forward: takes (B, C, H, W) to (B, ...). If it is a module, its parameters are this one's.
        shape: one image's (C, H, W), or (C, D, H, W) for ``dims=3``.
        adjoint: its transpose; None leaves that to autograd. Given one, both may run outside autograd.
        dtype: ``torch.complex64`` for a complex image.

    Raises:
        TypeError: if ``forward`` or ``adjoint`` is no function.
        ValueError: if ``shape`` or ``dtype`` is not that of an image.

    Example:
        >>> import torch
        >>> from torch_dtvp import DTVpRestorer, operators
        >>> zoom = operators.Linear(torch.nn.AvgPool2d(2), (1, 16, 16))
        >>> DTVpRestorer(5)(torch.rand(1, 8, 8), sigma=0.1, operator=zoom).shape
        torch.Size([1, 16, 16])
    """

    def __init__(
        self, forward: Map, shape: Sequence[int], adjoint: Map | None = None, *, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        for name, function in (("forward", forward), ("adjoint", forward if adjoint is None else adjoint)):
            if not callable(function):
                raise TypeError(f"{name} is a {type(function).__name__}: pass a function of a batch")
        if not isinstance(shape, Sequence) or len(shape) not in (3, 4):
            raise ValueError(f"shape={shape!r}: pass one image's (C, H, W), or one volume's (C, D, H, W)")
        for size in shape:
            checks.check_count("each size in shape", size, 1)
        if dtype is not None and not (isinstance(dtype, torch.dtype) and (dtype.is_complex or dtype.is_floating_point)):
            raise ValueError(f"dtype={dtype!r}: pass torch.complex64 for a complex image, or leave it out")
        self.function, self.transpose, self.shape, self.dtype = forward, adjoint, tuple(shape), dtype

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(y) if self.transpose is None else self.transpose(y)

    def _has_adjoint(self) -> bool:
        return self.transpose is not None

    def extra_repr(self) -> str:
        """The image's shape, for the operator's ``repr``."""
        return f"shape={self.shape}"
