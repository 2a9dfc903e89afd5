"""The linear step of ADMM for one blur, in closed form.

Blur and differences are diagonal on a periodic grid. Unknown boundaries become a margin of missing pixels, at the end
of each axis, around which the grid wraps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from .._common import ops
from .._common.execution import recomputed
from .linear_system import Betas, Estimate, Grid, LinearSystem


def _in_rows(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(1)


class Basis(Enum):
    OWN = auto()
    OPPONENT = auto()  # if the channels share their mask
    FOURIER = auto()  # if no pixel is missing


@dataclass(frozen=True)
class FourierSystem(LinearSystem):
    """Its residuals are pixels. A data term that is their norm allows any orthonormal basis, which saves work."""

    spectrum: Tensor  # of y
    spectral: bool  # whether residuals are Fourier coefficients
    pixels: Grid  # of the residuals, which may stay in the opponent channels
    forward_symbol: Tensor  # from the spectrum of u to that of the residual
    adjoint_symbol: Tensor

    @staticmethod
    def of(
        y: Tensor, grid: Grid, extent: Sequence[int], transfer: Tensor, laplacian: Tensor, gains: Tensor, basis: Basis
    ) -> "FourierSystem":
        spectral, pixels = basis is Basis.FOURIER, grid._replace(colour=grid.colour and basis is Basis.OWN)
        y = y if pixels.colour == grid.colour else ops.to_opponent(y)
        transfer, spectrum = transfer * gains, pixels.transform(y)
        parseval = ops.multiplicity(grid.shape, y).sqrt() if spectral else None
        return FourierSystem(
            grid=grid,
            window=tuple(slice(0, length) for length in extent),
            gains=gains,
            power=ops.squared_magnitude(transfer),
            laplacian=laplacian,
            observed=y.flatten(1) if parseval is None else _in_rows(spectrum * parseval),
            interior=None,
            spectrum=spectrum,
            spectral=spectral,
            pixels=pixels,
            forward_symbol=transfer if parseval is None else transfer * parseval,
            adjoint_symbol=transfer.conj().resolve_conj() if parseval is None else transfer.conj() * parseval.reciprocal(),
        )

    def _as_residual(self, spectrum: Tensor) -> Tensor:
        return _in_rows(spectrum) if self.spectral else self.pixels.inverse(spectrum).flatten(1)

    def _spectrum_of(self, residual: Tensor) -> Tensor:
        if self.spectral:
            return torch.view_as_complex(residual.view(*self.spectrum.shape, 2))
        return self.pixels.transform(residual.view(*self.spectrum.shape[:2], *self.grid.shape))

    def _estimate(self, of_u: Tensor, blurred: Tensor) -> Estimate:
        return Estimate(ops.from_spectrum(of_u, self.grid.shape), self._as_residual(blurred) - self.observed)

    def at_spectrum(self, spectrum: Tensor) -> Estimate:
        return self._estimate(spectrum, self.forward_symbol * spectrum)

    def forward(self, u: Tensor) -> Tensor:
        return self._as_residual(self.forward_symbol * self.grid.spectrum(u))

    def adjoint(self, residual: Tensor) -> Tensor:
        return ops.from_spectrum(self.adjoint_spectrum(residual), self.grid.shape)

    def adjoint_spectrum(self, residual: Tensor) -> Tensor:
        return self.adjoint_symbol * self._spectrum_of(residual)

    def as_image(self, residual: Tensor) -> Tensor:
        if self.spectral:
            return self.grid.inverse(self._spectrum_of(residual) / ops.multiplicity(self.grid.shape, residual).sqrt())
        image = residual.view(*self.spectrum.shape[:2], *self.grid.shape)
        return image if self.pixels.colour == self.grid.colour else ops.from_opponent(image)

    def solve(self, start: Estimate, from_t: Tensor, target: Tensor, betas: Betas) -> Estimate:
        def spectra(of_t: Tensor, of_r: Tensor, ratio: Tensor, shift: Tensor | None) -> tuple[Tensor, Tensor]:
            symbol = self.laplacian.addcmul(ratio, self.power)
            of_u = (of_t + ratio * (self.adjoint_symbol * of_r)) * (
                symbol if shift is None else symbol + shift
            ).reciprocal()
            return of_u, self.forward_symbol * of_u

        given = self.grid.spectrum(from_t), self._spectrum_of(self.observed + target)
        return self._estimate(*recomputed(spectra)(*given, betas.r / betas.t, betas.v))
