"""The linear step of ADMM for one blur, in closed form.

Blur and differences are diagonal on a periodic grid. Unknown boundaries become a margin of missing pixels, at the end
of each axis, around which the grid wraps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import ops
from .linear_system import Betas, Estimate, Grid, LinearSystem


def _in_rows(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(1)


@dataclass(frozen=True)
class FourierSystem(LinearSystem):
    """Its residuals are pixels, or Fourier coefficients where the data term is their norm, which saves two FFTs."""

    spectrum: Tensor  # of y
    spectral: bool  # whether residuals are Fourier coefficients
    forward_symbol: Tensor  # from the spectrum of u to that of the residual
    adjoint_symbol: Tensor

    @staticmethod
    def of(
        y: Tensor, grid: Grid, extent: Sequence[int], transfer: Tensor, laplacian: Tensor, gains: Tensor, spectral: bool
    ) -> "FourierSystem":
        transfer, spectrum = transfer * gains, grid.transform(y)
        parseval = ops.multiplicity(grid.shape, y).sqrt() if spectral else y.new_ones(())
        return FourierSystem(
            grid=grid,
            window=tuple(slice(0, length) for length in extent),
            gains=gains,
            power=ops.squared_magnitude(transfer),
            laplacian=laplacian,
            observed=_in_rows(spectrum * parseval) if spectral else y.flatten(1),
            interior=None,
            spectrum=spectrum,
            spectral=spectral,
            forward_symbol=transfer * parseval,
            adjoint_symbol=transfer.conj() * parseval.reciprocal(),
        )

    def _blurred(self, spectrum: Tensor) -> Tensor:
        blurred = self.forward_symbol * spectrum
        return _in_rows(blurred) if self.spectral else self.grid.inverse(blurred).flatten(1)

    def at_spectrum(self, spectrum: Tensor) -> Estimate:
        return Estimate(ops.from_spectrum(spectrum, self.grid.shape), self._blurred(spectrum) - self.observed)

    def forward(self, u: Tensor) -> Tensor:
        return self._blurred(self.grid.spectrum(u))

    def adjoint(self, residual: Tensor) -> Tensor:
        return ops.from_spectrum(self.adjoint_spectrum(residual), self.grid.shape)

    def adjoint_spectrum(self, residual: Tensor) -> Tensor:
        if self.spectral:
            return self.adjoint_symbol * torch.view_as_complex(residual.view(*self.spectrum.shape, 2))
        return self.adjoint_symbol * self.grid.transform(self.as_image(residual))

    def as_image(self, residual: Tensor) -> Tensor:
        if not self.spectral:
            return residual.view(*self.spectrum.shape[:2], *self.grid.shape)
        spectrum = torch.view_as_complex(residual.view(*self.spectrum.shape, 2))
        return self.grid.inverse(spectrum / ops.multiplicity(self.grid.shape, residual).sqrt())

    def solve(self, start: Estimate, from_t: Tensor, from_r: Tensor, betas: Betas) -> Estimate:
        inverse = betas.v.addcmul(betas.t, self.laplacian).addcmul(betas.r, self.power).reciprocal()
        return self.at_spectrum((self.grid.spectrum(from_t) + self.adjoint_spectrum(from_r)) * inverse)
