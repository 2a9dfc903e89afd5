"""What ``restore`` does around the solver for each kind of data that has a kernel: a picture, or a volume."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._admm.problem import Problem
from .._admm.step import State
from .._checks import indicators, picture, volume
from .._checks.findings import Indicators, Outcome, Reviewed, VolumeIndicators
from .._checks.residual import add_back_residual_structure
from .._defects.find import Defects, find_defects
from .._defects.stack import find_stack_defects
from .._maps.estimators import Given, Predicted
from .._noise.models import Impulse
from .._noise.sensor import estimate_sensor_noise
from .._problem.observation import Observation
from .._problem.picture.noise import black_level
from .._problem.settings import Settings
from .._problem.solver import Solver
from .._problem.volume.model import TAPER, VolumeBlur, grid_length

INPAINTING_LAYERS = 18  # more in the network's last round: with no blur, missing pixels move slowly
BOUNDED_LAYERS = 80  # more in the last round, for a margin as large as the picture
SMALLEST_FOR_INFERENCE = 10_000  # pixels: under it, the full effort takes no time to speak of
GROUP_VALUES = 1 << 19  # on a CPU, items are solved in groups that stay in cache
LARGEST_UNTILED = 1_500_000  # pixels
TILE_VALUES = 4_200_000  # the default tile holds at most so many, over all channels and six more for the network
HALO = 14  # beyond the kernel's size
ALIGNMENT = 24  # tiles keep the phase of the estimator's stride and of the network's pooling
PATCH, PATCHES_A_SIDE = 128, 8

LARGEST_GRID = 16_000_000  # voxels, for each of which the solver needs about 250 bytes
WHOLE_SHARE = 0.08  # the copies of the whole volume need so much of that for each of theirs
VOLUME_PATCH, VOLUME_PATCHES = (80, 128, 128), (4, 12)  # at least and at most, as memory allows
VOLUME_HALO = 16, 32  # at least and at most; between them, a sixth of the PSF


class Tiling(NamedTuple):
    """How an image may be cut. Sequences have one entry for each axis of space."""

    counts: Sequence[int]  # of tiles, unless the caller gives their size
    halos: Sequence[int]
    alignment: int  # each halo starts at a multiple of this
    patch: Sequence[int]  # the largest sides of the patches from which the tiles get their statistics
    patch_overlap: int
    patches: int  # the most that are taken


class Pictures:
    refusals: ClassVar[dict[str, str]] = {}  # options that cannot be honoured, each with what to do instead
    kernel_flaws = staticmethod(picture.kernel_flaws)

    def tuned(self, solver: Solver, observation: Observation) -> Solver:
        """The solver with what ``restore`` may do faster, or must do for longer, than the layer."""
        settings, is_predicted = solver.settings, isinstance(solver.estimator, Predicted)
        if observation.inpainting and is_predicted:
            return solver._replace(extra_layers=INPAINTING_LAYERS)
        is_small = observation.y[0, 0].numel() < SMALLEST_FOR_INFERENCE
        if is_small or settings.given_schedule() or isinstance(solver.estimator, Given):
            return solver
        if not is_predicted and observation.bounds.are_given:
            # Bounds are all that is known of the margin, and the larger it is, the longer they take to settle it.
            sizes = zip(observation.operator.kernel_size(2), observation.y.shape[2:], strict=True)
            margin = math.prod(1 + size / length for size, length in sizes) - 1
            return solver._replace(extra_layers=round(BOUNDED_LAYERS * margin))
        if not settings.preset.schedule:
            return solver.for_inference()
        if not settings.noise._is_quadratic or observation.strength.has_explicit_mu_or_tau or observation.inpainting:
            return solver  # the schedule was not learned for these
        return solver._replace(betas=solver.betas.new_tensor(settings.preset.schedule)).for_inference()

    def group(self, observation: Observation, tiled: bool) -> tuple[int, int]:
        """How many items, and how many of their channels, are solved at a time."""
        y = observation.y
        return max(1, GROUP_VALUES // y[0].numel()) if y.is_cpu or tiled else len(y), y.shape[1]

    def tiling(self, observation: Observation) -> Tiling:
        (_, channels, *shape), size = observation.y.shape, max(observation.operator.kernel_size(2))
        side = max(256, math.isqrt(TILE_VALUES // (channels + 6))) if math.prod(shape) > LARGEST_UNTILED else max(shape)
        patch = max(PATCH, 4 * (size + 3))
        patches = max(2, round(PATCH * PATCHES_A_SIDE / channels**0.3) // patch) ** 2
        counts = [-(-length // side) for length in shape]
        return Tiling(counts, [HALO + size] * 2, ALIGNMENT, [patch] * 2, 0, patches)

    def read_sensor(self, observation: Observation) -> Observation:
        """The observation with what both the search for defects and the noise estimate need."""
        if observation.photons is not None:
            return observation._replace(black_level=black_level(observation, observation.photons))
        with torch.set_grad_enabled(torch.is_grad_enabled() and observation.sigma is None):
            colour = observation.operator.is_colour(observation.y.shape[1])
            return observation._replace(sensor=estimate_sensor_noise(observation.y, observation.weights(), colour))

    @torch.no_grad()
    def find_defects(self, observation: Observation, settings: Settings) -> Defects | None:
        """The values of a single item that the forward model does not explain."""
        y = observation.y
        if (photons := observation.photons) is not None:
            sigma = photons.sigma(photons.light(y, black_level(observation, photons), least=1))
        else:
            sigma = (observation.sensor or estimate_sensor_noise(y, observation.weights(), colour=False)).white_map()
        kernel, mask = map(_first_item, (observation.operator.kernel, observation.mask))
        return find_defects(y[0].detach(), kernel, sigma[0], mask, isinstance(settings.noise, Impulse))

    def indicators(self, observation: Observation, problem: Problem, state: State) -> Indicators:
        """What ``review`` needs to know of the last iteration."""
        return indicators.measure_indicators(problem, state)

    def review(
        self, observation: Observation, settings: Settings, outcome: Outcome, defects: Defects | None
    ) -> Reviewed:
        """The result for a single item, with any harm undone that can be, and what remains wrong with it."""
        is_plain = observation.sigma is None and settings.noise._is_quadratic
        if observation.operator.kernel is None and is_plain:
            outcome = outcome._replace(image=add_back_residual_structure(observation, outcome.image, outcome.noise))
        return outcome.image, picture.diagnose(observation, outcome, settings, defects.too_sharp if defects else 0.0)


class Volumes:
    refusals: ClassVar = {
        "linear_light": "is for photographs: with dims=3, leave it out",
        "kernel": "is for pictures, since the PSF of a volume is not estimated: pass one, such as kernels.widefield",
    }
    kernel_flaws = staticmethod(volume.kernel_flaws)

    def tuned(self, solver: Solver, observation: Observation) -> Solver:
        return solver.for_inference()

    def group(self, observation: Observation, tiled: bool) -> tuple[int, int]:
        return 1, observation.y.shape[1] if observation.operator.channels == "joint" or observation.is_complex else 1

    def tiling(self, observation: Observation) -> Tiling:
        (_, channels, *shape), psf = observation.y.shape, observation.operator.kernel_size(3)
        halos, counts = [min(max(size // 6, VOLUME_HALO[0]), VOLUME_HALO[1]) for size in psf], [1, 1, 1]
        budget = max(LARGEST_GRID - WHOLE_SHARE * math.prod(shape), LARGEST_GRID / 2) / channels
        while True:
            sides = -(-np.array(shape) // counts)
            with_halos = (sides + np.minimum(np.subtract(counts, 1), 2) * halos).tolist()
            if math.prod(map(grid_length, with_halos, psf)) <= budget or max(sides) <= VOLUME_HALO[1]:
                break
            counts[int(np.argmax(sides * (0.5, 1, 1)))] += 1  # light spreads furthest along z
        patches = int(
            np.clip(budget / math.prod(map(grid_length, map(min, shape, VOLUME_PATCH), psf)), *VOLUME_PATCHES)
        )
        # With this overlap the squares of two tapers add up to nearly one.
        return Tiling(counts, halos, 1, VOLUME_PATCH, round(1.3 * TAPER), patches)

    def read_sensor(self, observation: Observation) -> Observation:
        return observation

    def find_defects(self, observation: Observation, settings: Settings) -> Defects | None:
        photons = observation.photons
        offset = photons.offset if photons is not None and photons.knows_offset else None
        parts = observation.operator.kernel, observation.mask, offset
        return find_stack_defects(observation.y[0].detach(), *map(_first_item, parts))

    def indicators(self, observation: Observation, problem: Problem, state: State) -> VolumeIndicators | None:
        return None if observation.operator.kernel is None else volume.measure_indicators(problem, state)

    def review(
        self, observation: Observation, settings: Settings, outcome: Outcome, defects: Defects | None
    ) -> Reviewed:
        return outcome.image, volume.diagnose(observation, outcome, settings)


def without_defects(observation: Observation, defects: Defects | None) -> Observation:
    """The observation of a single item, with its defects left out or subtracted."""
    if defects is None:
        return observation
    usable = observation.only(~defects.unusable[None, None]) if defects.unusable.any() else observation
    y = observation.y.clone() if defects.glow is None else observation.y - defects.glow[None]
    return usable._replace(y=y.masked_fill_(defects.unusable, 0), black_level=None)


def _first_item(batch: Tensor | None) -> Tensor | None:
    return None if batch is None else batch[0].detach()


def kind_of(observation: Observation) -> Pictures | Volumes:
    return Volumes() if isinstance(observation.operator, VolumeBlur) else Pictures()
