"""What ``restore`` does around the solver: find the kernel and the defects, cut tiles, and check the result."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .. import _checks as checks
from .._arguments import Call, check_call, check_operator
from .._defects.find import Defects, find_defects
from .._execution import compiling, full_precision
from .._linear_light import Curve
from .._maps.weights import warn_outside_training
from .._noise.sensor import estimate_sensor_noise
from .._observation import Measurements, Observation
from .._settings import Settings, typical_value
from .._solver import Solver, about_fit
from ..operators import Blur, SpaceVaryingBlur
from .blind import AUTOMATIC
from .cells import LARGEST_WHOLE, with_a_grid
from .choice import choose_solver, settings_for
from .dazzle import find_dazzle, joined
from .diagnostics import about_kernel, about_psf, diagnose
from .indicators import measure_indicators
from .item import Item
from .progress import Meter
from .residual import without_harm
from .shaken import restore_blindly
from .tiling import run_tiled, tile_size
from .volumes import restore_volume

GROUP_VALUES = 1 << 19  # on a CPU, batch items are solved in groups that stay in cache


class Pipeline:
    """The options of ``restore`` that hold for any image. They are checked at once."""

    def __init__(
        self,
        method: str = "auto",
        tile: int | None = None,
        find_defects: bool = True,
        linear_light: bool = False,
        **options: Any,
    ) -> None:
        levels = {name: options[name] for name in ("strength", "mu") if name in options}
        options |= {name: typical_value(name, value) for name, value in levels.items()}
        self.per_item = {name: value for name, value in levels.items() if value is not options[name]}
        self.settings, self.automatic = settings_for(method, options), method == "auto"
        self.tile, self.find_defects, self.linear_light = tile, find_defects, linear_light
        if tile is not None:
            checks.check_count("tile", tile, 16)
        if linear_light and self.settings.noise == "poisson":
            raise ValueError("linear_light=True, but photon counts are linear already: leave it out")

    def __call__(self, call: Call, meter: Meter) -> tuple[Tensor, list[Item]]:
        """The restored batch and its items. Their diagnostics are raised as warnings."""
        shape = None
        if isinstance(call.kernel, str) and call.operator is None and self.settings.dims == 2:
            checks.check_choice("kernel", call.kernel, AUTOMATIC)
            shape, call = AUTOMATIC[call.kernel], call._replace(kernel=None)
        grid = None
        if (
            type(call.operator) is SpaceVaryingBlur
            and self.settings.dims == 2
            and math.prod(np.shape(call.image)[-2:]) > LARGEST_WHOLE
            and not self.linear_light
        ):
            check_operator(call.operator, call.kernel)
            grid, call = call.operator.kernels, call._replace(operator=None)
        checked = check_call(call._replace(**self.per_item), self.settings, always_values=True)
        data, settings = checked.data, checked.settings
        with full_precision(data[0].device), compiling(settings.compile):
            if isinstance(data, Measurements):
                items = self._reconstruct(data, settings)
            elif grid is not None:
                count, deblur = len(data.image), partial(self._deblur, settings=settings)
                items = [
                    with_a_grid(deblur, data.items(at, 1), grid.to(data.image), None, meter.part(at, count))
                    for at in range(count)
                ]
            elif settings.dims == 3:
                items = self._restore_volumes(data, settings, meter)
            else:
                items = self._restore_pictures(data, settings, shape, meter)
        meter(1)
        # A flawed kernel is the cause of whatever else went wrong.
        kernel = call.operator.kernel if type(call.operator) is Blur else call.kernel
        flaws = about_kernel(kernel) if settings.dims == 2 else about_psf(kernel)
        for message in flaws or [found.message for item in items for found in item.diagnostics]:
            warnings.warn(message, stacklevel=3)
        images = [item.image for item in items]
        return checked.as_given(images[0][None] if len(images) == 1 else torch.stack(images)), items

    def _reconstruct(self, data: Measurements, settings: Settings) -> list[Item]:
        for name, value in (("tile", self.tile), ("linear_light", self.linear_light)):
            if value:
                raise ValueError(f"{name}={value} needs a picture and a kernel: leave it out with this operator")
        solver = choose_solver(data, settings, self.automatic)
        solution = solver.run(data)
        _warn_unless_converged(solver, solution.converged)
        if message := about_fit(solution, solver.settings):
            warnings.warn(message, stacklevel=4)
        pairs = zip(solution.image(), solution.problem.noise.sigma.flatten().tolist(), strict=True)
        return [Item(image, sigma, solver.settings.method, []) for image, sigma in pairs]

    def _restore_volumes(self, batch: Observation, settings: Settings, meter: Meter) -> list[Item]:
        if self.linear_light:
            raise ValueError("linear_light=True is for photographs: with dims=3, leave it out")
        solver, count = choose_solver(batch, settings, self.automatic), len(batch.image)
        found = (
            restore_volume(solver, batch.items(index, 1), self.tile, meter.part(index, count)) for index in range(count)
        )
        return [Item(image, sigma, settings.method, []) for image, sigma in found]

    def _restore_pictures(self, stored: Observation, settings: Settings, shape: str | None, meter: Meter) -> list[Item]:
        curve = Curve.of(stored.image) if self.linear_light else None
        batch, count = stored if curve is None else curve.linearise(stored), len(stored.image)
        in_groups = stored.image.is_cpu or tile_size(stored, self.tile)
        size = 1 if shape else max(1, GROUP_VALUES // stored.image[0].numel()) if in_groups else count
        items = []
        for first in range(0, count, size):
            group = batch.items(first, size)
            part = meter.part(first, count, len(group.image))
            items += (
                self._deblur(group, part, settings)
                if shape is None
                else [restore_blindly(partial(self._deblur, settings=settings), group, shape, part)]
            )
            part(1)
        if curve is None:
            return items
        encoded = curve.encode(torch.stack([item.image for item in items]))
        triples = zip(items, encoded, curve.slope(stored).flatten().tolist(), strict=True)
        return [item._replace(image=image, sigma=item.sigma / slope) for item, image, slope in triples]

    def _deblur(self, group: Observation, meter: Meter, settings: Settings) -> list[Item]:
        """Items are solved together only where that changes none of them."""
        pictures = [group.items(index, 1) for index in range(len(group.image))]
        solvers = [choose_solver(picture, settings, self.automatic) for picture in pictures]
        if settings.noise != "poisson":  # before any defect is masked, which would leave less to judge the noise by
            with torch.set_grad_enabled(torch.is_grad_enabled() and group.sigma is None):
                sensor = estimate_sensor_noise(group.image, group.weights(), solvers[0].plan(group).colour)
            group = group._replace(sensor=sensor)
            pictures = [group.items(index, 1) for index in range(len(group.image))]
        found = [find_defects(each, settings) if self.find_defects else None for each in pictures]
        if not any(found) and len({solver.settings for solver in solvers}) == 1:
            items = self._solve(solvers[0], group, None, meter)
        else:
            items = [self._solve(*each, meter)[0] for each in zip(solvers, pictures, found, strict=True)]
        if not self.find_defects or settings.states_objective or group.maps is not None:
            return items
        return [self._undazzled(*each) for each in zip(items, solvers, pictures, found, strict=True)]

    def _undazzled(self, item: Item, solver: Solver, picture: Observation, defects: Defects | None) -> Item:
        dazzle = find_dazzle(picture)
        if dazzle is None or (defects is not None and find_dazzle(defects.remove_from(picture)) is None):
            return item
        rest = picture.only(~dazzle[1][None, None])._replace(image=picture.image * ~dazzle[1], sensor=None)
        (faint,) = self._solve(solver, rest, find_defects(rest, solver.settings), Meter())
        return faint._replace(image=joined(item.image, faint.image, picture.image[0], *dazzle))

    def _solve(self, solver: Solver, group: Observation, defects: Defects | None, meter: Meter) -> list[Item]:
        usable = group if defects is None else defects.remove_from(group)
        if (tile := tile_size(group, self.tile)) is None:
            solution = solver.run(usable)
            restored, noise, indicators = solution.image(), solution.problem.noise, measure_indicators(solution)
        else:
            restored, noise, indicators = run_tiled(solver, usable, tile, meter)
        _warn_unless_converged(solver, indicators.converged)
        warn_outside_training(solver.settings, usable)

        items = []
        for index in range(len(restored)):
            picture, image = usable.items(index, 1), restored[index : index + 1]
            own_noise, own_indicators = _of_item((noise, indicators), index, len(restored))
            if picture.kernel is None and picture.sigma is None and solver.settings.noise == "gaussian":
                image = without_harm(picture, image, own_noise, solver.settings)
            too_sharp = 0.0 if defects is None else defects.too_sharp
            found = diagnose(picture, image, own_noise, own_indicators, solver.settings, too_sharp)
            image = image if defects is None else defects.put_back(image, group.image)
            items.append(Item(image[0], float(own_noise.sigma.detach()), solver.settings.method, found))
        return items


def _warn_unless_converged(solver: Solver, converged: bool) -> None:
    if solver.stop is not None and not converged:
        message = f"ADMM did not converge in {solver.stop.max_iterations} iterations: try method='ml'"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _of_item(figures: Any, index: int, count: int) -> Any:
    return tree_map_only(Tensor, lambda each: each.chunk(count)[index], figures)
