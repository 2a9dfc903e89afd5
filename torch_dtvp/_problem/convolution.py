"""What the blur of a picture and that of a volume share: a problem on an FFT grid, with a closed-form step."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from .._admm.discrepancy import blur_radius, weighted_radius
from .._admm.fourier_system import Basis, FourierSystem
from .._admm.linear_system import Grid
from .._admm.pilot import equalised, hat_matrix, sure_smoothing, weighted_pilot
from .._admm.problem import Pilot, Problem
from .._common import ops
from .._noise.data_terms import Gaussian, Scaled, Weighted
from .._noise.models import data_term
from .._noise.whitening import Noise
from .observation import ForwardModel, Observation
from .solver import Solver

LEAST_GAIN = 0.05


class OnGrid(NamedTuple):
    """The solver's items in units of the noise, with a margin of missing pixels."""

    y: Tensor
    mask: Tensor | None
    grid: Grid
    power: Tensor  # of the blur at each frequency
    laplacian: Tensor
    noise_multiplier: Tensor
    patch_weights: Tensor | None

    def by_sure(self, tapered: Tensor, energy: Tensor) -> Tensor:
        """The pilot's weights that SURE chooses, for data under a window of that mean square."""
        # SURE must be told the true level: with a lower one it would fit the noise.
        variance = ops.pooled(energy, self.patch_weights) / self.noise_multiplier**2
        periodogram = ops.pooled(ops.squared_magnitude(self.grid.transform(tapered)), self.patch_weights) / variance
        return sure_smoothing(periodogram, self.power, self.laplacian, self.grid) * self.noise_multiplier**2

    def hat(self, weights: Tensor) -> Tensor:
        """The filter that takes y to the pilot's ``A u``, for each channel's weight."""
        smoothing, gains = equalised(weights, LEAST_GAIN)
        return hat_matrix(self.power * gains.square(), self.laplacian, smoothing)


