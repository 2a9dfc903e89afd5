"""The constant fill that padding, a letterbox or random erasing has put into blurred pictures.

Unlike the other finders it does not branch on values, so that the layer can use it on any device.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops

RUN = 5  # equal pixels in a line
CLIFF = 1.5  # the step out of a fill, over the next one. Out of a clipped light it is under 1
RAGGED_CLIFF = 3.0  # the same where the outline is not straight, as that of a ReLU's zeros seldom is
LEAST_OUTLINE = 5
BUCKETS = 251  # into which the values are hashed, so that each fill is judged on its own


def _in_runs(image: Tensor, axis: int) -> Tensor:
    window = (RUN - 1, 1) if axis == 2 else (1, RUN - 1)
    is_start = F.max_pool2d(image.diff(dim=axis).abs().amax(1, keepdim=True), window, 1) == 0
    padded = F.pad(is_start.to(image.dtype), (0, 0, RUN - 1, RUN - 1) if axis == 2 else (RUN - 1, RUN - 1))
    return F.max_pool2d(padded, (RUN, 1) if axis == 2 else (1, RUN), 1) > 0


@torch.no_grad()
def find_fill(image: Tensor, kernel: Tensor, mask: Tensor | None) -> Tensor:
    """True, as (B, 1, H, W), in areas of one value whose outline is sharper than the blur allows."""
    flat = _in_runs(image, 2) | _in_runs(image, 3)
    flat = flat if mask is None else flat & mask.all(1, keepdim=True)
    tallies = []
    for axis in (2, 3):
        # Along an axis that is not blurred, any step is possible.
        blur = (1 - kernel.sum(5 - axis, keepdim=True).amax((1, 2, 3), keepdim=True)).clamp_min(0)
        # Over two pixels, since resizing may have blended the first.
        ahead = (ops.shifted(image, 2, axis) - image).abs().amax(1, keepdim=True)
        for sign, step in ((1, ahead), (-1, ops.shifted(ahead, -2, axis))):
            beyond = ops.shifted(step, 2 * sign, axis)
            # In a drawing with no noise, a blurred line has a sharp outline too, and is flat beyond it.
            rim = flat > ops.shifted(flat, sign, axis)
            counts = blur * rim * (beyond > 1e-4 * step)
            cliff = torch.where(rim.roll(1, 5 - axis) & rim.roll(-1, 5 - axis), CLIFF, RAGGED_CLIFF)
            tallies.append(torch.cat([counts, counts * (step - cliff * beyond)], 1))
    tally = torch.stack(tallies).sum(0).flatten(2)
    buckets = ((image.mean(1, keepdim=True) * 65521).long() % BUCKETS).flatten(2)
    outline, excess = (
        tally.new_zeros(image.shape[0], 2, BUCKETS).scatter_add(2, buckets.expand_as(tally), tally).split(1, 1)
    )
    return flat & ((outline >= LEAST_OUTLINE) & (excess > 0)).gather(2, buckets).view_as(flat)
