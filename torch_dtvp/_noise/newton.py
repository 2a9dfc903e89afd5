"""The derivative and the prox of an elementwise cost that is known only as a function."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._common.checks import is_eager_cpu, is_transformed

Cost = Callable[[Tensor], Tensor]
STEPS = 16  # at most. Near the edge of a cost's domain most of them only halve the bracket


def with_derivative(function: Cost, x: Tensor) -> tuple[Tensor, Tensor]:
    """An elementwise function's values and derivatives, in any mode of autograd."""
    if is_transformed() or torch.is_inference_mode_enabled():
        values, pull_back = torch.func.vjp(function, x)[:2]
        return values, pull_back(torch.ones_like(values))[0]
    # ``torch.func`` refuses to run within a checkpoint. These hooks keep that from recomputing for each derivative.
    is_tracked = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        x = x.view_as(x) if is_tracked and x.requires_grad else x.detach().requires_grad_()
        values = function(x)
        (slopes,) = torch.autograd.grad(values, x, torch.ones_like(values), create_graph=is_tracked)
    return values if is_tracked else values.detach(), slopes


def newton_prox(cost: Cost, value: Tensor, step: Tensor, start: Tensor) -> Tensor:
    """The root of ``x - value + step cost'(x)``, by Newton's method within a bracket.

    The cost must be finite at ``start``. The gradient is that of the root itself, by implicit differentiation.
    """

    def condition(x: Tensor) -> Tensor:
        costs, slopes = with_derivative(cost, x)
        return x - value + step * slopes + 0 * costs  # NaN outside the cost's domain

    def evaluated(x: Tensor) -> tuple[Tensor, Tensor]:
        # For a convex cost the derivative is at least one.
        error, derivative = with_derivative(condition, x)
        return error.detach(), derivative.detach().nan_to_num(1).clamp_min(1)

    with torch.no_grad():
        x = start.detach()
        error, derivative = evaluated(x)
        near, far, side = x, x - error, error.sign()  # the condition has the sign ``side`` at the near end
        trial = x - error / derivative
        tolerance = 8 * torch.finfo(x.dtype).eps * (x.abs() + value.abs()).amax()
        for _ in range(STEPS):
            found, slope = evaluated(trial)
            is_near, is_valid = found * side > 0, found.isfinite()
            near, far = torch.where(is_near & is_valid, trial, near), torch.where(is_near & is_valid, far, trial)
            x, derivative = torch.where(is_valid, trial, x), torch.where(is_valid, slope, derivative)
            trial = trial - found / slope
            trial = torch.where((trial - near) * (trial - far) <= 0, trial, (near + far) / 2)  # also for NaN
            if is_eager_cpu(x) and ((trial - x).abs() <= tolerance).all():
                break
    if not torch.is_grad_enabled():
        return x
    error = condition(x)
    return x - (error - error.detach()) / derivative
