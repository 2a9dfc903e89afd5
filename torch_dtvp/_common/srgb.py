"""The sRGB curve (IEC 61966-2-1), with an image's brightest value as white. Its straight toe carries on under zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from .ops import weighted_mean

GAMMA, LIFT, TOE, TOE_SLOPE = 2.4, 0.055, 0.04045, 12.92


class Curve(NamedTuple):
    """From light to stored values, and back."""

    white: Tensor | float  # of each item
    is_linear: bool = False

    @staticmethod
    def of(image: Tensor) -> "Curve":
        return Curve(image.detach().abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-20))

    def decode(self, values: Tensor) -> Tensor:
        if self.is_linear:
            return values
        values = values / self.white
        curved = ((values.clamp_min(TOE) + LIFT) / (1 + LIFT)) ** GAMMA
        return self.white * torch.where(values > TOE, curved, values / TOE_SLOPE)

    def encode(self, light: Tensor) -> Tensor:
        if self.is_linear:
            return light
        light = light / self.white
        curved = (1 + LIFT) * light.clamp_min(TOE / TOE_SLOPE) ** (1 / GAMMA) - LIFT
        return self.white * torch.where(light > TOE / TOE_SLOPE, curved, light * TOE_SLOPE)

    def of_item(self, index: int) -> "Curve":
        return self._replace(white=self.white[index]) if isinstance(self.white, Tensor) else self

    def encode_error(self, light: Tensor, error: Tensor) -> Tensor:
        """An error of the light as one of the stored values."""
        return error if self.is_linear else (self.encode(light + error) - self.encode(light - error)) / 2

    def slope(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """The root mean square factor by which decoding multiplies the noise of an image."""
        step = 0.01 * self.white
        return weighted_mean(((self.decode(image + step) - self.decode(image)) / step).square(), mask).sqrt()


LINEAR, SRGB = Curve(1.0, is_linear=True), Curve(1.0)
