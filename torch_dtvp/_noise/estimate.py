"""How far the data can be trusted: the one estimate that the pilot, the strength, the maps and the tiles all use.

The solver assumes white noise of unit variance. The estimate holds the change of units that comes nearest to that:
for each channel, the level of white noise that would do as much harm as all the misfit that was found.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _tensor_ops as ops
from .flat_blocks import BLOCK, correlated_variance, measure_blocks, unsaturated, white_variance
from .misfit import Misfit, measure_misfit
from .unevenness import uneven_variance

LEAST_NOISE = 1e-3  # relative to the contrast: rounding errors must stay below it when amplified
DOUBT = 1.15, 1.4  # measured misfit begins to count, and counts in full, at so many times the white level
PASSED = 0.05, 0.15  # |K|^2 in the middle frequencies, from which flat blocks must stand in for the spectrum

COLOURED = 1.5, 2.5  # misfit over the white level, at which the spectrum begins to confirm and confirms correlation
REACH = 2.0  # the most that flat blocks may add to the misfit
UNLIKE = 2.5  # a colour channel whose noise differs from the others' by more is rescaled before they are mixed
MISFIT_WEIGHT, SIGMA_WEIGHT = 0.82, 0.1  # the level is at least PROVEN * misfit + HEEDED * sigma, for a given sigma
KERNEL_ERROR = 0.027  # the least level under an estimated kernel, relative to the contrast
SMALLEST_SIDE = 4 * BLOCK  # under it, there are too few blocks for more than one level


class Noise(NamedTuple):
    """The noise of a (B, C, H, W) image. Tensors are (B, C, 1, 1) or (B, 1, 1, 1), but for ``local``."""

    mean: Tensor
    scales: Tensor  # of the image's own channels
    levels: Tensor  # of the scaled channels, or of their opponent ones
    opponent: bool
    local: Tensor | None  # (B, 1, H, W): the variance here, relative to its mean
    sigma: Tensor  # as given, or else the root mean square of the levels in the image's units
    misfit: Tensor  # what the data prove, in the image's units; zero if they were not asked
    measured: Tensor  # one where the levels come from the data, zero where they are the given sigma
    span: Tensor  # the distance between the darkest and the brightest pixel
    excess: Tensor  # the levels, over those of the finest scale or the given sigma
    kernel_estimated: bool = False
    black_level: Tensor | None = None  # for photon counts: the value at which the variance would be zero

    @staticmethod
    def white(mean: Tensor, unit: Tensor, sigma: Tensor, span: Tensor) -> "Noise":
        """Of a known level, which is ``unit`` in the image."""
        zero, one = torch.zeros_like(unit), torch.ones_like(unit)
        return Noise(mean, unit, one, False, None, sigma=sigma, misfit=zero, measured=zero, span=span, excess=one)

    def whiten(self, image: Tensor) -> Tensor:
        return _per_channel((image - self.mean) / self.scales, self.levels.reciprocal(), self.opponent)

    def unwhiten(self, image: Tensor) -> Tensor:
        return _per_channel(image, self.levels, self.opponent) * self.scales + self.mean

    def part(self, rows: Tensor, columns: Tensor) -> "Noise":
        return self if self.local is None else self._replace(local=self.local[..., rows[:, None], columns])

    def unit(self, per_channel: bool) -> Tensor:
        """What one whitened unit is in the image's own: for each channel, or for all together."""
        units = _unit(self.levels, self.scales, self.opponent)
        return units if per_channel else _root_mean_square(units)


def _per_channel(image: Tensor, factors: Tensor, opponent: bool) -> Tensor:
    return ops.from_opponent(ops.to_opponent(image) * factors) if opponent else image * factors


def _root_mean_square(levels: Tensor) -> Tensor:
    top = levels.detach().amax(1, keepdim=True) + torch.finfo(levels.dtype).tiny
    return top * ops.safe_sqrt((levels / top).square().mean(1, keepdim=True))


