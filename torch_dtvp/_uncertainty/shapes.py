"""The error of a result's coarse shapes. A result is flat where nothing was seen, so this prior does not follow it."""

from dataclasses import replace

import torch
from torch import Tensor

from .._admm.linear_system import Estimate, local_levels
from .._common import ops
from .sampler import REACH, Sampler

COARSE = 2.0  # pixels: the standard deviation of the filter that leaves the coarse shapes
ANYWHERE = 0.15  # the share of the unseen shapes that leave no trace


def errors_of_shapes(sampler: Sampler, response: Tensor) -> list[Tensor]:
    """Under a stationary prior of independent curvatures: the coarse part of what the data leave of its scenes."""
    u, shape, laplacian = sampler.u, sampler.system.grid.shape, sampler.system.laplacian
    system = replace(sampler.system, levels=local_levels(torch.maximum(response, 1e-3 * sampler.mean(response))))
    coarse, errors = sampler.gaussian(COARSE), []
    energy = sampler.mean(sampler.filtered(sampler.curvature(u), coarse).square()) + 1e-12
    std = (energy / ops.spectral_mean(coarse.square(), shape)).sqrt()

    # The prior's spectrum levels off at the frequency that gives its scenes their contrast.
    contrast, shift = sampler.mean((u - sampler.mean(u)).square()) + 1e-9, torch.full_like(std, 1e-3)
    for _ in range(6):
        shift = shift * (ops.spectral_mean((std / (laplacian + shift)).square(), shape) / contrast).sqrt()
    symbol = (laplacian + shift) / std

    def whitened(scene: Tensor) -> Tensor:
        return (sampler.curvature(scene) + shift * scene) / std

    def quadratic(error: Tensor) -> Tensor:
        return whitened(whitened(error))

    for seed in sampler.seeds:
        # It starts from the whole scene, since what so many steps do not find, the solver lacks too.
        scene = sampler.filtered(of_prior := sampler.white(60 + seed), symbol.reciprocal())
        start = Estimate(scene, system.forward(scene))
        error = system.minimise(start, quadratic, symbol.square(), whitened(of_prior), 0, sampler.steps).u
        error = sampler.filtered(error, coarse)
        # The less is seen, the more the result understates the scene.
        seen = (1 - sampler.mean(sampler.curvature(error).square()) / energy).clamp_min(0.1)
        errors.append(error * seen**-0.25)
    return errors


def likely_places(sampler: Sampler, errors: list[Tensor]) -> Tensor:
    """Where unseen shapes lie, with a mean of one: mostly on slopes of the result that face the way that errors do."""
    slopes = sampler.filtered(sampler.system.differences(sampler.u), sampler.gaussian(COARSE))
    size, of_errors = slopes.norm(dim=0) + 1e-6, torch.stack(list(map(sampler.system.differences, errors)))
    structure = torch.einsum("sibcn,sjbcn->ijbc", of_errors.flatten(4), of_errors.flatten(4))
    structure = structure / (torch.einsum("iibc->bc", structure) + 1e-30)
    alignment = torch.einsum("ibc...,ijbc,jbc...->bc...", slopes / size, structure, slopes / size)
    nearby = sampler.filtered(size * alignment**4, sampler.gaussian(REACH)).square() + 1e-30
    return ANYWHERE + (1 - ANYWHERE) * nearby / sampler.mean(nearby)
