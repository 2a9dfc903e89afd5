"""Keep the gradient of a faint or dead channel at the size of the others'.

Where the noise is measured, each channel is scaled to its own contrast, and then has a say in all that the channels
share. So the true gradient to a channel grows as the inverse of its contrast, without limit.
"""

import torch

from .._noise.scale import robust_mean_and_contrast
from .._problem.observation import Observation

FAINT = 0.05  # of the largest contrast


def with_faint_channels_bypassed(observation: Observation) -> Observation:
    """The same values. The gradient of a faint channel gives way to that of the identity, which skips the solver."""
    y, is_measured = observation.y, observation.sigma is None and observation.photons is None
    if not (is_measured and y.requires_grad and y.dim() == 4 and y.shape[1] > 1):
        return observation
    values = y.detach()
    _, contrast = robust_mean_and_contrast(values, observation.weights())
    share = (contrast / (FAINT * contrast.amax(1, keepdim=True))).clamp_max(1).square()
    return observation._replace(y=torch.addcmul(values, share, y - values), bypass=(1 - share) * (y - values))
