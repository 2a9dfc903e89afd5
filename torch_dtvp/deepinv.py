"""Adapters for deepinv 0.5. They need the ``deepinv`` extra."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

try:
    import deepinv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torch_dtvp.deepinv needs deepinv: pip install 'deepinv>=0.5,<0.6'") from error

from ._front.regulariser import dtvp
from ._front.restorer import DTVpRestorer
from ._ground.maps import Maps
from ._ground.operators import box_mean, convolve, grow

__all__ = ["DTVpDenoiser", "DTVpPrior", "DTVpReconstructor"]


def _sigma_of(physics: Any) -> Tensor | None:
    """None, so that the level is estimated, unless the noise is Gaussian. Salt and pepper leave other pixels exact."""
    noise = physics.noise_model
    if isinstance(noise, deepinv.physics.SaltPepperNoise):
        return torch.zeros(())
    return noise.sigma if isinstance(noise, deepinv.physics.GaussianNoise) else None


def _spared_by(physics: Any, y: Tensor) -> Tensor | None:
    """Salt is exactly 1 and pepper 0. Where either fills the neighbourhood, it is the scene."""
    if not isinstance(physics.noise_model, deepinv.physics.SaltPepperNoise):
        return None
    salt, pepper = ((y == value) & (box_mean((y == value).to(y.dtype), 2) < 0.7) for value in (1, 0))
    return ~(salt | pepper)


def _with_rim(restorer: DTVpRestorer, y: Tensor, kernel: Tensor, sigma: Tensor | None, seen: Tensor | None) -> Tensor:
    """A "valid" y is smaller than x, whose rim the solver estimates in its margin. The kernel may exceed y."""
    (height, width), (rows, columns) = y.shape[2:], kernel.shape[2:]
    shape = max(height, rows), max(width, columns)
    if shape != (height, width):
        seen = grow(torch.ones_like(y[:, :1], dtype=torch.bool) if seen is None else seen, shape)
    x = restorer(grow(y, shape), kernel, sigma, mask=seen, boundary="unknown", margin=True)
    return x[..., : height + rows - 1, : width + columns - 1]


def _within_black(
    restorer: DTVpRestorer, y: Tensor, kernel: Tensor, sigma: Tensor | None, seen: Tensor | None
) -> Tensor:
    """Zero padding darkens the rim of y. Give it back the light of a scene that goes on, and then restore it."""
    height, width = kernel.shape[2:]

    def blurred(x: Tensor, mode: str) -> Tensor:
        return convolve(F.pad(x, (width, width, height, height), mode), kernel)[..., height:-height, width:-width]

    lit = blurred(torch.ones_like(y), "constant")
    x = y * lit / (lit.square() + 1e-3)
    for _ in range(2):
        x = restorer(y + blurred(x, "replicate") - blurred(x, "constant"), kernel, sigma, mask=seen, boundary="unknown")
    return x


class DTVpReconstructor(deepinv.models.Reconstructor):
    """Invert ``Blur``, ``BlurFFT``, ``Denoising`` or ``Inpainting``, read anew on every call.

    The arguments are those of ``DTVpRestorer``, but the physics decides the boundary.
    """

    def __init__(self, iterations: int | None = None, **options: Any) -> None:
        super().__init__()
        self.restorer = DTVpRestorer(iterations, **options)

    def forward(self, y: Tensor, physics: Any, **kwargs: Any) -> Tensor:
        sigma, seen = _sigma_of(physics), _spared_by(physics, y)
        if isinstance(physics, deepinv.physics.Inpainting):
            given = physics.mask.expand_as(y) != 0
            return self.restorer(y, None, sigma, mask=given if seen is None else given & seen)
        if isinstance(physics, deepinv.physics.Denoising):
            return self.restorer(y, None, sigma, mask=seen)
        if not isinstance(physics, deepinv.physics.Blur | deepinv.physics.BlurFFT):
            raise TypeError(f"physics is a {type(physics).__name__}: pass Blur, BlurFFT, Denoising or Inpainting")
        if physics.filter is None:
            raise ValueError("physics.filter is None: give the physics its filter first")

        kernel, padding = physics.filter, getattr(physics, "padding", "circular")
        if not kernel.requires_grad and torch.equal(kernel, kernel[:, :1].expand_as(kernel)):
            kernel = kernel[:, :1]  # BlurFFT repeats it, which would hide that colours share one blur
        # deepinv does not normalise its filters.
        total = kernel.sum((2, 3), keepdim=True)
        if padding == "valid":
            return _with_rim(self.restorer, y, kernel, sigma, seen) / total
        if padding in ("constant", "zeros"):
            return _within_black(self.restorer, y, kernel / total, sigma, seen) / total
        boundary = "periodic" if padding == "circular" else "unknown"
        return self.restorer(y, kernel, sigma, mask=seen, boundary=boundary) / total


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
