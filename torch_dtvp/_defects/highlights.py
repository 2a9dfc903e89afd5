"""A lamp or the sun in a picture of high dynamic range.

No one smoothness and no one precision suit both it and the rest. So the rest is restored again without it.
"""

import torch
from torch import Tensor

from .._common import ops
from .._noise.scale import mean_and_contrast, usual_range

OUTSHINING = 5.0  # the picture's contrast, over that without its brightest pixels


@torch.no_grad()
def find_hdr_highlights(image: Tensor, mask: Tensor | None, kernel: Tensor | None) -> tuple[Tensor, Tensor] | None:
    """The (H, W) pixels that outshine all the rest, and all that their light reaches through the blur."""
    _, high = usual_range(image, mask)
    if (image.amax((2, 3), keepdim=True) <= high).all():
        return None
    whole, rest = (mean_and_contrast(each, mask)[1] for each in (image, torch.minimum(image, high)))
    # Around a drawing's few lines there is no rest to speak of.
    outshone = (whole > OUTSHINING * rest) & (rest > 1e-6 * high.abs() + 1e-11)
    if not outshone.any():
        return None
    core, reach = (outshone & (image > high))[0].any(0), 0
    if kernel is not None:
        kernel = kernel[0].abs().sum(0)
        peak, support = divmod(int(kernel.argmax()), kernel.shape[1]), kernel.nonzero()
        reach = int((support - support.new_tensor(peak)).abs().max())
    zone = ops.running_max(core, reach)
    return (core, zone) if zone.float().mean() < 0.6 else None


def join_highlights(bright: Tensor, faint: Tensor, observed: Tensor, core: Tensor, zone: Tensor) -> Tensor:
    """The restorations with the light and without it, as one image.

    The former errs by more than the scene around the light is bright, so that scene bounds it.
    """
    bounded = torch.maximum(bright, torch.minimum(faint, observed))
    bounded = torch.where(core, bounded, torch.minimum(bounded, torch.maximum(faint, observed)))
    return torch.where(zone, bounded, faint)
