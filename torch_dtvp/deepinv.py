"""Adapters for deepinv 0.5. They need the ``deepinv`` extra."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._admm.problem import Bounds
from ._common.checks import is_eager_cpu, kernel_sums
from ._common.ops import box_mean, convolve, grow
from ._layer.regulariser import dtvp
from ._layer.restorer import DTVpRestorer
from ._maps.maps import Maps
from ._pipeline.model import Model, layer_of
from .operators import Operator
from .operators._matrix import as_rows, from_rows, is_transpose

try:
    import deepinv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torch_dtvp.deepinv needs deepinv: pip install 'deepinv>=0.5,<0.6'") from error


__all__ = ["DTVpDenoiser", "DTVpPrior", "DTVpReconstructor"]


def _sigma_of(physics: Any, y: Tensor) -> Tensor | None:
    """The level of each real number in y, or None to have it measured. Salt and pepper leave other values exact."""
    noise = physics.noise_model
    if isinstance(noise, deepinv.physics.SaltPepperNoise):
        return y.real.new_zeros(())
    if not isinstance(noise, deepinv.physics.GaussianNoise):
        return None
    return noise.sigma / 2**0.5 if y.is_complex() else noise.sigma


def _spared_by(physics: Any, y: Tensor) -> Tensor | None:
    """Salt is exactly 1 and pepper 0. Where either fills the neighbourhood, it is the scene."""
    if not isinstance(physics.noise_model, deepinv.physics.SaltPepperNoise):
        return None
    planes = y.reshape(-1, 1, y.shape[-2] if y.dim() > 2 else 1, y.shape[-1])
    salt, pepper = ((planes == value) & (box_mean((planes == value).float(), 2) < 0.7) for value in (1, 0))
    return ~(salt | pepper).view(y.shape)


class _Physics(Operator):
    """Any linear physics. The parts of a stacked one are joined, each divided by its own noise level."""

    def __init__(self, physics: Any, y: Any, weights: Sequence[Tensor | float]) -> None:
        super().__init__()
        self.physics, self.weights = physics, weights
        self.parts = list(y) if isinstance(y, deepinv.utils.TensorList) else None
        with torch.no_grad():
            image = self.adjoint(self.joined(y).clone())
        self.shape, self.dtype = tuple(image.shape[1:]), image.dtype
        self._is_transpose = not is_eager_cpu(image) or is_transpose(self, self.adjoint, image)

    def _has_adjoint(self) -> bool:
        return self._is_transpose

    def joined(self, y: Any) -> Tensor:
        if self.parts is None:
            return y
        return torch.cat([as_rows(part) * weight for part, weight in zip(y, self.weights, strict=True)], dim=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.joined(self.physics.A(x))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.parts is None:
            return self.physics.A_adjoint(y)
        rows = y.split([as_rows(part).shape[1] for part in self.parts], dim=1)
        triples = zip(rows, self.weights, self.parts, strict=True)
        return self.physics.A_adjoint(deepinv.utils.TensorList([from_rows(a * b, like) for a, b, like in triples]))


def _is_plain(physics: Any, y: Any) -> bool:
    """Whether the physics is a blur, a binary mask or the identity on pictures, which the layer takes directly."""
    kinds = deepinv.physics
    plain = kinds.Inpainting, kinds.Denoising, kinds.Blur, kinds.BlurFFT
    if not isinstance(y, Tensor) or y.dim() != 4 or y.is_complex() or not isinstance(physics, plain):
        return False
    if not any(isinstance(physics, kind) and type(physics).A is kind.A for kind in plain) or "A" in vars(physics):
        return False
    if isinstance(physics, kinds.Demosaicing):  # as an operator, its colours help each other
        return isinstance(physics.noise_model, kinds.SaltPepperNoise)
    return not isinstance(physics, kinds.Inpainting) or bool(((physics.mask == 0) | (physics.mask == 1)).all())


def _reconstruct(restorer: DTVpRestorer, y: Any, physics: Any, sigma: Any) -> Tensor:
    if not isinstance(physics, deepinv.physics.LinearPhysics):
        raise TypeError(f"physics is a {type(physics).__name__}: pass a LinearPhysics")
    is_stacked = isinstance(y, deepinv.utils.TensorList)
    pairs = list(zip(physics.physics_list, y, strict=True)) if is_stacked else [(physics, y)]
    levels, masks = [_sigma_of(*pair) for pair in pairs], [_spared_by(*pair) for pair in pairs]
    known = [level.to(y[0].device).reshape(-1, 1) for level in levels if level is not None]
    weights: list[Tensor | float] = [1.0] * len(levels)
    if sigma is None and len(known) == len(levels) and restorer.noise._is_quadratic:
        sigma = functools.reduce(torch.maximum, known)
        weights = [(sigma + 1e-12) / (torch.maximum(level, 0.01 * sigma) + 1e-12) for level in known]
    operator = _Physics(physics, y, weights)
    if len(operator.shape or ()) == 4 and restorer.settings.dims == 2:  # the physics says so, on every call
        restorer = copy.copy(restorer)
        restorer.settings = replace(restorer.settings, dims=3)
    mask = masks[0]
    if is_stacked and any(own is not None for own in masks):
        shown = [torch.full_like(part, 1 + 1j if part.is_complex() else 1) for part in y]  # both real numbers count
        shown = [part if own is None else own * part for part, own in zip(shown, masks, strict=True)]
        mask = operator.joined(shown) != 0
    return restorer(operator.joined(y), sigma=sigma, operator=operator, mask=mask)


def _with_rim(restore: Callable[..., Tensor], y: Tensor, kernel: Tensor, mask: Tensor | None) -> Tensor:
    """A "valid" y is smaller than x, whose rim the solver estimates in its margin. The kernel may exceed y."""
    (height, width), (rows, columns) = y.shape[2:], kernel.shape[2:]
    shape = max(height, rows), max(width, columns)
    if shape != (height, width):
        mask = grow(torch.ones_like(y[:, :1], dtype=torch.bool) if mask is None else mask, shape)
    x = restore(grow(y, shape), kernel, mask=mask, boundary="unknown", margin=True)
    return x[..., : height + rows - 1, : width + columns - 1]


def _within_black(restore: Callable[..., Tensor], y: Tensor, kernel: Tensor, mask: Tensor | None) -> Tensor:
    """Zero padding darkens the rim of y. Give it back the light of a scene that goes on, and then restore it."""
    height, width = kernel.shape[2:]

    def blurred(x: Tensor, mode: str) -> Tensor:
        return convolve(F.pad(x, (width, width, height, height), mode), kernel)[..., height:-height, width:-width]

    lit = blurred(torch.ones_like(y), "constant")
    x = y * lit / (lit.square() + 1e-3)
    for _ in range(2):
        x = restore(y + blurred(x, "replicate") - blurred(x, "constant"), kernel, mask=mask, boundary="unknown")
    return x


def _deblur(restorer: DTVpRestorer, y: Tensor, physics: Any, sigma: Any, mask: Tensor | None) -> Tensor:
    if physics.filter is None:
        raise ValueError("physics.filter is None: give the physics its filter first")
    kernel, padding = physics.filter, getattr(physics, "padding", "circular")
    if not kernel.requires_grad and torch.equal(kernel, kernel[:, :1].expand_as(kernel)):
        kernel = kernel[:, :1]  # BlurFFT repeats it, which would hide that colours share one blur

    # deepinv does not normalise its filters, so the layer restores the image times their sum.
    total = kernel_sums("physics.filter", kernel, is_eager_cpu(kernel))
    y, kernel, total = y * total.sign(), kernel / total, total.abs()
    ends = restorer.lower_bound, restorer.upper_bound
    bounds = tuple(None if end is None else end * total for end in ends)
    restore = functools.partial(restorer, sigma=sigma, bounds=bounds)
    if padding == "valid":
        x = _with_rim(restore, y, kernel, mask)
    elif padding in ("constant", "zeros"):
        x = _within_black(restore, y, kernel, mask)
    else:
        x = restore(y, kernel, mask=mask, boundary="periodic" if padding == "circular" else "unknown")
    lower, upper = (None if end is None else end * torch.ones_like(total) for end in ends)
    return Bounds(lower, upper).project(x / total)  # rounding must not carry it over them


def _restorer(iterations: int | None, model: Model | None, options: dict[str, Any]) -> DTVpRestorer:
    if model is None:
        return DTVpRestorer(iterations, **options)
    if iterations is not None or options:
        raise ValueError(f"{next(iter(options), 'iterations')}= was given, but the model brings its own: leave it out")
    # The twin shares the model's parameters, but not its forward model, which is the physics' to give.
    twin: Any = copy.copy(layer_of(model))
    for name in ("_parameters", "_buffers", "_modules"):
        vars(twin)[name] = {
            key: each for key, each in vars(twin)[name].items() if not key.startswith(("kernel", "operator"))
        }
    twin.kernel = twin.operator = None
    return twin


class DTVpReconstructor(deepinv.models.Reconstructor):
    """A deepinv reconstructor that inverts any ``LinearPhysics``.

    The physics is read anew on every call, as is the level of its Gaussian noise. Any other noise is measured, unless
    ``sigma`` is given. A blur's padding decides the boundary, and the physics whether the image is a volume.

    Args:
        iterations: the number of ADMM iterations. None takes the method's own.
        model: a ``DTVpRestorer`` or its file, in place of the other arguments. Its own kernel or operator is not used.
        **options: any other argument of ``DTVpRestorer``, such as ``method`` or ``sigma``.

    Example:
        >>> from torch_dtvp.deepinv import DTVpReconstructor
        >>> DTVpReconstructor(5).restorer.log_betas.shape
        torch.Size([5, 2])
    """

    def __init__(self, iterations: int | None = None, *, model: Model | None = None, **options: Any) -> None:
        super().__init__()
        self.restorer = _restorer(iterations, model, options)

    def forward(self, y: Tensor, physics: Any, **kwargs: Any) -> Tensor:
        """Reconstruct images from their measurements.

        Args:
            y: a batch of measurements, as the physics gives them.
            physics: a ``LinearPhysics``, which may be a stacked one.
            **kwargs: ``sigma`` overrules the noise level of the physics. Any others are ignored.

        Returns:
            The images, (B, C, H, W) or (B, C, D, H, W).

        Raises:
            TypeError: if the physics is not linear.
            ValueError: if a blur has no filter yet.

        Example:
            >>> import deepinv
            >>> import torch
            >>> from torch_dtvp.deepinv import DTVpReconstructor
            >>> physics = deepinv.physics.Denoising(deepinv.physics.GaussianNoise(0.1))
            >>> DTVpReconstructor(5)(torch.rand(1, 1, 8, 8), physics).shape
            torch.Size([1, 1, 8, 8])
        """
        kinds, sigma = deepinv.physics, kwargs.get("sigma")
        if not _is_plain(physics, y):
            return _reconstruct(self.restorer, y, physics, sigma)
        sigma, mask = _sigma_of(physics, y) if sigma is None else sigma, _spared_by(physics, y)
        if isinstance(physics, kinds.Inpainting):
            given = physics.mask.expand_as(y) != 0
            return self.restorer(y, None, sigma, mask=given if mask is None else given & mask)
        if isinstance(physics, kinds.Denoising):
            return self.restorer(y, None, sigma, mask=mask)
        return _deblur(self.restorer, y, physics, sigma, mask)


class DTVpDenoiser(deepinv.models.Denoiser):
    """A deepinv denoiser, for plug-and-play methods.

    Args:
        iterations: the number of ADMM iterations. None takes the method's own.
        model: a ``DTVpRestorer`` or its file, in place of the other arguments. Its own kernel or operator is not used.
        **options: any other argument of ``DTVpRestorer``, such as ``method`` or ``sigma``.

    Example:
        >>> import deepinv
        >>> from torch_dtvp.deepinv import DTVpDenoiser
        >>> prior = deepinv.optim.PnP(DTVpDenoiser(method="learned"))
    """

    def __init__(self, iterations: int | None = None, *, model: Model | None = None, **options: Any) -> None:
        super().__init__()
        self.restorer = _restorer(iterations, model, options)

    def forward(self, x: Tensor, sigma: float | Tensor | None = None, **kwargs: Any) -> Tensor:
        """Remove white noise from images.

        Args:
            x: the noisy images, (B, C, H, W).
            sigma: the noise's standard deviation, as a number or one for each item. None estimates it.
            **kwargs: ignored; deepinv passes them to every denoiser.

        Returns:
            The denoised images, of the same shape.

        Example:
            >>> import torch
            >>> from torch_dtvp.deepinv import DTVpDenoiser
            >>> DTVpDenoiser(5)(torch.rand(1, 1, 8, 8), 0.1).shape
            torch.Size([1, 1, 8, 8])
        """
        return self.restorer(x, None, sigma)


class DTVpPrior(deepinv.optim.Prior):
    """The regulariser with fixed maps, as an explicit prior of deepinv.

    Args:
        maps: each pixel's p, Sigma and weight. None gives isotropic total variation.
        iterations: the number of ADMM iterations that ``prox`` takes.

    Example:
        >>> from torch_dtvp import Maps
        >>> from torch_dtvp.deepinv import DTVpPrior
        >>> DTVpPrior(Maps.from_ellipse(p=1.5, e1=1.0, theta=0.0)).explicit_prior
        True
    """

    def __init__(self, maps: Maps | None = None, iterations: int = 100) -> None:
        super().__init__()
        self.explicit_prior = True
        self.maps = Maps.from_ellipse(1.0, 1.0, 0.0) if maps is None else maps
        self.restorer = DTVpRestorer(iterations, boundary="periodic", channels="joint", mu=1.0, beta_r=1.0)
        self.restorer.requires_grad_(False)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "maps":  # their parameters are the prior's
            for field, tensor in vars(value).items():
                self.register_parameter(field, tensor if isinstance(tensor, nn.Parameter) else None)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, parameter in self.named_parameters(recurse=False):  # earlier releases did not store them
            state_dict.setdefault(prefix + name, parameter.detach())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Evaluate the regulariser.

        Args:
            x: images, (B, C, H, W).
            *args: ignored; deepinv passes them to every prior.
            **kwargs: ignored likewise.

        Returns:
            Its value for each image, (B,).

        Example:
            >>> import torch
            >>> from torch_dtvp.deepinv import DTVpPrior
            >>> DTVpPrior().fn(torch.tensor([[[[0.0, 1.0]]]]))
            tensor([2.])
        """
        return dtvp(x, self.maps)

    def prox(self, x: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        """Apply the regulariser's proximal operator, which minimises ``gamma dtvp(u) + |u - x|^2 / 2``.

        Args:
            x: images, (B, C, H, W).
            *args: ignored; deepinv passes them to every prior.
            gamma: the weight of the regulariser, as a number or one for each item.
            **kwargs: ignored, as the positional ones are.

        Returns:
            The minimisers u, shaped like x.

        Example:
            >>> import torch
            >>> from torch_dtvp.deepinv import DTVpPrior
            >>> DTVpPrior(iterations=10).prox(torch.rand(1, 1, 8, 8), gamma=0.1).shape
            torch.Size([1, 1, 8, 8])
        """
        maps = self.maps.to(x.device, x.dtype)
        weight = maps.weight * torch.as_tensor(gamma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1)
        return self.restorer(x, maps=Maps(maps.p, maps.anisotropy, weight))
