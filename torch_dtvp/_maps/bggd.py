"""The bivariate generalised Gaussian distribution."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.checks import broadcast_together
from .._common.legacy import allow_old_name


@dataclass(frozen=True, eq=False, init=False)
class BGGD:
    """The bivariate generalised Gaussian distribution, which models an image's gradients.

    Its density on the plane is proportional to ``exp(-(x' inverse(Sigma) x / m)^(p/2) / 2)``. The four parameters are
    numbers or tensors, which broadcast to one batch shape.

    Args:
        p: the exponent, positive. 2 gives a Gaussian, and less gives heavier tails.
        e1: the larger eigenvalue of Sigma, in [1, 2). The other one is ``2 - e1``.
        theta: the direction of that eigenvalue's eigenvector, in radians.
        m: the scale, in squared units of the samples.

    Raises:
        ValueError: if a parameter on the CPU is out of its range.

    Example:
        >>> from torch_dtvp import BGGD
        >>> float(BGGD(p=1.0, e1=1.5, theta=0.0, m=1.0).e1)
        1.5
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
        """Evaluate the logarithm of the distribution's density.

        Args:
            samples: (..., N, 2), where the leading axes are the distribution's batch shape.

        Returns:
            The log density of each sample, (..., N).

        Example:
            >>> import torch
            >>> from torch_dtvp import BGGD
            >>> BGGD(p=2.0, e1=1.0, theta=0.0, m=1.0).log_prob(torch.zeros(1, 2))
            tensor([-1.8379], dtype=torch.float64)
        """
        p, e1, theta, m = (value[..., None] for value in (self.p, self.e1, self.theta, self.m))
        x, y = samples.unbind(-1)
        along, across = x * theta.cos() + y * theta.sin(), y * theta.cos() - x * theta.sin()
        form = (along.square() / e1 + across.square() / (2 - e1)) / m
        log_area = (math.pi * m * (e1 * (2 - e1)).sqrt()).log() + torch.lgamma(1 + 2 / p) + 2 / p * math.log(2)
        return -(form ** (p / 2)) / 2 - log_area

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw samples from the distribution.

        Args:
            count: how many to draw for each item of the batch shape.
            generator: the source of random numbers. None takes torch's global one.

        Returns:
            The samples, (..., count, 2).

        Example:
            >>> from torch_dtvp import BGGD
            >>> BGGD(p=1.0, e1=1.5, theta=0.0, m=1.0).sample(100).shape
            torch.Size([100, 2])
        """
        p, e1, theta, m = (
            value[..., None].expand(*value.shape, count) for value in (self.p, self.e1, self.theta, self.m)
        )
        radius = m.sqrt() * (2 * torch._standard_gamma(2 / p, generator)) ** (1 / p)
        angle = 2 * math.pi * torch.rand(p.shape, generator=generator, dtype=p.dtype, device=p.device)
        along, across = radius * e1.sqrt() * angle.cos(), radius * (2 - e1).sqrt() * angle.sin()
        return torch.stack([along * theta.cos() - across * theta.sin(), along * theta.sin() + across * theta.cos()], -1)


allow_old_name(BGGD)
