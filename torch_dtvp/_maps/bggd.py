"""The bivariate generalised Gaussian distribution."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.checks import broadcast_together
from .._common.legacy import allow_old_name


@dataclass(frozen=True, eq=False, init=False)
class BGGD:
    """The density proportional to ``exp(-(x' inverse(Sigma) x / m)^(p/2) / 2)`` on the plane.

    Sigma has eigenvalues ``e1`` and ``2 - e1``, the first in direction ``theta``. The parameters broadcast
    to one batch shape.

    Example:
        >>> BGGD(p=1.0, e1=1.5, theta=0.0, m=1.0).sample(100).shape
        torch.Size([100, 2])
    """

    p: Tensor
    e1: Tensor
    theta: Tensor
    m: Tensor

    def __init__(self, p: Tensor | float, e1: Tensor | float, theta: Tensor | float, m: Tensor | float) -> None:
        for name, value in zip(("p", "e1", "theta", "m"), broadcast_together(p, e1, theta, m), strict=True):
            object.__setattr__(self, name, value)
        if self.p.is_cpu and not ((self.p > 0) & (self.e1 >= 1) & (self.e1 < 2) & (self.m >= 0)).all():
            raise ValueError(f"p={p}, e1={e1}, m={m}: pass p > 0, 1 <= e1 < 2 and m > 0")

    def log_prob(self, samples: Tensor) -> Tensor:
        """The log density at (..., N, 2) samples, as (..., N)."""
        p, e1, theta, m = (value[..., None] for value in (self.p, self.e1, self.theta, self.m))
        x, y = samples.unbind(-1)
        along, across = x * theta.cos() + y * theta.sin(), y * theta.cos() - x * theta.sin()
        form = (along.square() / e1 + across.square() / (2 - e1)) / m
        log_area = (math.pi * m * (e1 * (2 - e1)).sqrt()).log() + torch.lgamma(1 + 2 / p) + 2 / p * math.log(2)
        return -(form ** (p / 2)) / 2 - log_area

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """(..., count, 2) samples. Half the p-th power of the whitened radius is Gamma(2/p)."""
        p, e1, theta, m = (
            value[..., None].expand(*value.shape, count) for value in (self.p, self.e1, self.theta, self.m)
        )
        radius = m.sqrt() * (2 * torch._standard_gamma(2 / p, generator)) ** (1 / p)
        angle = 2 * math.pi * torch.rand(p.shape, generator=generator, dtype=p.dtype, device=p.device)
        along, across = radius * e1.sqrt() * angle.cos(), radius * (2 - e1).sqrt() * angle.sin()
        return torch.stack([along * theta.cos() - across * theta.sin(), along * theta.sin() + across * theta.cos()], -1)


allow_old_name(BGGD)
