"""The gradient of a minimiser, by implicit differentiation of one ADMM step at its fixed point.

If ``x = step(x, theta)``, a gradient g for x becomes ``(d step / d theta)' w``, where ``w = g + (d step / d x)' w``.
That equation is solved by iterating it, which converges as ADMM does. Only the one step's graph is kept.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .linear_system import Betas, Estimate, LinearSystem
from .loops import Stop
from .problem import Problem
from .regulariser import Shrinkage
from .splits import as_splits
from .step import Penalties, State, step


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

    def solve(self, start: Estimate, from_t: Tensor, from_r: Tensor, betas: Betas) -> Estimate:
        system, (u, residual) = self.system, start
        penalised = betas.t * system.differences_adjoint(*system.differences(u)) + betas.v * u
        error = from_t - penalised + system.adjoint(from_r - betas.r.flatten(1) * (residual + system.observed))

        def inverse(values: Tensor) -> Tensor:
            # However inexact this is, the gradient is exact once the iteration has settled.
            zero = Estimate(torch.zeros_like(values), -system.observed)
            return system.solve(zero, values, torch.zeros_like(system.observed), betas).u

        return Estimate(u + _Inverse.apply(error, inverse), residual)


class _FixedPoint(torch.autograd.Function):
    """The u that goes into a step, with the gradient of the step's fixed point."""

    @staticmethod
    def forward(ctx: Any, stop: Stop, before: list[Tensor], *after: Tensor) -> Tensor:
        ctx.stop, ctx.before, ctx.after = stop, before, after
        return before[0].detach().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        adjoint = [grad, *map(torch.zeros_like, ctx.after[1:])]
        for _ in range(ctx.stop.max_iterations):
            last, adjoint = (
                adjoint,
                list(torch.autograd.grad(ctx.after, ctx.before, adjoint, True, materialize_grads=True)),
            )
            adjoint[0] = adjoint[0] + grad
            change, size = (
                torch.stack([each.norm() for each in parts]).norm()
                for parts in (map(torch.sub, adjoint, last), adjoint)
            )
            if change <= ctx.stop.tolerance * size:
                break
        else:
            warnings.warn(
                f"the gradient of the minimiser has not settled in {ctx.stop.max_iterations} iterations: raise "
                "max_iterations. If that does not help, the minimiser is not unique, and has no gradient.",
                stacklevel=1,
            )
        return None, None, *adjoint


def with_gradient(problem: Problem, shrinkage: Shrinkage, state: State, penalties: Penalties, stop: Stop) -> State:
    """A converged state whose u has the gradient of the minimiser, to all that the problem and the maps depend on."""

    def variables(each: State) -> list[Tensor]:
        return [each.u, each.mu, *(tensor for split in (*each.t, each.r, *each.v) for tensor in split)]

    before = [each.detach().requires_grad_() for each in variables(state)]
    (u, mu, *rest), count = before, len(state.t)
    splits, system = as_splits(rest), _Linearised(problem.system)
    start = State(u, system.at(u).residual, splits[:count], splits[count], splits[count + 1 :], state.root, mu)
    after = step(problem._replace(system=system), shrinkage, start, penalties._replace(warm=False, overwrite=False))  # type: ignore[arg-type]
    return state._replace(u=_FixedPoint.apply(stop, before, *variables(after)))
