"""The laws of the noise, as modules."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common import checks
from . import data_terms
from .data_terms import HUBER_THRESHOLD, DataTerm
from .newton import newton_prox
from .photons import Photons

Offset = float | Sequence[float] | checks.ArrayLike | None


class NoiseModel(nn.Module):
    """A law of the noise. A subclass needs only ``cost``. Its parameters learn with the layer that holds it.

    Example:
        >>> import torch
        >>> from torch_dtvp import noise, restore
        >>> class Robust(noise.NoiseModel):
        ...     def cost(self, predicted, observed, sigma):
        ...         return (1 + ((predicted - observed) / sigma) ** 2).sqrt()
        >>> restore(torch.rand(16, 16), sigma=0.1, noise=Robust()).shape
        torch.Size([16, 16])
    """

    def cost(self, predicted: Tensor, observed: Tensor, sigma: Tensor) -> Tensor:
        """Give the negative log-likelihood of each measurement, up to a constant.

        It is elementwise, and smooth and convex in ``predicted``. A complex measurement counts as two real ones.

        Args:
            predicted: the measurements of the present image, without noise, in the user's units and with a batch axis.
            observed: the data, shaped like them.
            sigma: the noise level, as given or as measured. It broadcasts to them.

        Returns:
            The costs, shaped like ``predicted``.

        Raises:
            NotImplementedError: unless a subclass defines it.

        Example:
            >>> import torch
            >>> from torch_dtvp import noise
            >>> noise.Gaussian().cost(torch.tensor(3.0), torch.tensor(1.0), torch.tensor(2.0))
            tensor(0.5000)
        """
        raise NotImplementedError(f"{type(self).__name__} has no cost: define cost(self, predicted, observed, sigma)")

    def prox(self, value: Tensor, observed: Tensor, sigma: Tensor, step: Tensor) -> Tensor:
        """Minimise ``step * cost(x, observed, sigma) + (x - value)^2 / 2`` for each measurement.

        This takes a few safeguarded Newton steps. Override it with a closed form, for speed or for a cost with a kink.

        Args:
            value: shaped like the measurements.
            observed: the data.
            sigma: the noise level.
            step: positive. It broadcasts to the measurements.

        Returns:
            The minimisers, shaped like ``value``.

        Example:
            >>> import torch
            >>> from torch_dtvp import noise
            >>> noise.Gaussian().prox(*torch.tensor([4.0, 0.0, 1.0, 3.0]))
            tensor(1.)
        """
        return newton_prox(lambda x: self.cost(x, observed, sigma), value, step, observed)

    @property
    def _is_built_in(self) -> bool:
        """Whether the cost is one of this module's, for which ``_data_term`` is exact."""
        return type(self).cost.__module__ == __name__ and type(self).cost is not NoiseModel.cost

    @property
    def _is_quadratic(self) -> bool:
        """Whether the pilot meets Gaussian noise. Under a user's cost it does, in the pseudo-observations."""
        return not isinstance(self, Poisson | Impulse)

    def _data_term(self, mask: Tensor | None, sigma: Tensor, counts: tuple[Tensor, Tensor] | None) -> DataTerm:
        """The cost of the solver's residual. ``sigma``, and any photon counts with their mean, are in its units."""
        return data_terms.Gaussian(mask)


class Gaussian(NoiseModel):
    """White Gaussian noise, for which ``noise="gaussian"`` stands.

    Example:
        >>> from torch_dtvp import DTVpRestorer, noise
        >>> DTVpRestorer(noise=noise.Gaussian()).noise
        Gaussian()
    """

    def cost(self, predicted: Tensor, observed: Tensor, sigma: Tensor) -> Tensor:
        return ((predicted - observed) / sigma).square() / 2


class Impulse(NoiseModel):
    """Gaussian noise with many faulty pixels, for which ``noise="impulse"`` stands.

    Those that stand out are left out. The rest get Huber's cost, which is linear beyond three times sigma.

    Example:
        >>> from torch_dtvp import DTVpRestorer, noise
        >>> DTVpRestorer(noise=noise.Impulse()).noise
        Impulse()
    """

    def cost(self, predicted: Tensor, observed: Tensor, sigma: Tensor) -> Tensor:
        residual = (predicted - observed) / sigma
        return F.huber_loss(residual, torch.zeros_like(residual), "none", HUBER_THRESHOLD)

    def prox(self, value: Tensor, observed: Tensor, sigma: Tensor, step: Tensor) -> Tensor:
        if not self._is_built_in:
            return super().prox(value, observed, sigma, step)
        huber = data_terms.Huber(None, HUBER_THRESHOLD * sigma)
        return observed + huber.prox(value - observed, step / sigma.square())

    def _data_term(self, mask: Tensor | None, sigma: Tensor, counts: tuple[Tensor, Tensor] | None) -> DataTerm:
        return data_terms.Huber(mask, HUBER_THRESHOLD * sigma)


