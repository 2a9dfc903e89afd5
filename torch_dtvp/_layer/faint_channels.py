"""Keep the gradient of a faint or dead channel at the size of the others'.

Unless a level of noise is given, each channel is scaled to its own contrast, and then has a say in all that the
channels share. So the true gradient to a channel grows as the inverse of its contrast, without limit.
"""

import torch

from .._noise.scale import robust_mean_and_contrast
from .._noise.whitening import LEAST_NOISE
from .._problem.observation import Observation

FAINT = 0.05  # of the largest contrast


def with_faint_channels_bypassed(observation: Observation) -> Observation:
    """The same values, with a straight-through gradient for faint channels: that of the identity, not the solver's."""
    y, sigma = observation.y, observation.sigma
    if not (y.requires_grad and y.dim() == 4 and y.shape[1] > 1 and observation.photons is None):
        return observation
    values = y.detach()
    _, contrast = robust_mean_and_contrast(values, observation.weights())
    if sigma is not None:  # the level is never taken for less than a share of the contrast
        contrast = torch.maximum(contrast, sigma.detach() / LEAST_NOISE)
    share = (contrast / (FAINT * contrast.amax(1, keepdim=True))).clamp_max(1).square()
    return observation._replace(y=torch.addcmul(values, share, y - values), bypass=(1 - share) * (y - values))
