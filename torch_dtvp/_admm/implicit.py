"""The gradient of a minimiser, by implicit differentiation of one ADMM step at its fixed point.

If ``x = step(x, theta)``, a gradient g for x becomes ``(d step / d theta)' w``, where ``w = g + (d step / d x)' w``.
Iterating that equation converges as slowly as ADMM does, so it is accelerated. Only the one step's graph is kept.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from .linear_system import Betas, Estimate, LinearSystem
from .loops import Stop
from .problem import Problem
from .regulariser import Shrinkage
from .splits import Split
from .step import Penalties, State, step

MEMORY, STRIDE = 8, 10  # Anderson's acceleration mixes so many iterates, which lie so many iterations apart


class _Inverse(torch.autograd.Function):
    """Zeros, with the gradient of a symmetric linear map. At a fixed point the map's argument is zero."""

    @staticmethod
    def forward(ctx: Any, argument: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.function = function
        return torch.zeros_like(argument)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        size = grad.abs().amax() + torch.finfo(grad.dtype).tiny
        return size * ctx.function(grad / size), None


class _Linearised:
    """A system whose step corrects u by its error. Conjugate gradients have no derivative once they have converged."""

    def __init__(self, system: LinearSystem) -> None:
        self.system, self.interior, self.observed = system, system.interior, system.observed

    def __getattr__(self, name: str) -> Any:
        return getattr(self.system, name)

    def solve(self, start: Estimate, from_t: Tensor, target: Tensor, betas: Betas) -> Estimate:
        system, (u, residual) = self.system, start
        error = from_t - system.differences_adjoint(system.differences(u))
        error = error if betas.v is None else error - betas.v * u
        error = error + betas.r / betas.t * system.adjoint(target - residual)

        def inverse(values: Tensor) -> Tensor:
            # However inexact this is, the gradient is exact once the iteration has settled.
            zero = Estimate(torch.zeros_like(values), -system.observed)
            return system.solve(zero, values, -system.observed, betas).u

        return Estimate(u + _Inverse.apply(error, inverse), residual)


def _iterate_to_fixed_point(function: Callable[[Tensor], Tensor], x: Tensor, stop: Stop) -> Tensor:
    """Solve ``x = function(x)`` for a vector x, with Anderson's (1965) acceleration."""
    results, moves, start = x.new_zeros(MEMORY, len(x)), x.new_zeros(MEMORY, len(x)), x
    for iteration in range(1, stop.max_iterations + 1):
        last, x = x, function(x)
        if (x - last).norm() <= stop.tolerance * x.norm():
            return x
        if iteration % STRIDE == 0:
            row, count = (iteration // STRIDE - 1) % MEMORY, min(iteration // STRIDE, MEMORY)
            results[row], moves[row] = x, x - start
            gram = (moves[:count] @ moves[:count].T).cpu().double()
            gram += (10 * torch.finfo(x.dtype).eps * gram.diag() + 1e-100).diag()
            shares = torch.linalg.solve(gram, gram.new_ones(count))
            start = x = (shares / shares.sum()).to(x.dtype).to(x.device) @ results[:count]
    warnings.warn(
        f"the gradient of the minimiser has not settled in {stop.max_iterations} iterations: raise max_iterations. "
        "If that does not help, the minimiser is not unique, and has no gradient.",
        stacklevel=1,
    )
    return x


class _FixedPoint(torch.autograd.Function):
    """The u that goes into a step, with the gradient of the step's fixed point."""

    @staticmethod
    def forward(ctx: Any, stop: Stop, before: list[Tensor], *after: Tensor) -> Tensor:
        ctx.stop, ctx.before, ctx.after = stop, before, after
        return before[0].detach().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        sizes, unit = [each.numel() for each in ctx.after], grad.abs().amax() + torch.finfo(grad.dtype).tiny
        given = F.pad(grad.flatten() / unit, (0, sum(sizes[1:])))

        def split(adjoint: Tensor) -> list[Tensor]:
            return [part.view_as(like) for part, like in zip(adjoint.split(sizes), ctx.after, strict=True)]

        def pulled_back(adjoint: Tensor) -> Tensor:
            parts = torch.autograd.grad(ctx.after, ctx.before, split(adjoint), True, materialize_grads=True)
            return given + torch.cat([part.flatten() for part in parts])

        return None, None, *split(unit * _iterate_to_fixed_point(pulled_back, given, ctx.stop))


def with_gradient(problem: Problem, shrinkage: Shrinkage, state: State, penalties: Penalties, stop: Stop) -> State:
    """A converged state whose u has the gradient of the minimiser, to all that the problem and the maps depend on."""

    def variables(each: State) -> list[Tensor]:
        splits = each.t, each.r, *each.v
        return [each.u, each.mu, *(tensor for split in splits for tensor in (split.auxiliary, split.multiplier))]

    before = [each.detach().requires_grad_() for each in variables(state)]
    (u, mu, *rest), system = before, _Linearised(problem.system)
    t, r, *v = (Split(rest[first], rest[first + 1], u.new_ones(())) for first in range(0, len(rest), 2))
    start = State(u, system.at(u).residual, t, r, tuple(v), state.root, mu)
    after = step(problem._replace(system=system), shrinkage, start, penalties._replace(warm=False, overwrite=False))  # type: ignore[arg-type]
    return state._replace(u=_FixedPoint.apply(stop, before, *variables(after)))
