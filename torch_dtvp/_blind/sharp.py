"""Where a picture is sharper than its kernel allows: a subject in focus, or one that the camera followed."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _tensor_ops as ops
from .._observation import Observation
from . import parts

STOPPED = 0.004  # |K|^2 under which the blur has removed a frequency
CELL, REACH = 8, 2  # energies are taken over so many cells each way
SURE, LIKELY = 0.25, 0.06  # of what a sharp scene would have. An area must be sure somewhere, and extends while likely
FAINT = 0.01  # a gradient, for a contrast of 0.2
FADE = 6


@torch.no_grad()
def sharp_areas(picture: Observation, kernel: Tensor) -> Tensor | None:
    """(H, W): one in them, and fading to zero around them.

    A sharp scene's gradients are about white, so a known share of their energy lies where the blur would leave none.
    """
    plane = parts.grey_plane(picture)
    if plane is None:
        return None
    (height, width), size = plane.values.shape, len(kernel)
    shape = ops.fast_length(height + size), ops.fast_length(width + size)
    shown = ops.grow(ops.eroded(plane.mask > 0, 4).to(plane.values.dtype), shape)
    gradient = torch.stack(ops.differences(ops.grow_from_borders(plane.values, shape))) * shown
    response = STOPPED / (ops.squared_magnitude(ops.transfer_function(kernel.to(gradient), shape)) + STOPPED)
    removed = (
        ops.from_spectrum(ops.to_spectrum(gradient) * response, shape)
        / ops.spectral_mean(response.square(), shape).sqrt()
    )
    whole, removed = (
        ops.box_mean(
            F.avg_pool2d((each.square().sum(0) * shown)[None, None, :height, :width], CELL, ceil_mode=True), REACH
        )
        for each in (gradient, removed)
    )
    share = ((removed - 2 * ops.median(removed.flatten())) / (whole + FAINT**2 + 4 * ops.median(removed.flatten())))[
        0, 0
    ]
    if share.max() < SURE:
        return None
    labels, _ = ops.label(share > LIKELY)
    areas = ops.running_max(torch.isin(labels, labels[share > SURE].unique()), REACH).to(picture.image.dtype)
    return ops.box_mean(F.interpolate(areas[None, None], scale_factor=CELL)[..., :height, :width], FADE)[0, 0]