class Convolution(ForwardModel):
    """One blur all over the image. With no kernel it denoises."""

    def __init_subclass__(cls) -> None:
        # The kernel then follows the observation's other tensors when items are taken apart or joined.
        def flattened(blur: Convolution) -> tuple[list[Tensor | None], tuple[Any, ...]]:
            return [blur.kernel], (blur.is_estimated, blur.periodic, blur.channels)

        def rebuilt(leaves: Iterable[Tensor], options: tuple[Any, ...]) -> Convolution:
            return cls(next(iter(leaves)), *options)

        register_pytree_node(cls, flattened, rebuilt)

    @abstractmethod
    def _grid_length(self, length: int, kernel_size: int, solver: Solver) -> int:
        """The length of the grid along an axis whose boundary is unknown."""

    @abstractmethod
    def _fill(
        self, data: OnGrid, observation: Observation, solver: Solver, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """y with its margin and its missing pixels filled, and the pilot's weights, which may be given."""

    def problem(self, observation: Observation, noise: Noise, solver: Solver, pilot_weights: Tensor | None) -> Problem:
        layout = self.layout(observation, solver)
        strength, patch_weights = observation.strength, observation.patch_weights
        extent, multiplier = observation.y.shape[2:], observation.noise_multiplier(solver.estimator)

        def spread(tensor: Tensor) -> Tensor:
            return layout.spread(tensor, observation.y.shape[0])

        def on_grid(weights: Tensor) -> Tensor:
            return ops.grow(spread(weights.mean(1, keepdim=True) if layout.opponent_items else weights), grid.shape)

        sizes, periodic = zip(extent, self.kernel_size(len(extent)), strict=True), self.periodic
        shape = tuple(extent if periodic else (self._grid_length(*pair, solver) for pair in sizes))
        grid = Grid(shape, layout.colour and not layout.per_channel)
        y, mask = ops.grow(layout.to_items(noise.whiten(observation.y)), shape), observation.trust()
        if mask is not None or not periodic:
            mask = ops.grow(y.new_ones(1, 1, *extent), shape) if mask is None else on_grid(mask)
        transfer = ops.transfer_function(
            y.new_ones([1] * y.dim()) if self.kernel is None else spread(self.kernel), shape
        )
        power, laplacian = ops.squared_magnitude(transfer), ops.laplacian_symbol(shape, y)
        data = OnGrid(y, mask, grid, power, laplacian, spread(multiplier), patch_weights)

        filled, weights = self._fill(data, observation, solver, pilot_weights)
        smoothing, gains = equalised(weights, LEAST_GAIN)

        # A stated objective refers to the given sigma, even if the level has been raised above it.
        unit, law, counts = noise.unit(layout.per_channel), solver.settings.noise, None
        sigma = (multiplier * noise.sigma / unit).clamp(1e-3, 1.0)
        sigma = spread(sigma if strength.has_explicit_mu_or_tau else torch.ones_like(unit)).flatten(1)
        if noise.black_level is not None and not solver.estimator.knows_noise:  # else it is uneven Gaussian noise
            level = spread((noise.mean - noise.black_level) / unit)[:, :1].clamp_min(1e-3)
            counts = (filled + level).clamp_min(0).flatten(1), level.flatten(1)
        term = data_term(law, None if mask is None else mask.expand_as(y).flatten(1), sigma, counts)
        term, tau = replace(term, patch_weights=patch_weights), strength.tau_for(sigma)

        is_norm = (
            isinstance(term, Gaussian)
            and law._is_built_in
            and observation.precision is None
            and strength.shares is None
        )
        basis = Basis.OWN if not is_norm or (mask is not None and mask.shape[1] > 1) else Basis.OPPONENT
        system = FourierSystem.of(
            filled, grid, extent, transfer, laplacian, gains, Basis.FOURIER if is_norm and mask is None else basis
        )
        deblurring = (transfer * gains).conj() * (system.power + smoothing * laplacian).reciprocal()
        freedom = grid.mean(hat_matrix(system.power, laplacian, smoothing / data.noise_multiplier**2))
        hat, measured = data.hat(weights), spread(noise.measured)
        problem = Problem(
            system=system,
            pilot=Pilot(system.at_spectrum(system.spectrum * deblurring), smoothing, weights, freedom),
            data=term,
            radius=blur_radius(system.spectrum, mask, hat, grid, tau, measured, data.noise_multiplier, patch_weights),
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
        if observation.precision is not None:
            shown = observation.precision if observation.mask is None else observation.precision * observation.mask
            nearby = system.extend(spread(ops.nearby_mean(observation.precision.mean(1, keepdim=True))))
            problem = _weighted(problem, y, on_grid(shown), nearby, tau, data.noise_multiplier)
        if strength.shares is None:
            return problem
        shares = strength.shares.expand_as(y).flatten(1)
        return problem._replace(data=Scaled(problem.data.mask, problem.data, shares, patch_weights=patch_weights))

    def to_data(self, problem: Problem, residual: Tensor) -> Tensor:
        items = problem.system.crop(problem.system.as_image(residual))
        return problem.noise._replace(mean=items.new_zeros(())).unwhiten(problem.layout.from_items(items))

    def to_residual(self, problem: Problem, change: Tensor) -> Tensor:
        items = problem.layout.to_items(problem.noise._replace(mean=change.new_zeros(())).whiten(change))
        return ops.grow(items, problem.system.grid.shape).flatten(1)

    def with_margin(self, problem: Problem, u: Tensor) -> Tensor:
        """The result, with as much of the scene beyond its borders as the data hold."""
        if self.periodic:
            raise ValueError("margin=True, but a periodic image has none: pass boundary='unknown'")
        sizes, window = self.kernel_size(u.dim() - 2), problem.system.window
        rolled = problem.result(u, cropped=False).roll([(size - 1) // 2 for size in sizes], tuple(range(2, u.dim())))
        return ops.grow(rolled, [part.stop + size - 1 for part, size in zip(window, sizes, strict=True)])


def _weighted(
    problem: Problem, y: Tensor, precision: Tensor, nearby: Tensor, tau: Tensor | float | None, noise_multiplier: Tensor
) -> Problem:
    """The problem for a map of sigma, from one whose data were moved towards the pilot where they are noisy."""
    pilot, patch_weights, precision = problem.pilot, problem.data.patch_weights, precision.expand_as(y)
    assert problem.mask is not None
    weights = precision.flatten(1)
    system = replace(problem.system, observed=torch.where(weights > 0, y.flatten(1), problem.system.observed))
    estimate, freedom = weighted_pilot(system, pilot.estimate.u, weights, nearby, pilot.weight)
    # The network's maps take the smooth part of the variation.
    remaining = precision if problem.local is None else precision * problem.local
    return problem._replace(
        system=system,
        pilot=pilot._replace(estimate=estimate, is_weighted=True),
        data=Weighted(remaining.flatten(1), patch_weights=patch_weights),
        radius=weighted_radius(estimate.residual.view_as(y), precision, freedom, tau, noise_multiplier, patch_weights),
        mask=problem.mask[:, :1] if problem.local is None else remaining.clamp_max(1),
    )
