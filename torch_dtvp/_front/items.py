"""Restore some items of a batch: find their kernel and their defects, solve, and judge the result."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._blind.search import Estimate
from .._defects.survey import Defects, survey
from .._solver.calibration import Calibration
from .._solver.health import examine
from .._solver.method import Solver
from .._solver.noise.account import white_level
from .._solver.observation import Observation
from . import weights
from .blind import find_kernel
from .progress import Meter
from .tiling import run_tiled
from .verdict import SHARPER, doubts, undershot_share

RUINED, DOUBTFUL = 0.02, 0.003  # shares of the pixels under black, at which a confirmed or other kernel is given up


class Handling(NamedTuple):
    """What ``restore`` does around the solver."""

    tile: int | None = None
    find_defects: bool = True
    linear_light: bool = False
    meter: Meter = Meter()


class Restored(NamedTuple):
    image: Tensor
    sigmas: list[float]  # each item's noise level
    estimates: list[Estimate]  # each item's, if the kernel was to be found
    doubts: list[str]
    methods: list[str]  # that were used


def restore_blind(
    solver_for: Callable[[Observation], Solver], item: Observation, shape: str, handling: Handling
) -> Restored:
    estimate = find_kernel(item, shape)
    if estimate.declined is None:
        kernel = estimate.kernel.to(item.image)[None, None]
        blurred = item._replace(kernel=kernel, inpainting=False, estimated_kernel=True)
        (result,) = restore_group(solver_for(blurred), blurred, handling)
        allowed = RUINED if estimate.confirmed else DOUBTFUL
        if SHARPER not in result.doubts and undershot_share(item.image, result.image) < allowed:
            return result._replace(estimates=[estimate])
        estimate = Estimate.none("the best kernel that was found makes it ring", kernel)
    sigma = float(white_level(item.image.detach(), item.weights()).mean())
    return Restored(item.image.clone(), [sigma], [estimate], [f"the image was left as it is: {estimate.declined}."], [])


def restore_group(solver: Solver, group: Observation, handling: Handling) -> list[Restored]:
    """An item with defects is solved alone, so that its mask does not change the others."""
    settings, items = solver.settings, [group.items(index, 1) for index in range(len(group.image))]
    found = [survey(item, settings) if handling.find_defects else None for item in items]
    if all(defects is None for defects in found):
        return [_solve_and_judge(solver, group, None, handling)]
    return [_solve_and_judge(solver, item, defects, handling) for item, defects in zip(items, found, strict=True)]


def _solve_and_judge(solver: Solver, observation: Observation, defects: Defects | None, handling: Handling) -> Restored:
    sound = observation if defects is None else defects.remove_from(observation)
    if handling.tile is None:
        solution = solver.run(sound, Calibration())
        restored, noise, health = solution.image(), solution.problem.noise, examine(solution)
    else:
        restored, noise, health = run_tiled(solver, sound, handling.tile, handling.meter)

    if solver.stop is not None and solver.settings.preset.converge and not health.converged:
        message = f"ADMM did not converge in {solver.stop.max_iterations} iterations: try method='ml'"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    weights.warn_outside_training(solver.settings, sound)
    too_sharp, messages = 0.0 if defects is None else defects.too_sharp, []
    for index in range(len(restored)):
        own_noise, own_health = _of_item((noise, health), index, len(restored))
        messages += doubts(sound.items(index, 1), restored[index], own_noise, own_health, solver.settings, too_sharp)
    restored = restored if defects is None else defects.put_back(restored, observation.image)
    return Restored(restored, noise.sigma.flatten().tolist(), [], messages, [solver.settings.method])


def _of_item(figures: Any, index: int, count: int) -> Any:
    return tree_map_only(Tensor, lambda each: each.chunk(count)[index], figures)
