"""How the noise's level changes over a picture: with brightness, as a sensor's does, and smoothly with place."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops

KNOTS = 9  # of the curve against brightness
SMOOTHNESS = 10  # the variation with place is smooth over about this fraction of the longer side
TOLERANCE = 0.06  # differences in log level up to this are taken for texture
WIDEST = 2.0  # in log level, each way


class Variation(NamedTuple):
    """Of the logarithm of the level."""

    darkest: Tensor  # (B, 1, 1, 1)
    brightest: Tensor
    curve: Tensor  # (B, KNOTS)
    by_place: Tensor  # (B, 1, rows, columns)

    def _position(self, brightness: Tensor) -> Tensor:
        """Knots lie closer in the dark, where photon noise changes fastest."""
        share = ((brightness - self.darkest) / (self.brightest - self.darkest + 1e-6)).clamp(0, 1)
        return (KNOTS - 1) * ((share + 0.04).sqrt() - 0.2) / (1.04**0.5 - 0.2)

    def _on_curve(self, brightness: Tensor) -> Tensor:
        position = self._position(brightness)
        left = position.detach().floor().nan_to_num().clamp(0, KNOTS - 2)
        low, high = (self.curve.gather(1, (left.long() + step).flatten(1)).view(position.shape) for step in (0, 1))
        return torch.lerp(low, high, position - left)

    def at(self, brightness: Tensor) -> Tensor:
        """On a (B, 1, h, w) view of the picture, of any size."""
        return self._on_curve(brightness) + F.interpolate(self.by_place, brightness.shape[2:], mode="bilinear")


def _centred(values: Tensor, weights: Tensor) -> Tensor:
    return values - (values * weights).sum((2, 3), keepdim=True) / (weights.sum((2, 3), keepdim=True) + 1e-6)


def _shrunk(values: Tensor) -> Tensor:
    return F.softshrink(values, TOLERANCE).clamp(-WIDEST, WIDEST)


def _fitted_curve(values: Tensor, weights: Tensor, position: Tensor) -> Tensor:
    """A knot with less than one sure cell leans on its neighbours."""
    knots = torch.arange(KNOTS, dtype=values.dtype, device=values.device)
    shares = (1 - (position - knots[:, None, None]).abs()).clamp_min(0) * weights
    total, count = (shares * values).sum((2, 3)), shares.sum((2, 3))
    nearness = (-1.5 * (knots[:, None] - knots).abs()).exp()
    return _shrunk((total + (total @ nearness) / (count @ nearness + 0.1)) / (count + 1))


def _fitted_field(values: Tensor, weights: Tensor) -> Tensor:
    width = max(max(values.shape[2:]) / SMOOTHNESS, 3)

    def smoothing(length: int) -> Tensor:
        index = torch.arange(length, dtype=values.dtype, device=values.device)
        return (-((index[:, None] - index) / width).square().clamp_max(60)).exp()

    rows, columns = smoothing(values.shape[2]), smoothing(values.shape[3])
    return _shrunk((rows @ (weights * _centred(values, weights)) @ columns) / (rows @ weights @ columns + 1))


def fit_variation(levels: Tensor, weights: Tensor, brightness: Tensor) -> Variation:
    """To the log levels of the cells of each channel. The channels share the result."""
    total = weights.sum(1, keepdim=True)
    values = (_centred(levels, weights) * weights).sum(1, keepdim=True) / (total + 1e-6)
    darkest, brightest = ops.quantiles(brightness, 0.01, 0.98)
    fit = Variation(darkest, brightest, values[:, 0, 0], torch.zeros_like(values))
    # Place and brightness can stand in for each other, so each is fitted to what the other leaves.
    for _ in range(2):
        curve = _fitted_curve(_centred(values - fit.by_place, total), total, fit._position(brightness))
        fit = fit._replace(curve=curve)
        fit = fit._replace(by_place=_fitted_field(values - fit._on_curve(brightness), total))
    return fit
