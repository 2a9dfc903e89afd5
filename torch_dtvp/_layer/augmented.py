"""Leave the fill of padded or erased pictures out of the layer's problem, since a blur cannot have made it."""

import torch.nn.functional as F

from .._common.checks import is_eager_cpu
from .._defects.fill import RUN, find_fill
from .._noise.models import Impulse
from .._problem.call import Checked
from .._problem.picture.model import PictureBlur


def without_fill(call: Checked) -> Checked:
    """The call with any constant fill masked. The result gets it back as it was."""
    observation = call.observation
    y, blur = observation.y, observation.operator
    if not isinstance(blur, PictureBlur) or blur.kernel is None or min(y.shape[2:]) < RUN:
        return call
    if isinstance(call.settings.noise, Impulse):  # its stuck pixels are to be filled in
        return call
    fill = find_fill(y, blur.kernel, observation.mask)
    if is_eager_cpu(y) and not fill.any():  # an empty mask changes nothing, but takes time
        return call
    shown = F.max_pool2d(fill.to(y.dtype), 3, 1, 1) == 0  # resizing may have blended the fill's rim
    shown = shown | ~shown.any((2, 3), keepdim=True)
    return call._replace(observation=observation.only(shown)._replace(y=y * shown), kept=(fill, y))
