"""The faults of whole planes of a (D, H, W) stack: a lamp that flickers, and a shutter that stayed closed."""

import itertools

import torch
from torch import Tensor

from .._common import ops

DARK = 0.03  # of the contrast's energy that the PSF would carry over from the next plane
LEAST_LOG_ODDS = 6.0  # the logarithm of the likelihood ratio from which flicker is corrected
BEYOND_NOISE = 3.0  # flicker is left unless it is so many times the noise of a plane's mean
LARGEST = 0.7  # a plane that departs by more than this share holds a layer of the specimen
FEWEST_PLANES = 5


def _observed_planes(usable: Tensor) -> list[int]:
    return usable.flatten(1).any(1).nonzero()[:, 0].tolist()


def _contrast(plane: Tensor, usable: Tensor) -> float:
    """The covariance of neighbouring voxels, to which white noise adds nothing; but no less than its own error."""
    count = max(int(usable.count_nonzero()), 1)
    centred = (plane - (plane * usable).sum() / count) * usable
    return float((centred * ops.shifted(centred, 2, 1)).sum().abs() + 3 * centred.square().sum() / count**0.5) / count


def dark_planes(volume: Tensor, usable: Tensor, psf: Tensor) -> list[int]:
    """The planes that show nothing of a specimen which their neighbours show."""
    energies = psf.square().sum((1, 2))
    near = torch.nn.functional.pad(energies, (3, 3))[int(energies.argmax()) :][:7] + 1e-20
    fall = DARK * float(torch.minimum(near[:3] / near[1:4], near[4:] / near[3:6]).min())
    contrasts, dark = {plane: _contrast(volume[plane], usable[plane]) for plane in _observed_planes(usable)}, set()
    for planes in (list(contrasts), list(contrasts)[::-1]):
        last = 0.0
        for plane in planes:
            if contrasts[plane] < fall * last:
                dark.add(plane)
            else:
                last = contrasts[plane]
    return sorted(dark)


def _plane_means(light: Tensor, usable: Tensor, planes: list[int]) -> Tensor:
    """The planes' means, up to a factor. Neighbours are compared on the voxels that both have."""
    pairs = (light[list(pair)] * (usable[pair[0]] & usable[pair[1]]) for pair in itertools.pairwise(planes))
    sums = torch.stack([pair.sum((1, 2)) for pair in pairs]).cpu().double().clamp_min(0)
    sums = sums + 1e-3 * sums.mean() + 1e-300
    return torch.cat([sums.new_ones(1), (sums[:, 1] / sums[:, 0]).cumprod(0)])


def _covariances(planes: list[int], psf: Tensor) -> list[Tensor]:
    """Of the means that a specimen gives: a smooth curve, with ever more of thin layers as the PSF blurs them."""
    profile = psf.sum((1, 2)).cpu().double() * torch.hann_window(len(psf) + 2, False, dtype=torch.float64)[1:-1]
    lags = torch.tensor(planes)[:, None] + len(psf) - torch.arange(planes[-1] + len(psf))
    layers = torch.nn.functional.pad(profile / profile.sum(), (1, 1))[lags.clamp(0, len(psf) + 1)]
    heights = torch.tensor(planes, dtype=torch.float64)[:, None]
    curve = torch.cat([(heights - torch.arange(planes[-1])).clamp_min(0), 30 * heights, 300 + 0 * heights], 1)
    return [curve @ curve.T + share * layers @ layers.T for share in (0, 1e2, 1e4, 1e6)]


def _relative_errors(means: Tensor, covariances: list[Tensor], noise: float) -> Tensor:
    """The part of each mean that is white flicker, as a share of the rest, under the likeliest of the covariances.

    It is zero unless that is clearly likelier than a flicker no stronger than the ``noise``.
    """
    scale = torch.maximum(means, torch.maximum(ops.shifted(means, 1, 0), ops.shifted(means, -1, 0)))
    powers, modes = torch.linalg.eigh(torch.stack(covariances) * scale.mean() ** 2 / scale / scale[:, None])
    found = (means / scale) @ modes
    variances = 1 + torch.logspace(-8, 8, 65, dtype=means.dtype)[:, None, None] * powers.clamp_min(0)
    flicker = (found.square() / variances).mean(2)
    costs = (variances.log().sum(2) + len(means) * flicker.log()) / 2
    ratio, model = divmod(int(costs.argmin()), len(covariances))
    if not costs.min() + LEAST_LOG_ODDS < costs.masked_fill(flicker > noise**2, torch.inf).min() < torch.inf:
        return torch.zeros_like(means)
    errors = scale * (modes[model] @ (found[model] / variances[ratio, model]))
    errors = errors / (means - errors).abs()
    return errors * (errors.abs().max() < LARGEST)


def plane_gains(light: Tensor, usable: Tensor, psf: Tensor, sigma: float) -> Tensor:
    """The factor by which flicker has multiplied each plane's light above black. ``sigma`` is a voxel's noise."""
    gains, planes = torch.ones(len(light), dtype=torch.float64), _observed_planes(usable)
    if len(planes) >= FEWEST_PLANES and (total := float((light * usable).sum())) > 0:
        noise = BEYOND_NOISE * sigma * (len(planes) * int(usable.count_nonzero())) ** 0.5 / total
        gains[planes] += _relative_errors(_plane_means(light, usable, planes), _covariances(planes, psf), noise)
    return gains.to(light.dtype).to(light.device)
