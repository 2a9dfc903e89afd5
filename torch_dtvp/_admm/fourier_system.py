"""The linear step of ADMM for one blur, in closed form.

Blur and differences are diagonal on a periodic grid. Unknown boundaries become a margin of missing pixels, at the end
of each axis, around which the grid wraps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from .._common import ops
from .._common.checks import apply_in_reverse_mode
from .linear_system import Betas, Estimate, Grid, LinearSystem


def _in_rows(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(1)


class _Solution(torch.autograd.Function):
    """The spectra of u and of ``K u``, for ``(diagonal + ratio K'K) u = given + ratio K' data``.

    Autograd would store twice as much, and pass over the spectra three times as often.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        given: Tensor, data: Tensor, ratio: Tensor, diagonal: Tensor, transfer: Tensor, conjugate: Tensor, power: Tensor
    ) -> tuple[Tensor, Tensor]:
        total = given + ratio * (conjugate * data)  # ONNX has no complex addcmul
        u = total * diagonal.addcmul(ratio, power).reciprocal()
        return u, transfer * u

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(output[0], *inputs[1:])

    @staticmethod
    def backward(ctx: Any, of_u: Tensor, of_blurred: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        u, data, ratio, diagonal, transfer, conjugate, power = ctx.saved_tensors
        of_given = torch.addcmul(of_u, conjugate, of_blurred) * diagonal.addcmul(ratio, power).reciprocal()
        of_data, of_ratio, of_diagonal, of_transfer = ratio * (transfer * of_given), None, None, None
        if any(ctx.needs_input_grad[2:5]):
            product = of_given.conj() * torch.addcmul(data, transfer, u, value=-1)
            of_ratio = torch.view_as_real((conjugate * product).sum_to_size(ratio.shape))[..., 0]
        if ctx.needs_input_grad[3]:
            of_diagonal = -torch.view_as_real(of_given.conj() * u)[..., 0].sum_to_size(diagonal.shape)
        if ctx.needs_input_grad[4]:  # this is the whole of it, with the parts through its conjugate and its power
            of_transfer = (u.conj() * (of_blurred - of_data)).addcmul(ratio, product).sum_to_size(transfer.shape)
        return of_given, of_data, of_ratio, of_diagonal, of_transfer, None, None


class Basis(Enum):
    OWN = auto()
    OPPONENT = auto()  # if the channels share their mask
    FOURIER = auto()  # if no pixel is missing


@dataclass(frozen=True)
class FourierSystem(LinearSystem):
    """Its residuals are pixels. A data term that is their norm allows any orthonormal basis, which saves work."""

    spectrum: Tensor  # of y
    transfer: Tensor  # with the gains
    conjugate: Tensor
    pixels: Grid  # of the residuals, which may stay in the opponent channels
    parseval: Tensor | None  # if they are Fourier coefficients, the factors that give those the pixels' norm

    @staticmethod
    def of(
        y: Tensor, grid: Grid, extent: Sequence[int], transfer: Tensor, laplacian: Tensor, gains: Tensor, basis: Basis
    ) -> "FourierSystem":
        pixels = grid._replace(colour=grid.colour and basis is Basis.OWN)
        y = y if pixels.colour == grid.colour else ops.to_opponent(y)
        transfer, spectrum = transfer * gains, pixels.transform(y)
        parseval = ops.multiplicity(grid.shape, y).sqrt() if basis is Basis.FOURIER else None
        return FourierSystem(
            grid=grid,
            window=tuple(slice(0, length) for length in extent),
            gains=gains,
            power=ops.squared_magnitude(transfer),
            laplacian=laplacian,
            observed=y.flatten(1) if parseval is None else _in_rows(spectrum * parseval),
            interior=None,
            spectrum=spectrum,
            transfer=transfer,
            conjugate=transfer.conj().resolve_conj(),
            pixels=pixels,
            parseval=parseval,
        )

    def _as_residual(self, spectrum: Tensor) -> Tensor:
        return self.pixels.inverse(spectrum).flatten(1) if self.parseval is None else _in_rows(self.parseval * spectrum)

    def _spectrum_of(self, residual: Tensor) -> Tensor:
        if self.parseval is not None:
            return torch.view_as_complex(residual.view(*self.spectrum.shape, 2)) * self.parseval.reciprocal()
        return self.pixels.transform(residual.view(*self.spectrum.shape[:2], *self.grid.shape))

    def _estimate(self, of_u: Tensor, blurred: Tensor) -> Estimate:
        return Estimate(ops.from_spectrum(of_u, self.grid.shape), self._as_residual(blurred) - self.observed)

    def at_spectrum(self, spectrum: Tensor) -> Estimate:
        return self._estimate(spectrum, self.transfer * spectrum)

    def forward(self, u: Tensor) -> Tensor:
        return self._as_residual(self.transfer * self.grid.spectrum(u))

    def adjoint(self, residual: Tensor) -> Tensor:
        return ops.from_spectrum(self.adjoint_spectrum(residual), self.grid.shape)

    def adjoint_spectrum(self, residual: Tensor) -> Tensor:
        return self.conjugate * self._spectrum_of(residual)

    def as_image(self, residual: Tensor) -> Tensor:
        if self.parseval is not None:
            return self.grid.inverse(self._spectrum_of(residual))
        image = residual.view(*self.spectrum.shape[:2], *self.grid.shape)
        return image if self.pixels.colour == self.grid.colour else ops.from_opponent(image)

    def solve(self, start: Estimate, from_t: Tensor, target: Tensor, betas: Betas) -> Estimate:
        diagonal = self.laplacian if betas.v is None else self.laplacian + betas.v
        given = self.grid.spectrum(from_t), self._spectrum_of(self.observed + target), betas.r / betas.t, diagonal
        return self._estimate(*apply_in_reverse_mode(_Solution, *given, self.transfer, self.conjugate, self.power))
