"""Where a picture is sharper than its kernel allows: a subject in focus, or one that the camera followed."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._problem.observation import Observation
from . import parts
from .canvas import Plane
from .trails import find_trails

SOFTNESS = 1.0  # pixels: even a sharp subject has little at the finest scale
CELL, REACH = 8, 2  # energies are taken over so many cells each way
SURE, LIKELY = 0.25, 0.06  # of what a sharp scene would have. An area must be sure somewhere, and extends while likely
GAP = 8  # cells each way: a smooth subject shows only at its outline
FAINT = 0.01  # a gradient, for a contrast of 0.2
FADE = 6


def _shares(plane: Plane, kernels: Tensor) -> Iterator[Tensor]:
    """For each kernel and cell: the energy where the blur would leave none, over what white gradients have there."""
    (height, width), size = plane.values.shape, kernels.shape[-1]
    shape = ops.fast_length(height + size), ops.fast_length(width + size)
    shown = ops.grow(ops.eroded(plane.mask > 0, 4).to(plane.values.dtype), shape)
    spectrum = ops.to_spectrum(ops.differences(ops.grow_from_borders(plane.values, shape)) * shown)

    def energy(response: Tensor) -> Tensor:
        filtered = ops.from_spectrum(spectrum * response, shape).square().sum(0) * shown
        cells = ops.box_mean(F.avg_pool2d(filtered[None, None, :height, :width], CELL, ceil_mode=True), REACH)
        return cells[0, 0] / ops.spectral_mean(response.square(), shape)

    soft = (-(SOFTNESS**2) / 2 * ops.laplacian_symbol(shape, shown)).exp()
    whole = energy(soft)
    for kernel in kernels.to(shown):
        removed = energy(soft * ops.stopband(ops.squared_magnitude(ops.transfer_function(kernel, shape)), ops.STOPPED))
        noise = ops.median(removed.flatten())
        yield (removed - 2 * noise) / (whole + FAINT**2 + 4 * noise)


def _near_nodes(nodes: int, cells: int, like: Tensor) -> Tensor:
    """(nodes, cells) along one axis."""
    positions = torch.linspace(0, nodes - 1, cells, device=like.device)
    return (positions - torch.arange(nodes, device=like.device)[:, None]).abs() <= 1


@torch.no_grad()
def sharp_areas(picture: Observation, kernel: Tensor) -> Tensor | None:
    """(H, W): one in them, and fading to zero around them. Of a grid, they are too sharp for each node nearby."""
    plane = parts.grey_plane(picture)
    if plane is None:
        return None
    if parts.has_lights(picture.y[0]):  # through the camera's curve a trail is sharper than its kernel
        grey = picture.y[0].mean(0, keepdim=True)
        plane = plane._replace(mask=plane.mask * ~find_trails(grey, grey.max() - grey.min()))
    grid = kernel[None, None] if kernel.dim() == 2 else kernel
    shares = torch.stack(list(_shares(plane, grid.flatten(0, 1)))).unflatten(0, grid.shape[:2])
    rows, columns = (_near_nodes(shares.shape[axis], shares.shape[axis + 2], shares) for axis in (0, 1))
    share = torch.where(rows[:, None, :, None] & columns[:, None], shares, torch.inf).amin((0, 1))
    if share.max() < SURE:
        return None
    labels, _ = ops.label(ops.running_max(share > LIKELY, REACH))
    areas = F.pad(torch.isin(labels, labels[share > SURE].unique()), [GAP] * 4)
    areas = ops.eroded(ops.running_max(areas, GAP), GAP)[None, None, GAP:-GAP, GAP:-GAP].to(picture.y.dtype)
    height, width = plane.values.shape
    return ops.box_mean(F.interpolate(areas, scale_factor=CELL)[..., :height, :width], FADE)[0, 0]
