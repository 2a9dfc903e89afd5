"""The forward model of a blurred or noisy picture."""

import torch
from torch import Tensor

from ..._admm.pilot import FILL_STEPS, FIRST_FILL, fill_missing, hat_matrix
from ..._admm.problem import Layout, Problem
from ..._common import ops
from ..._common.execution import recomputed
from ..._noise.whitening import Noise
from ..convolution import Convolution, OnGrid
from ..observation import Observation
from ..solver import Solver
from .noise import measure_noise, with_known_variation

MARGIN = 6  # missing pixels beyond the kernel's reach, over which opposite borders are reconciled
SHORT_LAYER, SHORT_FILLS = 10, (6, 8)  # so few iterations are meant to be cheap, and fill the margin in so few steps
BOUND_PENALTY, LOOSE_BOUND_PENALTY = 0.7, 0.03


class PictureBlur(Convolution):
    def layout(self, observation: Observation, solver: Solver) -> Layout:
        count, mask, maps = observation.y.shape[1], observation.mask, observation.maps
        colour, knows_noise = self.is_colour(count), solver.estimator.knows_noise
        # A change of colour basis commutes only with Gaussian noise, and with a mask that the channels share.
        is_gaussian = knows_noise or solver.settings.noise._is_quadratic
        mixable = colour and is_gaussian and (mask is None or mask.shape[1] == 1) and observation.strength.are_alike
        own_maps = knows_noise if maps is None else maps.p.shape[1] > 1
        per_channel = count > 1 and (own_maps or self.channels == "separate")
        return Layout(count, colour, per_channel, opponent_items=per_channel and mixable)

    def measure_noise(self, observation: Observation, solver: Solver) -> Noise:
        return measure_noise(observation, solver.estimator)

    def _grid_length(self, length: int, kernel_size: int, solver: Solver) -> int:
        multiple = 4 if solver.inference else 8  # the network pools three times
        return ops.fast_length(length + kernel_size - 1 + MARGIN, multiple)

    def _fill(
        self, data: OnGrid, observation: Observation, solver: Solver, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if (mask := data.mask) is None:
            return data.y, data.by_sure(data.y, torch.ones_like(data.noise_multiplier)) if weights is None else weights

        def filled(y: Tensor, hat: Tensor, weights: Tensor, steps: Tensor | int, in_margin: float) -> Tensor:
            if solver.inference:  # the channels of a picture share a count, but a batch does not
                layout = self.layout(observation, solver)
                wanted = solver.estimator.fill_steps(layout.gather(weights.detach()).amin(1, keepdim=True)).round()
                # Holes need every step, and so does a margin under very faint noise.
                share = 1 if observation.mask is not None else in_margin + (1 - in_margin) * ops.ramp(wanted, 16, 28)
                steps = layout.spread((share * wanted).ceil(), len(wanted))
            return recomputed(fill_missing)(
                y, mask, hat, data.grid, steps, None if observation.precision is None else data.y
            )

        # SURE takes the seams of a crude fill for fine detail, so choose and fill in turn.
        y, share = ops.shepard_fill(data.y, mask), ops.weighted_mean(mask, None)
        is_short = 0 < len(solver.betas) <= SHORT_LAYER and solver.stop is None
        first, second = SHORT_FILLS if is_short else (FILL_STEPS, FILL_STEPS)
        if weights is None or not solver.inference:  # a tile knows its weights, and its halo is thrown away
            rough = data.by_sure(y, share) if weights is None else weights
            y = filled(y, hat_matrix(data.power, data.laplacian, FIRST_FILL * rough), rough, first, in_margin=0.25)
        weights = data.by_sure(y, share) if weights is None else weights
        return filled(y, data.hat(weights), weights, second, in_margin=0.5), weights

    def problem(self, observation: Observation, noise: Noise, solver: Solver, pilot_weights: Tensor | None) -> Problem:
        problem = super().problem(
            observation, with_known_variation(observation, noise, solver.estimator), solver, pilot_weights
        )
        # With nothing to invert, bounds tell little. Held firmly they would add to the residual, and so raise mu.
        is_firm = self.kernel is not None or observation.inpainting or observation.strength.has_explicit_mu_or_tau
        penalty = BOUND_PENALTY if is_firm else LOOSE_BOUND_PENALTY
        return problem._replace(black_level=noise.black_level).within(observation.bounds, penalty)
