"""An operator as the solver meets it: a real matrix for each item, known only by its products."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops

Map = Callable[[Tensor], Tensor]
LINEAR_TOLERANCE = 1e-3
ADJOINT_TOLERANCE = 0.03  # projectors for tomography often match their transposes only to a per cent


class Matrix(NamedTuple):
    forward: Map  # from the unknown to (B, N)
    adjoint: Map
    shape: tuple[int, ...]  # of the unknown, (B, C, H, W) or (B, C, D, H, W)
    window: tuple[slice, ...]  # the part of the unknown that is returned

    def with_rows_scaled(self, factors: Tensor) -> "Matrix":
        return self._replace(forward=lambda x: factors * self.forward(x), adjoint=lambda y: self.adjoint(factors * y))


def as_rows(y: Tensor) -> Tensor:
    """(B, ...) to (B, N) real numbers."""
    return (torch.view_as_real(y.resolve_conj()) if y.is_complex() else y).reshape(y.shape[0], -1)


def from_rows(rows: Tensor, like: Tensor) -> Tensor:
    if not like.is_complex():
        return rows.reshape(like.shape)
    return torch.complex(*rows.reshape(*like.shape, 2).unbind(-1))


def transposed(function: Map, like: Tensor) -> Map:
    """The adjoint of a linear function, by autograd. One graph serves every product."""
    try:
        back = torch.func.vjp(function, like)[1]
    except RuntimeError:  # torch.func refuses an autograd.Function that has no setup_context
        return lambda y: _transposed_by_backward(function, like, y)
    return lambda y: back(y)[0]


def _transposed_by_backward(function: Map, like: Tensor, y: Tensor) -> Tensor:
    create_graph = torch.is_grad_enabled()
    try:
        with torch.inference_mode(False), torch.enable_grad():
            x = like.clone().requires_grad_()
            return torch.autograd.grad(function(x), x, y.clone(), create_graph=create_graph)[0]
    except RuntimeError as error:
        raise ValueError(f"autograd cannot supply the operator's adjoint ({error}): pass adjoint=") from error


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
    # The first product shows a wrong scale, and the second any other mismatch.
    back = matrix.adjoint((of_first / size).to(like)).cpu().double()
    scale_error = float((first.cpu() * back).sum() - of_first.square().sum() / size) / size
    other_error = float((second.cpu() * back).sum() - (of_second * of_first).sum() / size) / float(back.norm() + 1e-300)
    if not (error := max(abs(scale_error), abs(other_error) / 3)) < ADJOINT_TOLERANCE:
        raise ValueError(
            f"operator's adjoint does not match its forward: <A x, y> and <x, A' y> differ by {error:.0%}. "
            "Pass the transpose, not an inverse, or leave the adjoint out for autograd to supply"
        )