def mean_and_contrast(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Of each channel, (B, C, 1, 1). The contrast is never zero."""

    def average(values: Tensor) -> Tensor:
        if mask is None:
            return values.mean((2, 3), keepdim=True)
        return (values * mask).mean((2, 3), keepdim=True) / mask.mean((2, 3), keepdim=True).clamp_min(1e-20)

    mean = average(image)
    return mean, torch.maximum(ops.safe_sqrt(average((image - mean).square())), 1e-7 * mean.abs() + 1e-12)


def _standardised(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    mean, contrast = mean_and_contrast(image, mask)
    scaled = (image - mean) / contrast
    return scaled if mask is None else ops.shepard_fill(scaled, mask), contrast


def white_level(image: Tensor, mask: Tensor | None) -> Tensor:
    """The standard deviation of white noise in each channel, (B, C, 1, 1)."""
    scaled, contrast = _standardised(image, mask)
    return contrast * white_variance(measure_blocks(scaled, mask, unsaturated(image))).sqrt()


def local_noise_level(image: Tensor, mask: Tensor | None) -> Tensor:
    """The same at each pixel, as far as it is uneven."""
    if min(image.shape[2:]) < SMALLEST_SIDE:
        return white_level(image, mask)
    scaled, contrast = _standardised(image, mask)
    variance, local = uneven_variance(scaled, measure_blocks(scaled, mask, unsaturated(image)), None)
    return contrast * (variance * local).sqrt()


def _colour_scales(image: Tensor, contrast: Tensor) -> Tensor:
    """Alike for the channels of a photograph. A dim or a ruined channel must not leak into the others."""
    roughness = (
        ops.cross_difference(image).abs().sum((2, 3), keepdim=True) / image[0, 0].numel() + LEAST_NOISE * contrast
    )
    middle = roughness.sort(1).values[:, 1:2]
    ratio = roughness / torch.minimum(torch.maximum(roughness, middle / UNLIKE), middle * UNLIKE)
    return ratio * _root_mean_square(contrast / ratio)


def _beyond_doubt(level: Tensor, white: Tensor) -> Tensor:
    return torch.lerp(white, level, ops.ramp(level / (white + 1e-9), *DOUBT))


def _estimate(
    image: Tensor, turned: Tensor, noisy: Tensor, mask: Tensor | None, misfit: Misfit | None, opponent: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The level of each channel of ``turned`` as flat blocks show it, its white part, and its variation."""
    blocks = measure_blocks(turned, mask, noisy)
    if min(image.shape[2:]) < SMALLEST_SIDE:
        white = white_variance(blocks).sqrt()
        return white, white, None
    white, local = uneven_variance(image, blocks, misfit)
    white = white.sqrt()
    usable = noisy if mask is None else noisy * mask.amin(1, keepdim=True)
    variance, confidence = correlated_variance(turned, usable)
    if opponent:  # chrominances are too coarsely rounded to speak for themselves
        confidence = torch.maximum(confidence, confidence[:, :1])
    level = variance.sqrt()
    if misfit is not None:
        # The grain of a blurred scene looks like correlated noise, so the spectrum must agree where it can tell.
        agreed = torch.minimum(level, REACH * misfit.harmful) * ops.ramp(misfit.harmful / white, *COLOURED)
        level = torch.lerp(agreed, level, ops.ramp(misfit.passed, *PASSED))
    return white + confidence * (level - white).clamp_min(0), white, local


def _channel_scales(centred: Tensor, contrast: Tensor, opponent: bool, alike: bool) -> Tensor:
    if alike:
        return _root_mean_square(contrast)
    return _colour_scales(centred, contrast) if opponent else contrast


class _Levels(NamedTuple):
    """Of the scaled channels."""

    used: Tensor
    white: Tensor
    proven: Tensor  # by the data
    local: Tensor | None
    measured: Tensor


def _measured_levels(level: Tensor, white: Tensor, local: Tensor | None, misfit: Misfit | None) -> _Levels:
    proven = level if misfit is None else _beyond_doubt(misfit.harmful, level)
    if local is not None:  # only the part that the blocks showed is known to vary
        share = (level + LEAST_NOISE).sum(1, keepdim=True) / (proven + LEAST_NOISE).sum(1, keepdim=True)
        local = 1 + (2 * share).clamp_max(1).square() * (local - 1)
    return _Levels(proven, white, proven, local, torch.ones_like(level[:, :1]))


def _given_levels(given: Tensor, misfit: Misfit | None) -> _Levels:
    proven = torch.zeros_like(given) if misfit is None else _beyond_doubt(misfit.harmful, misfit.overall)
    used = torch.maximum(given, MISFIT_WEIGHT * proven + SIGMA_WEIGHT * given)
    measured = ops.ramp(((used + LEAST_NOISE) / (given + LEAST_NOISE)).amax(1, keepdim=True), 1, 1.3)
    return _Levels(used, given, proven, None, measured)


def _unit(levels: Tensor, scales: Tensor, opponent: bool) -> Tensor:
    return levels * (_root_mean_square(scales) if opponent else scales)


def measure_noise(
    image: Tensor,
    kernel: Tensor | None,
    sigma: Tensor | None,
    mask: Tensor | None,
    *,
    periodic: bool,
    colour: bool,
    one_level: bool,
) -> Noise:
    """A given ``sigma`` stands unless the blur proves that the misfit is larger.

    ``colour`` allows the channels to be mixed. With ``one_level`` all of them get that of the worst.
    """
    mean, contrast = mean_and_contrast(image, mask)
    centred = image - mean if mask is None else (image - mean) * mask
    opponent = colour and not one_level and (mask is None or mask.shape[1] == 1)
    scales = _channel_scales(centred, contrast, opponent, alike=one_level or (opponent and sigma is not None))
    observed = image if mask is None else centred + mean
    span = observed.amax((1, 2, 3), keepdim=True) - observed.amin((1, 2, 3), keepdim=True)
    scaled = centred / scales
    del observed, centred  # this runs on the whole of a large image
    if mask is not None and (sigma is None or kernel is not None):
        scaled = ops.shepard_fill(scaled, mask)
    turned = ops.to_opponent(scaled) if opponent else scaled
    misfit = None if kernel is None else measure_misfit(turned, kernel, mask, periodic)
    if sigma is None:
        found = _measured_levels(*_estimate(scaled, turned, unsaturated(image), mask, misfit, opponent), misfit)
    else:
        found = _given_levels((sigma / scales).expand_as(mean), misfit)
    levels = (found.used.amax(1, keepdim=True) if one_level else found.used).clamp_min(LEAST_NOISE)
    unit = _root_mean_square(_unit(levels, scales, opponent))
    return Noise(
        mean=mean,
        scales=scales,
        levels=levels,
        opponent=opponent,
        local=found.local,
        sigma=unit if sigma is None else sigma,
        misfit=_unit(found.proven, scales, opponent).amax(1, keepdim=True),
        measured=found.measured,
        span=torch.maximum(span, unit),
        excess=(levels / (found.white + 0.03 * levels) * 1.03).clamp_min(1),
    )


def allowing_for_kernel_error(noise: Noise, image: Tensor, mask: Tensor | None) -> Noise:
    """A kernel that was fitted to the data hides its error from them. That error grows with each channel's contrast."""
    whitened = noise.whiten(image)
    _, contrast = mean_and_contrast(ops.to_opponent(whitened) if noise.opponent else whitened, mask)
    contrast = contrast if noise.levels.shape[1] > 1 else contrast.amax(1, keepdim=True)
    rise = (KERNEL_ERROR * contrast).clamp_min(1)
    local = None if noise.local is None else 1 + (noise.local - 1) / rise.amax(1, keepdim=True).square()
    return noise._replace(levels=rise * noise.levels, local=local, excess=rise * noise.excess, kernel_estimated=True)
