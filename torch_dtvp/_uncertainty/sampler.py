"""What samples of a result's error are drawn with: the problem's own operator, mask and weights.

A sample solves that linear system for noise in place of the data and of the prior's mean (Papandreou and Yuille, 2010).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.fourier_system import FourierSystem
from .._admm.linear_system import Estimate, LinearSystem
from .._admm.problem import Problem
from .._common import ops

# The samples, and the most steps of conjugate gradients for each. They follow what a call itself costs.
BLUR_SAMPLES, BLUR_STEPS = 2, 30
OPERATOR_SAMPLES, OPERATOR_STEPS = 3, 60
VISIBLE_STEPS = 10
SECANT = 0.3  # times the noise, to each side
REACH = 4.0  # pixels, by which what is unseen may lie away from its traces


class Sampler(NamedTuple):
    system: LinearSystem  # with the data's weights
    weights: Tensor
    u: Tensor  # the result, on the grid
    inside: Tensor  # one in the image, and zero in its margin
    items_per_image: int  # three if the luminance and the chrominances are solved as separate items

    @staticmethod
    def of(problem: Problem, image: Tensor) -> "Sampler":
        system = problem.system
        if isinstance(system, FourierSystem) and system.parseval is not None:  # weights belong to pixels
            system = replace(system, parseval=None, observed=system.pixels.inverse(system.spectrum).flatten(1))
        starts = [part.start for part in system.window]
        u = ops.grow_mirrored(problem.unknown(image), system.grid.shape).roll(starts, tuple(range(2, image.dim())))
        inside = torch.zeros_like(u[:1, :1])
        system.crop(inside).fill_(1)

        # The slope of any cost's prox tells its curvature: none at a missing value or an outlier.
        residual, one = system.at(u).residual, u.new_ones(len(u), 1)
        slope = (problem.data.prox(residual + SECANT, one) - problem.data.prox(residual - SECANT, one)) / (2 * SECANT)
        weights = 1 / slope.clamp(1e-3, 1) - 1
        weights = weights if problem.local is None else (weights.view_as(u) / problem.local).flatten(1)
        system = replace(system, weights=weights, extra_steps=0, probe=None)
        return Sampler(system, weights, u, inside, problem.layout.channels if problem.layout.opponent_items else 1)

    @property
    def is_blur(self) -> bool:
        return isinstance(self.system, FourierSystem)

    @property
    def seeds(self) -> range:
        return range(BLUR_SAMPLES if self.is_blur else OPERATOR_SAMPLES)

    @property
    def steps(self) -> int:
        return BLUR_STEPS if self.is_blur else OPERATOR_STEPS

    def mean(self, values: Tensor) -> Tensor:
        return ops.weighted_mean(values, self.inside, 2)

    def filtered(self, values: Tensor, symbol: Tensor) -> Tensor:
        return ops.from_spectrum(self.system.grid.spectrum(values) * symbol, self.system.grid.shape)

    def gaussian(self, std: float) -> Tensor:
        return (-(std**2) / 2 * self.system.laplacian).exp()

    def curvature(self, u: Tensor) -> Tensor:
        return self.system.differences_adjoint(self.system.differences(u))

    def white(self, seed: int, shape: Sequence[int] | None = None) -> Tensor:
        """White noise, of that shape or u's for each item. Every image gets the same, so none depends on its batch."""
        shape = shape or self.u.shape[1:]
        signs = ops.pseudo_random_signs((self.items_per_image, *shape), seed, self.u)
        return signs.repeat(len(self.u) // self.items_per_image, *[1] * len(shape))

    def data_noise(self, seed: int) -> Tensor:
        return self.white(seed, self.weights.shape[1:]) * self.weights.clamp_min(1e-12).rsqrt()

    def visible(self, image: Tensor, smoothing: Tensor) -> Tensor:
        """What a few steps of conjugate gradients recover of an image from its exact measurements."""
        start = Estimate(torch.zeros_like(image), -self.system.forward(image))
        return self.system.smooth(start, smoothing, torch.zeros_like(smoothing), 0, 0, VISIBLE_STEPS).u

    def response(self) -> Tensor:
        """The size of ``A'WA`` around each pixel, over that of the nearest convolution."""
        system, probe = self.system, self.filtered(self.white(20), self.system.laplacian.sqrt())
        found, nearest = system.adjoint(self.weights * system.forward(probe)), self.filtered(probe, system.power)
        return (ops.nearby_mean(found.square()) / (ops.nearby_mean(nearest.square()) + 1e-20) + 1e-12).sqrt()
