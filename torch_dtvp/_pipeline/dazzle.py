"""A lamp or the sun in a picture of high dynamic range.

No one smoothness and no one precision suit both it and the rest. So the rest is restored again without it.
"""

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .._noise.scale import mean_and_contrast, usual_range
from .._observation import Observation

DAZZLING = 5.0  # the picture's contrast, over that without its brightest pixels


def find_dazzle(picture: Observation) -> tuple[Tensor, Tensor] | None:
    """The (H, W) pixels that outshine all the rest, and all that their light reaches through the blur."""
    image, mask = picture.image.detach(), picture.weights()
    _, high = usual_range(image, mask)
    if (image.amax((2, 3), keepdim=True) <= high).all():
        return None
    whole, rest = (mean_and_contrast(each, mask)[1] for each in (image, torch.minimum(image, high)))
    # Around a drawing's few lines there is no rest to speak of.
    dazzled = (whole > DAZZLING * rest) & (rest > 1e-6 * high.abs() + 1e-11)
    if not dazzled.any():
        return None
    core, reach = (dazzled & (image > high))[0].any(0), 0
    if picture.kernel is not None:
        kernel = picture.kernel[0].abs().sum(0)
        peak, support = divmod(int(kernel.argmax()), kernel.shape[1]), kernel.nonzero()
        reach = int((support - support.new_tensor(peak)).abs().max())
    zone = ops.running_max(core, reach)
    return (core, zone) if zone.float().mean() < 0.6 else None


def joined(bright: Tensor, faint: Tensor, observed: Tensor, core: Tensor, zone: Tensor) -> Tensor:
    """The light's own restoration errs by more than the scene around it is bright, so that scene bounds it."""
    bounded = torch.maximum(bright, torch.minimum(faint, observed))
    bounded = torch.where(core, bounded, torch.minimum(bounded, torch.maximum(faint, observed)))
    return torch.where(zone, bounded, faint)
