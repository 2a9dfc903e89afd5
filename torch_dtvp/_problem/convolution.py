"""What the blur of a picture and that of a volume share: a problem on an FFT grid, with a closed-form step."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from .._admm.discrepancy import blur_radius, weighted_radius
from .._admm.fourier_system import FourierSystem
from .._admm.linear_system import Grid
from .._admm.pilot import equalised, hat_matrix, sure_smoothing
from .._admm.problem import Pilot, Problem
from .._admm.weighted_pilot import weighted_pilot
from .._common import ops
from .._maps.uncertainty import posterior_std
from .._noise.data_terms import HUBER_THRESHOLD, DataTerm, Gaussian, Huber, Poisson, Weighted
from .._noise.whitening import Noise
from .observation import ForwardModel, Observation
from .plan import Plan
from .settings import Settings

LEAST_GAIN = 0.05


class OnGrid(NamedTuple):
    """The solver's items in units of the noise, with a margin of missing pixels."""

    y: Tensor
    mask: Tensor | None
    grid: Grid
    power: Tensor  # of the blur at each frequency
    laplacian: Tensor
    noise_multiplier: Tensor
    shares: Tensor | None

    def by_sure(self, tapered: Tensor, energy: Tensor) -> Tensor:
        """The pilot's weights that SURE chooses, for data under a window of that mean square."""
        # SURE must be told the true level: with a lower one it would fit the noise.
        variance = ops.pooled(energy, self.shares) / self.noise_multiplier**2
        periodogram = ops.pooled(ops.squared_magnitude(self.grid.transform(tapered)), self.shares) / variance
        return sure_smoothing(periodogram, self.power, self.laplacian, self.grid) * self.noise_multiplier**2

    def hat(self, weights: Tensor) -> Tensor:
        """The filter that takes y to the pilot's ``A u``, for each channel's weight."""
        smoothing, gains = equalised(weights, LEAST_GAIN)
        return hat_matrix(self.power * gains.square(), self.laplacian, smoothing)


