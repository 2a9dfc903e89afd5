"""The route of ``restore`` around the solver: set defects aside, cut tiles, and check the result."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._checks.findings import Outcome
from .._common import checks
from .._common.execution import compiling, full_precision
from .._common.srgb import LINEAR, Curve
from .._defects.find import Defects
from .._defects.highlights import find_hdr_highlights, join_highlights
from .._layer.route import run
from .._noise.models import Impulse, Poisson
from .._noise.sensor import are_unrelated
from .._problem.call import Call, check_call, check_operator
from .._problem.general import GeneralOperator
from .._problem.observation import Observation
from .._problem.own_cost import OwnCost
from .._problem.picture.model import PictureBlur
from .._problem.settings import Settings, typical_value
from .._problem.solver import Solver
from ..operators import Blur, SpaceVaryingBlur
from .blind import AUTOMATIC, restore_blindly
from .cells import LARGEST_WHOLE, Deblur, with_a_grid
from .choice import choose_solver, settings_for, warn_of_limits
from .chrominance import has_coarse_chrominances, run_at_two_sizes
from .error_bars import error_bars_under_a_blur
from .item import Item
from .kinds import kind_of, without_defects
from .measurements.reconstruct import REFUSALS, reconstruct
from .model import Model, defaults_of, layer_of, settings_of
from .progress import Meter
from .tiling import outcome_of, run_tiled, tile_counts

# It restores one picture whose kernel is unknown or varies, by a function that needs one kernel.
Wrapper = Callable[[Deblur, Observation, Meter], Item]


class Pipeline:
    """The options of ``restore`` that hold for any image. They are checked at once."""

    def __init__(
        self,
        method: Any = "auto",
        tile: int | None = None,
        find_defects: bool = True,
        linear_light: bool = False,
        return_std: bool = False,
        model: Model | None = None,
        **options: Any,
    ) -> None:
        levels = {name: options[name] for name in ("strength", "mu") if name in options}
        options |= {name: typical_value(name, value) for name, value in levels.items()}
        self.per_item = {name: value for name, value in levels.items() if value is not options[name]}
        self.automatic, self.defaults = method == "auto" and model is None, Call(())
        if model is None:
            self.settings = settings_for(method, options | {"boundary": options.get("boundary") or "unknown"})
        else:
            layer = layer_of(model)
            self.settings, self.defaults = settings_of(layer, options | {"method": method}), defaults_of(layer, options)
        self.tile, self.find_defects, self.linear_light = tile, find_defects, linear_light
        self.return_std, self.fits_noise = return_std, find_defects and options.get("noise", "auto") == "auto"
        if self.settings.penalty_growth is not None and not self.settings.preset.converge:
            checks.warn_ignored("penalty_growth", f"method={self.settings.name} runs a fixed number of iterations here")
        if tile is not None:
            checks.check_count("tile", tile, 16)
        if linear_light and type(self.settings.noise) is Poisson:
            raise ValueError("linear_light=True, but photon counts are linear already: leave it out")

    def completed(self, call: Call) -> Call:
        """The call with the model's own values for what it leaves out, and with any strengths that are tensors."""
        return call._replace(**self.per_item).with_defaults(self.defaults)

    def __call__(self, call: Call, meter: Meter) -> tuple[Tensor, Tensor | None, list[Item]]:
        """The restored image and, if they were asked for, its error bars, both in the caller's shape; and its items."""
        plain, wrapper = self._with_one_kernel(call := self.completed(call))
        checked = check_call(plain, self.settings, always_values=True)
        options = {"tile": self.tile, "linear_light": self.linear_light, "kernel": wrapper and call.kernel}
        is_general = isinstance(checked.observation.operator, GeneralOperator)
        refusals = REFUSALS if is_general else kind_of(checked.observation).refusals
        for name, value in options.items():
            if value and (remedy := refusals.get(name)):
                raise ValueError(f"{name}={value!r} {remedy}")
            if checked.observation.is_complex and (value is True or isinstance(value, str)):
                raise ValueError(f"{name}={value!r} is for real pictures: leave it out for a complex image")
        flaws = [] if is_general else argument_flaws(plain, checked.observation)
        restored, items = self.run(checked.observation, checked.settings, meter, wrapper)
        # A flawed argument is the cause of whatever else went wrong.
        for message in flaws or [found.message for item in items for found in item.diagnostics]:
            warnings.warn(message, stacklevel=3)
        std = checked.as_given(torch.stack([item.error_bars() for item in items])).abs() if self.return_std else None
        return checked.as_given(restored), std, items

    def _with_one_kernel(self, call: Call) -> tuple[Call, Wrapper | None]:
        """The call without a kernel that is to be estimated or is undone in cells, and what then takes its place."""
        if isinstance(call.kernel, str) and call.operator is None:
            checks.check_choice("kernel", call.kernel, AUTOMATIC)
            return call._replace(kernel=None), partial(restore_blindly, AUTOMATIC[call.kernel])
        if type(call.operator) is not SpaceVaryingBlur or self.settings.dims != 2:
            return call, None
        # Cells serve every option that a kernel does, so which options are valid does not depend on the size.
        settings, is_large = self.settings, np.prod(np.shape(call.image)[-2:]) > LARGEST_WHOLE
        needs_kernel = isinstance(settings.noise, Impulse) or (settings.method == "learned" and settings.mu is not None)
        if not (is_large or needs_kernel or self.tile or self.linear_light):
            return call, None
        check_operator(call.operator, call.kernel)
        if settings.periodic:
            checks.warn_ignored("boundary='periodic'", "the cells of a SpaceVaryingBlur do not wrap around")
        return call._replace(operator=None, boundary="unknown"), partial(with_a_grid, call.operator.kernels, None)

    def run(
        self, observation: Observation, settings: Settings, meter: Meter, wrapper: Wrapper | None = None
    ) -> tuple[Tensor, list[Item]]:
        """The restored batch and its items."""
        curve, count = Curve.of(observation.y) if self.linear_light else LINEAR, len(observation.y)
        slope = curve.slope(observation.y, observation.weights()) if self.linear_light else torch.ones(count)
        y, bounds, init = tree_map_only(Tensor, curve.decode, (observation.y, observation.bounds, observation.init))
        sigma = observation.sigma * slope if self.linear_light and observation.sigma is not None else observation.sigma
        batch = observation._replace(y=y, sigma=sigma, bounds=bounds, init=init)
        restore: Deblur
        if isinstance(batch.operator, GeneralOperator):
            options: Any = {"automatic": self.automatic, "fits_noise": self.fits_noise, "return_std": self.return_std}
            size, restore = count, partial(reconstruct, settings=settings, **options)
        else:
            size = 1 if wrapper else kind_of(batch).group(batch, max(tile_counts(batch, self.tile)) > 1)[0]
            restore = partial(self._restore_channels, settings=settings)
        items = []
        with full_precision(batch.y.device), compiling(settings.compile):
            for first in range(0, count, size):
                group = batch.items(first, size)
                part = meter.part(first, count, len(group.y))
                items += restore(group, part) if wrapper is None else [wrapper(restore, group, part)]
                part(1)
        restored = items[0].image[None] if count == 1 else torch.stack([item.image for item in items])
        items = [
            item._replace(sigma=item.sigma / float(each)) for item, each in zip(items, slope.detach(), strict=True)
        ]
        for index, item in enumerate(items if self.return_std else ()):
            own, std = curve.of_item(index), item.error_bars(float(batch.items(index).scale))
            items[index] = item._replace(std=own.encode_error(item.image.detach(), std))
        return observation.bounds.project(curve.encode(restored)), items

    def _restore_channels(self, group: Observation, meter: Meter, settings: Settings) -> list[Item]:
        """Restore a group of items, with as many channels at a time as the forward model takes."""
        count, size = group.y.shape[1], kind_of(group).group(group, False)[1]
        if size == count:
            return self._restore(group, meter, settings)
        parts = [
            self._restore(group.channels(at, size), meter.part(at, count, size), settings)
            for at in range(0, count, size)
        ]
        return [Item.of_channels(each) for each in zip(*parts, strict=True)]

    def _restore(self, group: Observation, meter: Meter, settings: Settings) -> list[Item]:
        """Restore a group of items. They are solved together only where that changes none of them."""
        kind, indices = kind_of(group), range(len(group.y))
        if group.operator.is_colour(group.y.shape[1]) and group.maps is None:
            unrelated = [are_unrelated(each.y, each.weights()) for each in map(group.items, indices)]
            if any(unrelated) and not all(unrelated):
                parts = ((group.items(index), meter.part(index, len(indices)), settings) for index in indices)
                return [self._restore(*each)[0] for each in parts]
            if any(unrelated):  # as three dyes are
                group, settings = group.with_operator(channels="joint"), replace(settings, channels="joint")
        solvers = [choose_solver(group.items(index), settings, self.automatic) for index in indices]
        group = kind.read_sensor(group)  # defects would leave less to judge the noise by
        singles = [group.items(index) for index in indices]
        seeks_defects = self.find_defects and not group.is_complex  # they are faults of light, and of its sensors
        found = [kind.find_defects(each, settings) if seeks_defects else None for each in singles]
        if not any(found) and len({solver.settings for solver in solvers}) == 1:
            items = self._solve(solvers[0], group, None, meter)
        else:
            meters = (meter.part(index, len(indices)) for index in indices)
            items = [self._solve(*each)[0] for each in zip(solvers, singles, found, meters, strict=True)]
        seeks_highlights = seeks_defects and isinstance(group.operator, PictureBlur)
        if not seeks_highlights or group.strength.has_explicit_mu_or_tau or group.maps is not None:
            return items
        return [self._again_without_highlights(*each) for each in zip(items, solvers, singles, found, strict=True)]

    def _again_without_highlights(
        self, item: Item, solver: Solver, single: Observation, defects: Defects | None
    ) -> Item:
        """Where a light outshines all else, the rest is restored a second time without it."""

        def find(picture: Observation) -> tuple[Tensor, Tensor] | None:
            return find_hdr_highlights(picture.y, picture.weights(), picture.operator.kernel)

        if (highlights := find(single)) is None or (
            defects is not None and find(without_defects(single, defects)) is None
        ):
            return item
        rest = single.only(~highlights[1][None, None]).with_data(single.y * ~highlights[1])
        (faint,) = self._solve(solver, rest, kind_of(rest).find_defects(rest, solver.settings), Meter())
        std = None if item.std is None else torch.where(highlights[1], item.std, faint.error_bars())
        return faint._replace(image=join_highlights(item.image, faint.image, single.y[0], *highlights), std=std)

    def _in_tiles(self, solver: Solver, observation: Observation, meter: Meter) -> Outcome:
        observation = observation.without_impulses(law := solver.settings.noise)
        # A cost of the user's own finds the level by solving, which only a sample can afford.
        noise = observation.operator.measure_noise(observation, solver) if law._is_built_in else None
        if noise and self.tile is None and has_coarse_chrominances(solver, observation, noise):
            return run_at_two_sizes(solver, observation, noise, meter)
        return run_tiled(solver, observation, noise, tile_counts(observation, self.tile), meter)

    def _solve(self, solver: Solver, group: Observation, defects: Defects | None, meter: Meter) -> list[Item]:
        if defects is not None and defects.kept.all():
            return [Item(group.y[0].clone(), 0.0, None, [], notes=defects.notes)]
        usable, counts, count = without_defects(group, defects), tile_counts(group, self.tile), len(group.y)
        solution = run(usable, solver._replace(report=meter.__call__)) if max(counts) == 1 else None
        outcome = self._in_tiles(solver, usable, meter) if solution is None else outcome_of(usable, solution)
        warn_of_limits(usable, solver, solution, outcome.converged)
        if solution is not None and isinstance(term := solution.problem.data, OwnCost):
            usable = usable._replace(y=term.pseudo, sensor=None)  # the checks would take outliers for the scene
        is_checked = solution is not None or solver.settings.noise._is_built_in
        problem = solution.problem if self.return_std and solution is not None else None
        del solution  # whose state is several times the size of the image

        items = []
        for index in range(count):
            single, own = usable.items(index), _of_item(outcome, index, count)
            items.append(reviewed(group.items(index), single, own, solver.settings, defects, is_checked))
        if not self.return_std:
            return items
        bars = error_bars_under_a_blur(usable, solver, outcome, problem, self.tile)
        if defects is not None and defects.lights_std is not None:
            bars = bars.hypot(defects.lights_std.to_dense())
        return [item._replace(std=std) for item, std in zip(items, bars, strict=True)]


def reviewed(
    given: Observation,
    usable: Observation,
    outcome: Outcome,
    settings: Settings,
    defects: Defects | None,
    is_checked: bool,
) -> Item:
    """The checked result for a single item, with its defects put back."""
    image, found = kind_of(usable).review(usable, settings, outcome, defects) if is_checked else (outcome.image, [])
    image, notes = (image, ()) if defects is None else (defects.put_back(image, given.y), defects.notes)
    sigma, offset = float(outcome.noise.sigma.detach().mean()) * float(given.scale), outcome.noise.offset
    offsets = []
    if offset is not None and given.photons is not None and not given.photons.knows_offset:
        offsets = (offset * given.scale).flatten().tolist()
    return Item(image[0], sigma, settings.method, found, None, notes, offsets)


def argument_flaws(call: Call, observation: Observation) -> list[str]:
    """Warnings about the kernel as the caller gave them."""
    kernel = call.operator.kernel if type(call.operator) is Blur else call.kernel
    return [] if kernel is None else kind_of(observation).kernel_flaws(kernel)


def _of_item(outcome: Outcome, index: int, count: int) -> Outcome:
    return tree_map_only(Tensor, lambda each: each.chunk(count)[index], outcome)
