"""The forward model of a blurred or noisy picture."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._admm.pilot import FIRST_FILL, fill_missing, hat_matrix
from ..._admm.problem import Layout, Problem
from ..._admm.step import State
from ..._common import ops
from ..._common.checks import ArrayLike
from ..._defects.dazzle import find_dazzle
from ..._defects.find import Defects, find_defects
from ..._maps.estimators import Fitted, Likelihood, MapEstimator
from ..._maps.weights import beyond_training
from ..._noise.sensor import estimate_sensor_noise
from ..._noise.whitening import Noise
from ..convolution import Convolution, OnGrid
from ..findings import Indicators, Outcome, Reviewed
from ..observation import Observation
from ..plan import Effort, Plan, Shortcuts, Tiling
from ..settings import Settings
from .diagnostics import diagnose, kernel_flaws
from .indicators import measure_indicators
from .noise import black_level, measure_noise, with_known_variation
from .residual import without_harm

MARGIN = 8  # missing pixels beyond the kernel's reach, over which opposite borders are reconciled
BOUND_PENALTY, LOOSE_BOUND_PENALTY = 0.7, 0.03
INPAINTING_LAYERS = 18  # more in the network's last round: with no blur, missing pixels move slowly
BOUNDED_LAYERS = 80  # more in the last round, for a margin as large as the picture
SMALLEST_FOR_INFERENCE = 10_000  # pixels: under it, the full effort takes no time to speak of
GROUP_VALUES = 1 << 19  # on a CPU, items are solved in groups that stay in cache
LARGEST_UNTILED = 1_500_000  # pixels
TILE_VALUES = 4_200_000  # the default tile holds at most so many, over all channels and six more for the network
HALO = 14  # beyond the kernel's size
ALIGNMENT = 24  # tiles keep the phase of the estimator's stride and of the network's pooling
PATCH, PATCHES_A_SIDE = 128, 8


class PictureBlur(Convolution):
    std_factor = 0.7  # fitted to photographs
    std_side = 192

    def layout(self, observation: Observation, settings: Settings) -> Layout:
        count = observation.y.shape[1]
        mask = observation.mask
        maps = observation.maps
        has_network = settings.preset.has_network
        # A change of colour basis commutes only with a blur and a mask that the channels share.
        colour = settings.channels == "auto" and count == 3 and (self.kernel is None or self.kernel.shape[1] == 1)
        mixable = (mask is None or mask.shape[1] == 1) and (settings.noise == "gaussian" or has_network)
        own_maps = has_network if maps is None else maps.p.shape[1] > 1
        per_channel = count > 1 and (own_maps or settings.channels == "separate")
        return Layout(count, colour, per_channel, opponent_items=per_channel and mixable and colour)

    def estimator(
        self, observation: Observation, settings: Settings, effort: Effort, adjust: Callable[[Likelihood], Likelihood]
    ) -> tuple[MapEstimator, int]:
        likelihood = settings.preset.likelihood
        assert likelihood is not None
        if observation.inpainting and settings.method == "ml":
            # The pilot has a spike at every observed pixel, which the fit would take for heavy tails.
            likelihood = replace(likelihood, p_range=(2.0, 2.0))
        return Fitted(adjust(likelihood)), settings.preset.rounds

    def measure_noise(self, observation: Observation, plan: Plan) -> Noise:
        return measure_noise(observation, plan)

    def _grid_length(self, length: int, kernel_size: int, plan: Plan) -> int:
        return ops.fast_length(length + kernel_size - 1 + MARGIN, plan.effort.grid_multiple)

    def _fill(
        self, data: OnGrid, observation: Observation, plan: Plan, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if (mask := data.mask) is None:
            return data.y, data.by_sure(data.y, torch.ones_like(data.noise_multiplier)) if weights is None else weights

        def filled(y: Tensor, hat: Tensor, weights: Tensor, in_margin: float) -> Tensor:
            # The less noise, the more a seam matters. The channels of a picture share a count, but a batch does not.
            least = plan.layout.gather(weights.detach()).amin(1, keepdim=True)
            # The network's rounds mend a rough margin, unless the noise is faint.
            wanted = (1.1 * least**-0.45).clamp(3, 32) if plan.has_network else (4 * least**-0.3).clamp(8, 32)
            wanted = wanted.round() * (in_margin if observation.mask is None else 1)  # holes need every step
            steps = plan.effort.fill_steps or plan.layout.spread(wanted.ceil(), len(least))
            return fill_missing(y, mask, hat, data.grid, steps, None if observation.precision is None else data.y)

        # SURE takes the seams of a crude fill for fine detail, so choose and fill in turn.
        y, share = ops.shepard_fill(data.y, mask), ops.weighted_mean(mask, None)
        if weights is None or plan.effort.fill_steps:  # a tile knows its weights, and its halo is thrown away
            rough = data.by_sure(y, share) if weights is None else weights
            y = filled(y, hat_matrix(data.power, data.laplacian, FIRST_FILL * rough), rough, in_margin=0.25)
        weights = data.by_sure(y, share) if weights is None else weights
        return filled(y, data.hat(weights), weights, in_margin=0.5), weights

    def problem(self, observation: Observation, noise: Noise, plan: Plan, pilot_weights: Tensor | None) -> Problem:
        problem = super().problem(observation, with_known_variation(observation, noise, plan), plan, pilot_weights)
        # With nothing to invert, bounds tell little. Held firmly they would add to the residual, and so raise mu.
        is_firm = self.kernel is not None or observation.inpainting or observation.strength.states_objective
        penalty = BOUND_PENALTY if is_firm else LOOSE_BOUND_PENALTY
        return problem._replace(black_level=noise.black_level).within(observation.bounds, penalty)

    def beyond_training(self, observation: Observation) -> str | None:
        return beyond_training(observation.y, self.kernel, observation.sigma)

    def shortcuts(self, observation: Observation, settings: Settings) -> Shortcuts:
        schedule = settings.preset.schedule
        if observation.maps is not None:
            return Shortcuts()
        if observation.inpainting and settings.preset.has_network:
            return Shortcuts(extra_layers=INPAINTING_LAYERS)
        if observation.y[0, 0].numel() < SMALLEST_FOR_INFERENCE or settings.given_schedule():
            return Shortcuts()
        if not settings.preset.has_network and observation.bounds.are_given:
            # Bounds are all that is known of the margin, and the larger it is, the longer they take to settle it.
            sizes = zip(self.kernel_size(2), observation.y.shape[2:], strict=True)
            margin = math.prod(1 + size / length for size, length in sizes) - 1
            return Shortcuts(extra_layers=round(BOUNDED_LAYERS * margin))
        is_as_trained = settings.noise == "gaussian" and not observation.strength.states_objective
        return (
            Shortcuts(True, schedule) if not schedule or (is_as_trained and not observation.inpainting) else Shortcuts()
        )

    def group(self, observation: Observation, settings: Settings, tiled: bool) -> tuple[int, int]:
        y = observation.y
        return max(1, GROUP_VALUES // y[0].numel()) if y.is_cpu or tiled else len(y), y.shape[1]

    def tiling(self, observation: Observation) -> Tiling:
        (_, channels, *shape), size = observation.y.shape, max(self.kernel_size(2))
        side = max(256, math.isqrt(TILE_VALUES // (channels + 6))) if math.prod(shape) > LARGEST_UNTILED else max(shape)
        patch = max(PATCH, 4 * (size + 3))
        patches = max(2, round(PATCH * PATCHES_A_SIDE / channels**0.3) // patch) ** 2
        counts = [-(-length // side) for length in shape]
        return Tiling(counts, [HALO + size] * 2, ALIGNMENT, [patch] * 2, 0, patches, margin=2 * size + MARGIN)

    def read_sensor(self, observation: Observation, plan: Plan) -> Observation:
        if observation.photons is not None:
            return observation._replace(black_level=black_level(observation, observation.photons))
        with torch.set_grad_enabled(torch.is_grad_enabled() and observation.sigma is None):
            sensor = estimate_sensor_noise(observation.y, observation.weights(), plan.layout.colour)
        return observation._replace(sensor=sensor)

    @torch.no_grad()
    def find_defects(self, observation: Observation, settings: Settings) -> Defects | None:
        y, impulses = observation.y, settings.noise == "impulse"
        if (photons := observation.photons) is not None:
            sigma = photons.sigma(photons.light(y, black_level(observation, photons), least=1))
        else:
            sigma = (observation.sensor or estimate_sensor_noise(y, observation.weights(), colour=False)).white_map()
        kernel, mask = (None if part is None else part[0].detach() for part in (self.kernel, observation.mask))
        return find_defects(y[0].detach(), kernel, sigma[0], mask, impulses)

    def find_dazzle(self, observation: Observation) -> tuple[Tensor, Tensor] | None:
        return find_dazzle(observation.y, observation.weights(), self.kernel)

    def indicators(self, problem: Problem, state: State) -> Indicators:
        return measure_indicators(problem, state)

    def review(
        self, observation: Observation, settings: Settings, outcome: Outcome, defects: Defects | None
    ) -> Reviewed:
        if self.kernel is None and observation.sigma is None and settings.noise == "gaussian":
            outcome = outcome._replace(image=without_harm(observation, outcome.image, outcome.noise))
        return outcome.image, diagnose(observation, outcome, settings, 0.0 if defects is None else defects.too_sharp)

    def kernel_flaws(self, kernel: ArrayLike) -> list[str]:
        return kernel_flaws(kernel)
