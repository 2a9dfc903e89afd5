"""An operator as the solver meets it: a real matrix for each item, known only by its products."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from ._autograd import Map

LINEAR_TOLERANCE = 1e-3
ADJOINT_TOLERANCE = 0.03
NEAR_ADJOINT = 0.25, 0.02  # on noise, and on smooth images. A projector that interpolates otherwise errs only in detail


class Matrix(NamedTuple):
    forward: Map  # from the unknown to (B, N)
    adjoint: Map
    shape: tuple[int, ...]  # of the unknown, (B, C, H, W) or (B, C, D, H, W)
    window: tuple[slice, ...]  # the part of the unknown that is returned
    is_weighted: bool = False  # its rows were weighed by their noise

    def followed_by(self, forward: Map, adjoint: Map) -> "Matrix":
        """With a linear map of its rows, which weighs them."""
        return self._replace(
            forward=lambda x: forward(self.forward(x)), adjoint=lambda y: self.adjoint(adjoint(y)), is_weighted=True
        )


def as_rows(y: Tensor) -> Tensor:
    """(B, ...) to (B, N) real numbers."""
    return (torch.view_as_real(y.resolve_conj()) if y.is_complex() else y).reshape(y.shape[0], -1)


def from_rows(rows: Tensor, like: Tensor) -> Tensor:
    if not like.is_complex():
        return rows.reshape(like.shape)
    return torch.complex(*rows.reshape(*like.shape, 2).unbind(-1))


class ShapedOperator(NamedTuple):
    """An operator, for measurements of one shape. They and its unknown may each be real or complex."""

    forward: Map
    adjoint: Map
    unknown: Tensor  # zeros, with a batch axis
    window: tuple[slice, ...]  # the part of the unknown that is returned
    measurement_shape: tuple[int, ...]  # with a batch axis
    batch_shape: tuple[int, ...]  # the image's axes before those of space, as the user expects them
    keeps_pixels: bool = False  # the measurements are pictures themselves

    def as_matrix(self, y: Tensor) -> tuple[Matrix, Tensor, Tensor | None]:
        """The real matrix and y as its rows. A complex unknown is divided by a phase, which is returned too."""
        shape = tuple(ops.to_parts(self.unknown).shape)
        if not self.unknown.is_complex():
            forward, adjoint = (lambda x: as_rows(self.forward(x))), (lambda rows: self.adjoint(from_rows(rows, y)))
            return Matrix(forward, adjoint, shape, self.window), as_rows(y), None
        phase = ops.dominant_phase(self.adjoint(y))
        turn = phase.view(-1, *[1] * (y.dim() - 1)) if y.is_complex() else 1

        def turned(x: Tensor) -> Tensor:
            return as_rows(self.forward(phase * ops.from_parts(x)) / turn)

        def turned_adjoint(rows: Tensor) -> Tensor:
            return ops.to_parts(self.adjoint(turn * from_rows(rows, y)) * phase.conj())

        return Matrix(turned, turned_adjoint, shape, self.window), as_rows(y / turn), phase


def _adjoint_error(first: Tensor, second: Tensor, of_first: Tensor, of_second: Tensor, adjoint: Map) -> float:
    """How far the adjoint is from the transpose, given two images of noise and their rows in double precision."""
    size = float(of_first.norm() + of_second.norm()) / 2 + 1e-300
    back = adjoint((of_first / size).to(first)).cpu().double()
    # The first product shows a wrong scale, and the second any other mismatch.
    scale_error = float((first.cpu() * back).sum() - of_first.square().sum() / size) / size
    other_error = float((second.cpu() * back).sum() - (of_second * of_first).sum() / size) / float(back.norm() + 1e-300)
    return max(abs(scale_error), abs(other_error) / 3)


@torch.no_grad()
def is_transpose(forward: Map, adjoint: Map, like: Tensor) -> bool:
    """Whether ``adjoint`` is the transpose of ``forward``, on real images like this one. This waits for the device."""
    first, second = (ops.pseudo_random_signs(like.shape, seed, like.real) for seed in (100, 101))
    of_first, of_second = (forward(x.to(like.dtype)) for x in (first, second))
    rows = (as_rows(each).cpu().double() for each in (of_first, of_second))
    error = _adjoint_error(first, second, next(rows), next(rows), lambda y: adjoint(from_rows(y, of_first)).real)
    return error < ADJOINT_TOLERANCE


@torch.no_grad()
def check_linear(matrix: Matrix, like: Tensor) -> None:
    """Try the operator and its adjoint on noise. This waits for the device."""
    first, second = (ops.pseudo_random_signs(matrix.shape, seed, like) for seed in (100, 101))
    of_first, of_second, of_both = (
        matrix.forward(x).cpu().double() for x in (first, second, 0.7 * first - 2.4 * second)
    )
    size = float(of_first.norm() + of_second.norm()) / 2
    if not 0 < size < math.inf:
        raise ValueError(f"operator gives values of norm {size:g} for an image of noise: check its forward")
    error = float((of_both - 0.7 * of_first + 2.4 * of_second).norm()) / size
    if not error < LINEAR_TOLERANCE:
        raise ValueError(
            f"operator is not linear: A(a x + b z) is off from a A(x) + b A(z) by {error:.2g} of A(x). "
            "Take any offset, clipping, magnitude or noise out of its forward"
        )
    if not (error := _adjoint_error(first, second, of_first, of_second, matrix.adjoint)) < ADJOINT_TOLERANCE:
        first, second = (smooth / smooth.std() for smooth in map(ops.nearby_mean, (first, second)))
        of_first, of_second = (matrix.forward(x).cpu().double() for x in (first, second))
        smooth_error = _adjoint_error(first, second, of_first, of_second, matrix.adjoint)
        if error < NEAR_ADJOINT[0] and smooth_error < NEAR_ADJOINT[1]:
            return
        raise ValueError(
            f"operator's adjoint does not match its forward: <A x, y> and <x, A' y> differ by {error:.0%}. "
            "Pass the transpose, not an inverse, or leave the adjoint out for autograd to supply"
        )
