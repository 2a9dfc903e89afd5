"""What a restored image leaves of an operator's measurements, and which part of that no image at all can explain."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._admm.linear_system import Estimate
from ..._admm.operator_system import OperatorSystem
from ..._admm.problem import Problem
from ..._common import ops
from ..._noise.fitted import Evidence, FittedNoise, fit_noise
from ..._noise.impulses import median_filter
from ..._noise.stripes import Axes, Stripes, directions, fit_stripes, typical_offsets
from ..._problem.general import GeneralOperator

CLOSE_STEPS, CLOSE_SMOOTHING = 12, 3e-4  # of a fit with next to no prior
EXPLAINED = 0.03  # of the noise. If that fit leaves less, any fault could as well be the scene
LONG = 16  # an axis along which neighbouring measurements are taken to be alike
STRUCTURED = 1.2  # the size of a residual's local means, over that of white noise's
MEDIAN_WINDOW = 5
ABSORBED = 0.15  # the most that a close fit leaves of stripes that an image can have absorbed
CORRELATED = 0.5  # neighbouring residuals, along every long axis


def long_axes(values: Tensor) -> list[int]:
    return [axis for axis, length in enumerate(values.shape) if length > LONG]


def is_smooth(values: Tensor) -> bool:
    """Whether one item's neighbouring values are alike along every long axis."""
    axes, least = long_axes(values), CORRELATED * values.square().sum()
    return bool(axes) and all((values * values.roll(1, axis)).sum() > least for axis in axes)


def _suspects(evidence: Evidence, fit: FittedNoise, axes: Axes, are_absorbed: bool) -> Stripes:
    """Where the noise is faint, the image has absorbed nearly all of the stripes, so its residual hardly has them."""
    if are_absorbed:
        return typical_offsets(evidence.rough - fit.offset, fit.weights / fit.level, axes)
    return fit_stripes(evidence.residual - fit.offset, evidence.predicted, fit.weights / fit.level, axes)


class Residual(NamedTuple):
    """Tensors have the measurements' own axes, after that of the batch."""

    operator: GeneralOperator  # as the user gave it
    problem: Problem  # whose measurements the ``fits`` have whitened
    fits: Sequence[FittedNoise]
    shown: Tensor
    image: Tensor
    predicted: Tensor
    values: Tensor

    @staticmethod
    def of(
        y: Tensor, operator: GeneralOperator, problem: Problem, u: Tensor, fits: Sequence[FittedNoise]
    ) -> "Residual":
        image = problem.image(u)
        parts = operator.system.mask > 0, operator.system.matrix.forward(image), y
        shown, predicted, y = (each.reshape(*operator.measurement_shape) for each in parts)
        return Residual(operator, problem, fits, shown, image, predicted, y - predicted)

    def _with_thin_lines(self) -> Tensor:
        """The residual of the image's running median, which keeps its edges but not the stripes that it took in."""
        plain = median_filter(self.image.flatten(1, -3), MEDIAN_WINDOW).view_as(self.image)
        return self.values + self.predicted - self.operator.system.matrix.forward(plain).view_as(self.values)

    def unexplained(self, values: Tensor) -> Tensor:
        """What a close fit leaves of any values."""
        system, zero = self.problem.system, torch.zeros_like(self.problem.pilot.weight)
        assert isinstance(system, OperatorSystem)
        rows = torch.stack(list(map(FittedNoise.whiten, self.fits, values))).flatten(1) * system.mask
        unit = rows.square().mean(1, keepdim=True).sqrt() + 1e-30
        start = Estimate(torch.zeros_like(self.problem.pilot.estimate.u), -rows / unit)
        u = system.smooth(start, zero + CLOSE_SMOOTHING, zero, 0, 0, CLOSE_STEPS).u
        fitted = self.operator.system.matrix.forward(system.to_channels(u)) * (unit * system.scale)
        return self.shown * (values - fitted.view_as(values))

    @torch.no_grad()
    def at_least_as_noisy(self, unexplained: Tensor) -> "Residual":
        """With levels no lower than the unexplained residual's, at those measurements that others check."""
        checked, sizes = self.shown, unexplained[self.shown].abs()
        if (sizes < 0.02 * sizes.mean()).float().mean() > 0.2:  # many are fitted exactly, and a probe tells which
            checked = self.unexplained(ops.pseudo_random_signs(checked.shape, 51, unexplained)).abs() > 0.3
        levels = (ops.robust_level(own[where]) for own, where in zip(unexplained, checked, strict=True))
        fits = [fit._replace(level=max(fit.level, own)) for fit, own in zip(self.fits, levels, strict=True)]
        return self._replace(fits=fits)

    def is_explained(self, unexplained: Tensor) -> list[bool]:
        """For each item, whether the measurements hardly overlap, so that some image fits any values."""
        items = zip(unexplained, self.shown, self.fits, strict=True)
        return [not own[shown].square().mean() > (EXPLAINED * fit.level) ** 2 for own, shown, fit in items]

    def has_structure(self, unexplained: Tensor) -> list[bool]:
        """For each item, whether neighbouring values agree on more than noise does."""
        for axis in long_axes(unexplained[0]):
            unexplained = torch.stack([unexplained.roll(step, axis + 1) for step in range(-2, 3)]).sum(0) / 5**0.5
        items = zip(unexplained, self.shown, self.fits, strict=True)
        return [bool(own[shown].square().mean() > (STRUCTURED * fit.level) ** 2) for own, shown, fit in items]

    @torch.no_grad()
    def refitted(self, unexplained: Tensor | None, is_even: bool) -> list[FittedNoise]:
        """The next model of each item's noise. Only with the ``unexplained`` residual can it gain a kind of fault."""
        is_complex, none = self.operator.has_complex_data, [None] * len(self.fits)
        parts = self.shown, self.predicted, self.values, self._with_thin_lines()
        items = zip(*parts, none if unexplained is None else unexplained, strict=True)
        found = [Evidence(*each, is_complex) for each in items]
        proven = [[stripes for stripes, _ in fit.stripes] for fit in self.fits]
        fits = [fit_noise(*each, is_even) for each in zip(found, self.fits, proven, strict=True)]
        if unexplained is None or is_complex:
            return fits
        for axes, are_absorbed in itertools.product(directions(self.values.shape[1:]), (False, True)):
            suspects = [_suspects(each, fit, axes, are_absorbed) for each, fit in zip(found, fits, strict=True)]
            values = torch.stack(list(map(Stripes.values, suspects, self.predicted)))
            if all(axes in fit.findings for fit in fits) or not values.any():
                continue
            for item, (left, fit) in enumerate(zip(self.unexplained(values), fits, strict=True)):
                weights = fit.weights / fit.level
                whole, rest, data = weights * torch.stack([values[item], left, unexplained[item] - fit.offset])
                is_possible = axes not in fit.findings and (not are_absorbed or rest.norm() < ABSORBED * whole.norm())
                if is_possible and suspects[item].are_proven(whole, rest, data):
                    proven[item].append(suspects[item])
                    fits[item] = fit_noise(found[item], self.fits[item], proven[item], is_even)
        return fits
