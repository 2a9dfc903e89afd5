"""The derivative and the prox of an elementwise cost that is known only as a function."""

from collections.abc import Callable

import torch
from torch import Tensor

Cost = Callable[[Tensor], Tensor]
STEPS = 8


def with_derivative(function: Cost, x: Tensor) -> tuple[Tensor, Tensor]:
    """An elementwise function's values and derivatives. Unlike ``autograd.grad`` this serves in every mode."""
    values, pull_back = torch.func.vjp(function, x)[:2]
    return values, pull_back(torch.ones_like(values))[0]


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
        for _ in range(STEPS):
            trial = x - error / derivative
            trial = torch.where((trial - near) * (trial - far) <= 0, trial, (near + far) / 2)
            found = evaluated(trial)
            is_near, is_valid = found[0] * side > 0, found[0].isfinite()
            near, far = torch.where(is_near & is_valid, trial, near), torch.where(is_near & is_valid, far, trial)
            x, derivative = torch.where(is_valid, trial, x), torch.where(is_valid, found[1], derivative)
            error = torch.where(is_valid, found[0], (x - trial) * derivative / 2)  # the next trial goes half as far
    error = condition(x) if torch.is_grad_enabled() else error
    return x - (error - error.detach()) / derivative
