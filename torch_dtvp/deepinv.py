"""Adapters for deepinv 0.5. They need the ``deepinv`` extra."""

from typing import Any

import torch
from torch import Tensor

try:
    import deepinv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torch_dtvp.deepinv needs deepinv: pip install 'deepinv>=0.5,<0.6'") from error

from ._front.regulariser import dtvp
from ._front.restorer import DTVpRestorer
from ._ground.maps import Maps

__all__ = ["DTVpDenoiser", "DTVpPrior", "DTVpReconstructor"]


def _sigma_of(physics: Any) -> Tensor | None:
    """None, so that the level is estimated, unless the noise is Gaussian."""
    noise = physics.noise_model
    return noise.sigma if isinstance(noise, deepinv.physics.GaussianNoise) else None


class DTVpReconstructor(deepinv.models.Reconstructor):
    """Invert ``Blur``, ``BlurFFT``, ``Denoising`` or ``Inpainting``, read anew on every call.

    The arguments are those of ``DTVpRestorer``, but the physics decides the boundary.
    """

    def __init__(self, iterations: int | None = None, **options: Any) -> None:
        super().__init__()
        self.restorer = DTVpRestorer(iterations, **options)

    def forward(self, y: Tensor, physics: Any, **kwargs: Any) -> Tensor:
        sigma = _sigma_of(physics)
        if isinstance(physics, deepinv.physics.Inpainting):
            return self.restorer(y, None, sigma, mask=physics.mask.expand_as(y) != 0)
        if isinstance(physics, deepinv.physics.Denoising):
            return self.restorer(y, None, sigma)
        if not isinstance(physics, deepinv.physics.Blur | deepinv.physics.BlurFFT):
            raise TypeError(f"physics is a {type(physics).__name__}: pass Blur, BlurFFT, Denoising or Inpainting")
        if physics.filter is None:
            raise ValueError("physics.filter is None: give the physics its filter first")

        kernel, padding = physics.filter, getattr(physics, "padding", "circular")
        if not kernel.requires_grad and torch.equal(kernel, kernel[:, :1].expand_as(kernel)):
            kernel = kernel[:, :1]  # BlurFFT repeats it, which would hide that colours share one blur
        # deepinv does not normalise its filters.
        total = kernel.sum((2, 3), keepdim=True)
        boundary = "periodic" if padding == "circular" else "unknown"
        # A "valid" y is smaller than x, whose rim the solver estimates in its margin.
        return self.restorer(y, kernel, sigma, boundary=boundary, margin=padding == "valid") / total


class DTVpDenoiser(deepinv.models.Denoiser):
    """A denoiser for plug-and-play methods. The arguments are those of ``DTVpRestorer``."""

    def __init__(self, iterations: int | None = None, **options: Any) -> None:
        super().__init__()
        self.restorer = DTVpRestorer(iterations, **options)

    def forward(self, x: Tensor, sigma: float | Tensor | None = None, **kwargs: Any) -> Tensor:
        return self.restorer(x, None, sigma)


class DTVpPrior(deepinv.optim.Prior):
    """The regulariser with fixed maps, as an explicit prior; isotropic TV if none are given."""

    def __init__(self, maps: Maps | None = None, iterations: int = 100) -> None:
        super().__init__()
        self.explicit_prior = True
        self.maps = Maps.from_ellipse(1.0, 1.0, 0.0) if maps is None else maps
        self.restorer = DTVpRestorer(iterations, boundary="periodic", channels="joint", mu=1.0, beta_r=1.0)
        self.restorer.requires_grad_(False)

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return dtvp(x, self.maps)

    def prox(self, x: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        """The minimiser of ``gamma dtvp(u) + |u - x|^2 / 2``. Positional arguments are ignored."""
        maps = self.maps.to(x.device, x.dtype)
        weight = maps.weight * torch.as_tensor(gamma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1)
        return self.restorer(x, maps=Maps(maps.p, maps.anisotropy, weight))
