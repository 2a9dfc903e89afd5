"""What the layer is given in one step, and the loss of what it returns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._layer.restorer import DTVpRestorer
from ..operators import Blur, Operator


class Example(NamedTuple):
    observed: Tensor  # what the layer is given
    target: Tensor  # the clean image, or else all the measurements
    model: Operator | None  # if the forward model is known
    options: dict[str, Any]  # of the layer's call
    hidden: Tensor | None = None  # those measurements by which the result is judged

    def errors(self, layer: DTVpRestorer, with_model: bool = False) -> Tensor:
        """The logarithm of each item's mean squared error. ``with_model`` adds that of the layer's forward model."""
        result = layer(self.observed, **self.options)
        if self.hidden is not None:
            return _log_error(self._measured(layer, result), self.target, self.hidden)
        if result.shape != self.target.shape:
            found, wanted = tuple(result.shape[1:]), tuple(self.target.shape[1:])
            raise ValueError(f"the layer gives {found}, but a clean image of data is {wanted}: match them")
        result = result if self.target.is_complex() or not result.is_complex() else result.abs()
        loss = _log_error(result, self.target, self._scored(layer))
        # The first term alone has local minima, in which a kernel hardly deblurs.
        return loss + _log_error(self._measured(layer, self.target), self.observed) if with_model else loss

    @torch.no_grad()
    def _scored(self, layer: DTVpRestorer) -> Tensor | None:
        """A reference that is zero where no measurement sees it, as beyond the reach of any coil, says nothing."""
        if self.model is None:
            return None
        shaped = self.model._shaped_for(self.observed, layer.settings.dims)
        seen = shaped.adjoint(self.observed.reshape(shaped.measurement_shape).clone())
        return (seen != 0) | (self.target != 0) if seen.shape == self.target.shape else None

    def _measured(self, layer: DTVpRestorer, image: Tensor) -> Tensor:
        if self.model is not None:
            shaped = self.model._shaped_for(self.observed, layer.settings.dims)  # which has a gradient, even in NumPy
            return shaped.forward(image.to(shaped.unknown.dtype)).reshape(self.observed.shape)
        return image if layer.kernel is None else Blur(layer.kernel, layer.settings.boundary)(image)


def _log_error(found: Tensor, wanted: Tensor, counted: Tensor | None = None) -> Tensor:
    unit = ops.nearest_power_of_two(wanted)
    squares = ((found - wanted) / unit).abs().square()
    mean = ops.weighted_mean(squares, None if counted is None else counted.expand_as(squares).to(squares.dtype))
    return ((mean + 1e-12).log() + 2 * unit.log()).flatten()