class Poisson(NoiseModel):
    """Photon counts, ``gain * photons + offset``, for which ``noise="poisson"`` and these keywords stand.

    Args:
        gain: the image's units for each photon.
        offset: the value of no light. A volume's channels may each have one, and None measures them. A tensor that
            broadcasts to the measurements is a camera's fixed pattern; or under an operator a background of counts,
            such as the scatter of a PET scan.
        read_noise: its standard deviation. None measures it if pixels fall under the offset.

    Raises:
        ValueError: if a value is not valid.

    Example:
        >>> from torch_dtvp import DTVpRestorer, noise
        >>> DTVpRestorer(noise=noise.Poisson(gain=2, offset=100)).noise.gain
        2
    """

    offset: Any

    def __init__(self, gain: float = 1.0, offset: Offset = 0.0, read_noise: float | None = None) -> None:
        super().__init__()
        checks.check_positive("gain", gain)
        if read_noise is not None and not 0 <= read_noise < math.inf:
            raise ValueError(f"read_noise={read_noise}: pass a standard deviation")
        self.gain, self.read_noise = gain, read_noise
        is_array = isinstance(offset, Tensor | np.ndarray)
        values = checks.as_tensor("offset", offset if is_array else np.asarray(0 if offset is None else offset, "f8"))
        if not values.numel() or not values.isfinite().all():
            raise ValueError(f"offset={offset}: pass the finite value of a pixel with no light")
        is_map = values.squeeze().dim() > (0 if is_array else 1)  # a sequence has one number for each channel
        if isinstance(offset, nn.Parameter):
            self.offset = offset
        elif values.requires_grad or is_map:
            self.register_buffer("offset", values if values.requires_grad else values.clone())
        else:  # numbers stay out of the state dict
            numbers = values.squeeze().tolist()
            self.offset = None if offset is None else tuple(numbers) if isinstance(numbers, list) else numbers

    def cost(self, predicted: Tensor, observed: Tensor, sigma: Tensor) -> Tensor:
        black = torch.as_tensor(0.0 if self.offset is None else self.offset).to(predicted)
        black = black.view(-1, 1, 1, 1) if isinstance(self.offset, tuple) else black
        black = black - (self.read_noise or 0) ** 2 / self.gain
        return (predicted - black - torch.xlogy((observed - black).clamp_min(0), predicted - black)) / self.gain

    def _data_term(self, mask: Tensor | None, sigma: Tensor, counts: tuple[Tensor, Tensor] | None) -> DataTerm:
        return data_terms.Gaussian(mask) if counts is None else data_terms.Poisson(mask, *counts)

    def _camera(self, offset: Tensor) -> Photons:
        """With that offset, which has the axes of the data."""
        gain = offset.new_full([1] * offset.dim(), self.gain)
        read_term = None if self.read_noise is None else torch.full_like(gain, self.read_noise**2 / self.gain)
        return Photons(gain, offset, read_term, self.offset is not None, not isinstance(self, MaybePoisson))

    @property
    def _has_offset(self) -> bool:
        return isinstance(self.offset, Tensor) or bool(self.offset)

    @property
    def _offset_in_words(self) -> str:
        if isinstance(self.offset, Tensor):
            return f"a tensor of {tuple(self.offset.shape)}"
        return f"{self.offset:g}" if isinstance(self.offset, float) else str(self.offset)

    def extra_repr(self) -> str:
        return f"gain={self.gain:g}, offset={self._offset_in_words}, read_noise={self.read_noise}"


class MaybePoisson(Poisson):
    """``noise="auto"`` for a volume: photon counts if their variance grows with the brightness, and else Gaussian."""

    def _made_certain(self) -> Poisson:
        certain = Poisson(self.gain)
        certain.offset = self.offset  # the constructor would look at its values, which a trace forbids
        return certain


def data_term(noise: NoiseModel, mask: Tensor | None, sigma: Tensor, counts: tuple[Tensor, Tensor] | None) -> DataTerm:
    """A cost of the user's own starts from the Gaussian one, even if it derives from another law."""
    return noise._data_term(mask, sigma, counts) if noise._is_built_in else data_terms.Gaussian(mask)


def noise_model(
    noise: str | NoiseModel, gain: float, offset: Offset, read_noise: float | None, dims: int
) -> NoiseModel:
    """The model for which the keywords stand."""
    if not isinstance(noise, NoiseModel | str):
        raise TypeError(f"noise={noise!r}: pass the name of a law, or an instance of a subclass of noise.NoiseModel")
    if isinstance(offset, Tensor | np.ndarray) and dims == 3 and offset.squeeze().ndim == 1:
        offset = offset if getattr(offset, "requires_grad", False) else offset.squeeze().tolist()  # for each channel
    camera = Poisson(gain, offset, read_noise)
    if isinstance(noise, str):
        checks.check_choice("noise", noise, ("auto", "gaussian", "poisson", "impulse"))
    if noise == "auto" and dims == 3 and gain == 1 and read_noise is None:
        return MaybePoisson(gain, offset)
    if noise == "poisson" or (noise == "auto" and dims == 3):
        return camera
    remedy = "add noise='poisson'" if isinstance(noise, str) else "leave them out, or give them to noise.Poisson"
    if gain != 1 or camera._has_offset:
        raise ValueError(f"gain={gain} and offset={camera._offset_in_words} describe photon counts: {remedy}")
    if read_noise is not None:
        raise ValueError(f"read_noise={read_noise} describes photon counts: {remedy}")
    return noise if isinstance(noise, NoiseModel) else Impulse() if noise == "impulse" else Gaussian()
