"""The linear step of ADMM for one blur, in closed form.

Blur and differences are diagonal on a periodic grid. Unknown boundaries become a margin of missing pixels, below and
to the right, around which the grid wraps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._execution import native_loops

MARGIN = 8  # missing pixels beyond the kernel's reach, over which opposite borders are reconciled


class Grid(NamedTuple):
    """Its size, and the orthonormal transform in which blur and differences are diagonal."""

    shape: tuple[int, ...]
    colour: bool

    def transform(self, image: Tensor) -> Tensor:
        return ops.to_spectrum(ops.to_opponent(image) if self.colour else image, len(self.shape))

    def spectrum(self, u: Tensor) -> Tensor:
        """Of the unknown, whose channels have been rotated already."""
        return ops.to_spectrum(u, len(self.shape))

    def inverse(self, spectrum: Tensor) -> Tensor:
        image = ops.from_spectrum(spectrum, self.shape)
        return ops.from_opponent(image) if self.colour else image

    def mean(self, values: Tensor) -> Tensor:
        """The mean over frequencies and channels, as (B, 1, 1, 1)."""
        return ops.spectral_mean(values, self.shape).mean(1, keepdim=True)


def with_margin(
    image: Tensor, kernel: Tensor, mask: Tensor | None, periodic: bool, multiple: int
) -> tuple[Tensor, Tensor | None]:
    """The image and its mask on the grid, whose sides are fast FFT sizes and multiples of ``multiple``."""
    if periodic:
        return image, mask
    shape = (
        ops.fast_length(image.shape[2] + kernel.shape[2] - 1 + MARGIN, multiple),
        ops.fast_length(image.shape[3] + kernel.shape[3] - 1 + MARGIN, multiple),
    )
    return ops.grow(image, shape), ops.grow(torch.ones_like(image[:1, :1]) if mask is None else mask, shape)


def around(on_grid: Tensor, extent: Sequence[int], kernel_size: Sequence[int]) -> Tensor:
    """The image with as much of its margin as the blur has brought into it, on all four sides."""
    rolled = on_grid.roll([(size - 1) // 2 for size in kernel_size], tuple(range(2, on_grid.dim())))
    return ops.grow(rolled, [length + size - 1 for length, size in zip(extent, kernel_size, strict=True)])


def _in_rows(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(1)


class FourierSystem(NamedTuple):
    """K, D and g on the grid.

    Residuals are (B, N) matrices: of pixels, or of Fourier coefficients when the data term is their
    plain norm, which saves an FFT pair in every iteration.
    """

    grid: Grid
    extent: tuple[int, ...]  # of the image within the grid
    gains: Tensor  # of the channels of u
    transfer: Tensor  # of K, the gains included
    power: Tensor
    laplacian: Tensor  # the symbol of D'D, and of any further split that has t's penalty
    spectrum: Tensor  # of g
    spectral: bool  # whether residuals are Fourier coefficients
    forward_symbol: Tensor  # from the spectrum of u to that of the residual
    adjoint_symbol: Tensor
    observed: Tensor  # g as a residual
    interior: None = None  # every difference counts

    @staticmethod
    def of(
        image: Tensor, grid: Grid, extent: tuple[int, ...], transfer: Tensor, gains: Tensor, spectral: bool
    ) -> "FourierSystem":
        transfer, spectrum = transfer * gains, grid.transform(image)
        parseval = ops.multiplicity(grid.shape, image).sqrt() if spectral else image.new_ones(())
        return FourierSystem(
            grid=grid,
            extent=extent,
            gains=gains,
            transfer=transfer,
            power=ops.squared_magnitude(transfer),
            laplacian=ops.laplacian_symbol(grid.shape, image),
            spectrum=spectrum,
            spectral=spectral,
            forward_symbol=transfer * parseval,
            adjoint_symbol=transfer.conj() * parseval.reciprocal(),
            observed=_in_rows(spectrum * parseval) if spectral else image.flatten(1),
        )

    def image_and_residual(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """u and ``K u - g``, from the spectrum of u."""
        blurred = self.forward_symbol * spectrum
        predicted = _in_rows(blurred) if self.spectral else self.grid.inverse(blurred).flatten(1)
        return ops.from_spectrum(spectrum, self.grid.shape), predicted - self.observed

    def adjoint(self, residual: Tensor) -> Tensor:
        """The spectrum of ``K' residual``."""
        if self.spectral:
            return self.adjoint_symbol * torch.view_as_complex(residual.view(*self.spectrum.shape, 2))
        return self.adjoint_symbol * self.grid.transform(residual.view(*self.spectrum.shape[:2], *self.grid.shape))

    def as_image(self, residual: Tensor) -> Tensor:
        if not self.spectral:
            return residual.view(*self.spectrum.shape[:2], *self.grid.shape)
        spectrum = torch.view_as_complex(residual.view(*self.spectrum.shape, 2))
        return self.grid.inverse(spectrum / ops.multiplicity(self.grid.shape, residual).sqrt())

    def quadratic_filter(self, smoothing: Tensor) -> Tensor:
        """Applied after K', this minimises ``smoothing |D u|^2 + |K u - g|^2``."""
        return (self.power + smoothing * self.laplacian).reciprocal()

    def solve(
        self, start: tuple[Tensor, Tensor], from_t: Tensor, from_r: Tensor, beta_t: Tensor, beta_r: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The u of ``(beta_t D'D + beta_r K'K) u = from_t + K' from_r``, and its residual. It needs no start."""
        if not self.spectral and (native := native_loops(from_t, from_r, self.transfer, beta_t, beta_r)):
            spectra = self.grid.spectrum(from_t), self.grid.transform(self.as_image(from_r))
            u, blurred = native.solve_spectrum(*spectra, self.transfer, self.laplacian, beta_t, beta_r)
            return ops.from_spectrum(u, self.grid.shape), self.grid.inverse(blurred).flatten(1).sub_(self.observed)
        inverse = torch.addcmul(beta_t * self.laplacian, beta_r, self.power).reciprocal()
        return self.image_and_residual((self.grid.spectrum(from_t) + self.adjoint(from_r)) * inverse)

    def to_channels(self, u: Tensor) -> Tensor:
        return ops.from_opponent(u * self.gains) if self.grid.colour else u

    def from_channels(self, image: Tensor) -> Tensor:
        return ops.to_opponent(image) / self.gains if self.grid.colour else image

    def residual_of(self, u: Tensor) -> Tensor:
        """``K u - g``."""
        return self.image_and_residual(self.grid.spectrum(u))[1]

    def crop(self, on_grid: Tensor) -> Tensor:
        return on_grid[(slice(None),) * (on_grid.dim() - len(self.extent)) + tuple(map(slice, self.extent))]

    def extend(self, field: Tensor) -> Tensor:
        """From anything that broadcasts to the image, to the grid."""
        return ops.grow_from_borders(field.expand(-1, -1, *self.extent), self.grid.shape)
