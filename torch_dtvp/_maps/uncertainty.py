"""How sure each pixel of a result is.

Around each pixel the scene is taken for a stationary Gaussian field, as maps with p = 2 describe it. Its gradients
have the variance for which the restored ones would be as strong as they are. The posterior of such a field is diagonal
in the Fourier basis, so its variance is a mean over frequencies. That is tabulated once, and read at each pixel.
"""

import torch
from torch import Tensor

from .._common import ops
from .._noise.whitening import Noise

LOG_VARIANCES = -14.0, 12.0, 40  # of the scene's gradients, in units of the noise: the first, the last, how many
UNSEEN_DETAIL = 0.02  # of the mean energy of the gradients: an area that comes out flat may have lost so much
LEAST_PRECISION = 0.01  # of the data in a hole, which its rim still informs


def _variance(u: Tensor, power: Tensor, shape: tuple[int, ...], precision: Tensor) -> Tensor:
    """The variance of each pixel of u, for data of that precision. ``power`` is A'A's symbol on a grid of ``shape``."""
    laplacian, energies, variances = ops.laplacian_symbol(shape, u), [], []
    for prior in torch.linspace(*LOG_VARIANCES).exp().tolist():
        # The mean is either measured or taken as it is, so it adds no error.
        posterior = (laplacian > 0) / (power + laplacian / prior + 1e-12)
        energies.append(ops.spectral_mean(prior * power * posterior, shape).flatten(2))
        variances.append(ops.spectral_mean(posterior, shape).flatten(2))
    steps = (ops.shifted(u, step, axis) - u for axis in range(2, u.dim()) for step in (-1, 1))
    energy = ops.nearby_mean(sum((each.square() for each in steps), 0 * u) / 2)
    energy = (energy + UNSEEN_DETAIL * ops.weighted_mean(energy, None, 2)) * precision
    known, values = ((torch.cat(each, 2) + 1e-30).log().expand(*u.shape[:2], -1) for each in (energies, variances))
    return ops.interpolated((energy + 1e-30).log(), known, values).exp() / precision


@torch.no_grad()
def posterior_std(
    image: Tensor, noise: Noise, power: Tensor, shape: tuple[int, ...], precision: Tensor | None, colour: bool
) -> Tensor:
    """The standard deviation of each pixel of a restored batch. ``precision`` is that of the data, if it varies."""
    u = ops.to_opponent(noise.whiten(image)) if colour else noise.whiten(image)
    weight = u.new_ones(()) if precision is None else ops.nearby_mean(precision).clamp_min(LEAST_PRECISION)
    std = _variance(u, power, shape, weight).sqrt()
    if not colour:
        return std * noise.scales * noise.levels
    # The errors of the luminance and the two chrominances are independent.
    parts = (std * each[:, None, None] for each in torch.eye(3, dtype=u.dtype, device=u.device))
    return torch.stack([noise.unwhiten(ops.from_opponent(part)) - noise.mean for part in parts]).norm(dim=0)
