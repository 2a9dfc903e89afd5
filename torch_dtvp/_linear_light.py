"""The sRGB curve (IEC 61966-2-1), with an image's brightest value as white. Its straight toe carries on under zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._observation import Observation
from ._tensor_ops import weighted_mean

GAMMA, LIFT, TOE, TOE_SLOPE = 2.4, 0.055, 0.04045, 12.92


class Curve(NamedTuple):
    white: Tensor  # (B, 1, 1, 1)

    @staticmethod
    def of(image: Tensor) -> "Curve":
        return Curve(image.detach().abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-20))

    def decode(self, values: Tensor) -> Tensor:
        values = values / self.white
        curved = ((values.clamp_min(TOE) + LIFT) / (1 + LIFT)) ** GAMMA
        return self.white * torch.where(values > TOE, curved, values / TOE_SLOPE)

    def encode(self, light: Tensor) -> Tensor:
        light = light / self.white
        curved = (1 + LIFT) * light.clamp_min(TOE / TOE_SLOPE) ** (1 / GAMMA) - LIFT
        return self.white * torch.where(light > TOE / TOE_SLOPE, curved, light * TOE_SLOPE)

    def slope(self, observation: Observation) -> Tensor:
        """The root mean square factor by which decoding multiplies the noise."""
        step = 0.01 * self.white
        rise = (self.decode(observation.image + step) - self.decode(observation.image)) / step
        return weighted_mean(rise.square(), observation.weights()).sqrt()

    def linearise(self, observation: Observation) -> Observation:
        sigma = None if observation.sigma is None else observation.sigma * self.slope(observation)
        return observation._replace(image=self.decode(observation.image), sigma=sigma)
