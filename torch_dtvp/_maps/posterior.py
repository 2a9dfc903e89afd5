"""Maximum-likelihood maps for an operator that misses part of the image.

Where the data say nothing the estimate is flat, and maps fitted to it alone would insist on that. So they are fitted
to its gradients together with those of a sample of its error, as in expectation-maximisation. The sample solves the
problem's quadratic approximation for noise in place of data (Papandreou and Yuille, 2010).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.linear_system import Estimate, LinearSystem
from .._admm.penalties import log_curvature
from .._admm.problem import Problem
from .._admm.regulariser import Regulariser
from .._admm.step import State
from .._common import ops
from .estimators import Estimator, Likelihood, as_channels
from .local_fit import gradient_moments

SAMPLE_STEPS = 12
SAMPLE_SHARE = 0.25  # of the sample's moments that is added to the image's
MU = 7.0  # the likelihood itself would give 2, but counts each pixel's gradient as if it were free


class _Precision(NamedTuple):
    """``weight [[1 - a, -b], [-b, 1 + a]]`` on the gradient at each pixel."""

    weight: Tensor
    a: Tensor
    b: Tensor

    def times(self, field: Tensor) -> Tensor:
        x, y = field
        return self.weight * torch.stack([(1 - self.a) * x - self.b * y, (1 + self.a) * y - self.b * x])

    def root_times(self, field: Tensor) -> Tensor:
        """The product with the symmetric square root."""
        root = (1 - self.a.square() - self.b.square()).sqrt()
        factor = (self.weight / (2 + 2 * root)).sqrt()
        return self._replace(weight=factor).times(field) + factor * root * field


def _sampled_error(system: LinearSystem, precision: _Precision, start: Estimate, steps: int) -> Estimate:
    """The sample and its measurements. Every round has the same noise, so it can go on from the last."""
    of_data = ops.pseudo_random_signs(system.observed.shape[1:], 10, system.observed)
    of_prior = ops.pseudo_random_signs((2, 1, *start.u.shape[1:]), 11, system.observed)

    def quadratic(u: Tensor) -> Tensor:
        return system.differences_adjoint(precision.times(system.differences(u)))

    symbol = precision.weight.log().mean((2, 3), keepdim=True).exp() * system.laplacian
    linear = system.differences_adjoint(precision.root_times(of_prior))
    return system.minimise(start, quadratic, symbol, linear, of_data, steps)


@dataclass(frozen=True)
class PosteriorFitted(Estimator):
    """Maximum-likelihood maps of the current image together with a sample of its error."""

    likelihood: Likelihood
    steps: int  # of conjugate gradients for the sample, in each round
    sets_strength = True

    def __call__(self, problem: Problem, guide: State, last: Regulariser | None) -> Regulariser:
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.likelihood.detach):
            return self._fit(problem, guide, last)

    def _fit(self, problem: Problem, guide: State, last: Regulariser | None) -> Regulariser:
        system, how, zero = problem.system, self.likelihood, torch.zeros_like(problem.pilot.weight)
        nothing = Estimate(torch.zeros_like(guide.u), torch.zeros_like(guide.residual))
        precision, sample = (_Precision(problem.pilot.weight, zero, zero), nothing) if last is None else last.memory
        sample = _sampled_error(system, precision, sample, self.steps)

        of_image, of_sample = (how.as_items(system.differences(u).movedim(0, 2)) for u in (guide.u, sample.u))
        gradients = torch.cat([of_image, SAMPLE_SHARE**0.5 * of_sample], dim=1)
        fields = how.fit(gradients, how.floor, problem)
        # The channels share one bracket, whose scale is that of their sum.
        fields = fields._replace(log_weight=fields.log_weight + math.log(of_image.shape[1] / MU))

        # The curvature of the quadratic that touches the regulariser at these gradients.
        determinant = 1 - fields.a.square() - fields.b.square()
        energy, cosine, sine = gradient_moments(gradients, how.floor, directional=True).split(1, dim=1)
        form = (energy - fields.a * cosine - fields.b * sine) / determinant
        weight = fields.p * (fields.log_weight + (fields.p / 2 - 1) * form.log()).exp() / determinant
        fields = as_channels(fields, guide.u.shape[0])
        precision = _Precision(weight.view_as(fields.p), fields.a, fields.b)
        log_unit = log_curvature(fields, problem, guide.u)
        return Regulariser(fields, how.form, log_unit, problem.strength.tau is None, memory=(precision, sample))