class Convolution(ForwardModel):
    """One blur all over the image. With no kernel it denoises."""

    is_convolution = True
    std_factor: ClassVar[float]  # the method does better than the Gaussian model behind its error bars
    std_side: ClassVar[int]  # of the grid of frequencies on which they are tabulated

    def __init_subclass__(cls) -> None:
        # The kernel then follows the observation's other tensors when items are taken apart or joined.
        def rebuilt(leaves: Iterable[Tensor], is_estimated: bool) -> Convolution:
            return cls(next(iter(leaves)), is_estimated)

        register_pytree_node(cls, lambda model: ([model.kernel], model.is_estimated), rebuilt)

    @abstractmethod
    def _grid_length(self, length: int, kernel_size: int, plan: Plan) -> int:
        """The length of the grid along an axis whose boundary is unknown."""

    @abstractmethod
    def _fill(
        self, data: OnGrid, observation: Observation, plan: Plan, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """y with its margin and its missing pixels filled, and the pilot's weights, which may be given."""

    def kernel_size(self, dims: int) -> Sequence[int]:
        return (1,) * dims if self.kernel is None else self.kernel.shape[2:]

    def problem(self, observation: Observation, noise: Noise, plan: Plan, pilot_weights: Tensor | None) -> Problem:
        layout = plan.layout
        strength = observation.strength
        shares = observation.shares
        extent = observation.y.shape[2:]

        def spread(tensor: Tensor) -> Tensor:
            return layout.spread(tensor, observation.y.shape[0])

        def on_grid(weights: Tensor) -> Tensor:
            return ops.grow(spread(weights.mean(1, keepdim=True) if layout.opponent_items else weights), grid.shape)

        sizes, periodic = zip(extent, self.kernel_size(len(extent)), strict=True), plan.settings.periodic
        shape = tuple(extent if periodic else (self._grid_length(*pair, plan) for pair in sizes))
        grid = Grid(shape, layout.colour and not layout.per_channel)
        y, mask = ops.grow(layout.to_items(noise.whiten(observation.y)), shape), observation.trust()
        if mask is not None or not periodic:
            mask = ops.grow(y.new_ones(1, 1, *extent), shape) if mask is None else on_grid(mask)
        transfer = ops.transfer_function(
            y.new_ones([1] * y.dim()) if self.kernel is None else spread(self.kernel), shape
        )
        power, laplacian = ops.squared_magnitude(transfer), ops.laplacian_symbol(shape, y)
        data = OnGrid(y, mask, grid, power, laplacian, spread(plan.noise_multiplier), shares)

        filled, weights = self._fill(data, observation, plan, pilot_weights)
        smoothing, gains = equalised(weights, LEAST_GAIN)
        is_spectral = mask is None and plan.law == "gaussian"
        system = FourierSystem.of(filled, grid, extent, transfer, laplacian, gains, is_spectral)
        deblurring = (transfer * gains).conj() * (system.power + smoothing * laplacian).reciprocal()
        freedom = grid.mean(hat_matrix(system.power, laplacian, smoothing / data.noise_multiplier**2))

        # A stated objective refers to the given sigma, even if the level has been raised above it.
        unit = noise.unit(layout.per_channel)
        sigma = (plan.noise_multiplier * noise.sigma / unit).clamp(1e-3, 1)
        sigma = spread(sigma if strength.states_objective else torch.ones_like(unit)).flatten(1)
        tau = plan.settings.preset.tau if strength.tau is None else strength.tau * sigma

        flat_mask = None if mask is None else mask.expand_as(y).flatten(1)
        term: DataTerm = Gaussian(flat_mask, shares=shares)
        if plan.law == "impulse":
            term = Huber(flat_mask, HUBER_THRESHOLD * sigma, shares=shares)
        elif plan.law == "poisson" and noise.black_level is not None:
            level = spread((noise.mean - noise.black_level) / unit)[:, :1].clamp_min(1e-3)
            term = Poisson(flat_mask, (filled + level).clamp_min(0).flatten(1), level.flatten(1), shares=shares)
        hat, measured = data.hat(weights), spread(noise.measured)
        problem = Problem(
            system=system,
            pilot=Pilot(system.at_spectrum(system.spectrum * deblurring), smoothing, weights, freedom),
            data=term,
            radius=blur_radius(system.spectrum, mask, hat, grid, tau, measured, data.noise_multiplier, shares),
            least_smoothing=float(observation.inpainting and strength.mu is None),
            noise=noise,
            layout=layout,
            unit=spread(unit * observation.scale),
            data_unit=spread(unit * (observation.scale if observation.photons is None else 1 / noise.sigma)),
            span=spread(noise.span / unit),
            mask=mask,
            local=None if noise.local is None else system.extend(spread(noise.local)),
            inpainting=observation.inpainting,
        )
        if observation.precision is None:
            return problem
        shown = observation.precision if observation.mask is None else observation.precision * observation.mask
        nearby = system.extend(spread(ops.nearby_mean(observation.precision.mean(1, keepdim=True))))
        return _weighted(problem, y, on_grid(shown), nearby, tau, data.noise_multiplier)

    def uncertainty(self, observation: Observation, settings: Settings, noise: Noise, image: Tensor) -> Tensor:
        sizes = zip(image.shape[2:], self.kernel_size(image.dim() - 2), strict=True)
        shape = tuple(max(min(length, self.std_side), size) for length, size in sizes)
        kernel = image.new_ones([1] * image.dim()) if self.kernel is None else self.kernel
        power, shown = ops.squared_magnitude(ops.transfer_function(kernel, shape)), observation.weights()
        variance = noise.local
        if noise.black_level is not None:
            y = observation.y if shown is None else torch.lerp(noise.mean, observation.y, shown)
            variance = ((ops.nearby_mean(y) - noise.black_level) / (noise.mean - noise.black_level)).clamp_min(0.05)
        factors = [shown, observation.precision, None if variance is None else 1 / variance]
        precision = math.prod((each for each in factors if each is not None), start=torch.ones_like(image[:, :1]))
        colour = self.layout(observation, settings).colour
        return self.std_factor * posterior_std(image, noise, power, shape, precision, colour)

    def with_margin(self, problem: Problem, u: Tensor, settings: Settings) -> Tensor:
        if settings.periodic:
            raise ValueError("margin=True, but a periodic image has none: pass boundary='unknown'")
        sizes, window = self.kernel_size(u.dim() - 2), problem.system.window
        rolled = problem.result(u, cropped=False).roll([(size - 1) // 2 for size in sizes], tuple(range(2, u.dim())))
        return ops.grow(rolled, [part.stop + size - 1 for part, size in zip(window, sizes, strict=True)])


def _weighted(
    problem: Problem, y: Tensor, precision: Tensor, nearby: Tensor, tau: Tensor | float | None, noise_multiplier: Tensor
) -> Problem:
    """The problem for a map of sigma, from one whose data were moved towards the pilot where they are noisy."""
    pilot, shares, precision = problem.pilot, problem.data.shares, precision.expand_as(y)
    assert problem.mask is not None
    weights = precision.flatten(1)
    system = replace(problem.system, observed=torch.where(weights > 0, y.flatten(1), problem.system.observed))
    estimate, freedom = weighted_pilot(system, pilot.estimate.u, weights, nearby, pilot.weight)
    # The network's maps take the smooth part of the variation.
    remaining = precision if problem.local is None else precision * problem.local
    return problem._replace(
        system=system,
        pilot=pilot._replace(estimate=estimate, is_weighted=True),
        data=Weighted(remaining.flatten(1), shares=shares),
        radius=weighted_radius(estimate.residual.view_as(y), precision, freedom, tau, noise_multiplier, shares),
        mask=problem.mask[:, :1] if problem.local is None else remaining.clamp_max(1),
    )
