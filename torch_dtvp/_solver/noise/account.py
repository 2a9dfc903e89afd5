"""How far the data can be trusted: the one account that the pilot, the strength, the maps and the tiles all use.

The solver assumes white noise of unit variance. The account holds the change of units that comes nearest to that:
for each channel, the level of white noise that would do as much harm as all the misfit that was found.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._ground import operators as ops
from .flat_blocks import BLOCK, correlated_variance, measure_blocks, unsaturated, white_variance
from .misfit import Misfit, measure_misfit
from .unevenness import uneven_variance

LEAST_NOISE = 1e-3  # relative to the contrast: rounding errors must stay below it when amplified
DOUBT = 1.15, 1.4  # measured misfit begins to count, and counts in full, at so many times the white level
PASSED = 0.05, 0.15  # |K|^2 in the middle frequencies, from which flat blocks must stand in for the spectrum

COLOURED = 1.5, 2.5  # misfit over the white level, at which the spectrum begins to confirm and confirms correlation
REACH = 2.0  # the most that flat blocks may add to the misfit
UNLIKE = 2.5  # a colour channel whose noise differs from the others' by more is rescaled before they are mixed
PROVEN, HEEDED = 0.82, 0.1  # the level is at least PROVEN * misfit + HEEDED * sigma, for a given sigma
KERNEL_ERROR = 0.027  # the least level under an estimated kernel, relative to the contrast
SMALLEST_SIDE = 4 * BLOCK  # under it, there are too few blocks for more than one level


class Noise(NamedTuple):
    """The account of a (B, C, H, W) image. Tensors are (B, C, 1, 1) or (B, 1, 1, 1), but for ``local``."""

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
    black: Tensor | None = None  # for photon counts: the value at which the variance would be zero

    def whiten(self, image: Tensor) -> Tensor:
        return _per_channel((image - self.mean) / self.scales, self.levels.reciprocal(), self.opponent)

    def unwhiten(self, image: Tensor) -> Tensor:
        return _per_channel(image, self.levels, self.opponent) * self.scales + self.mean

    def part(self, rows: Tensor, columns: Tensor) -> "Noise":
        return self if self.local is None else self._replace(local=self.local[..., rows[:, None], columns])

    def unit(self, apart: bool) -> Tensor:
        """What one whitened unit is in the image's own: for each channel, or for all together."""
        units = self.levels * (_root_mean_square(self.scales) if self.opponent else self.scales)
        return units if apart else _root_mean_square(units)


def _per_channel(image: Tensor, factors: Tensor, opponent: bool) -> Tensor:
    return ops.from_opponent(ops.to_opponent(image) * factors) if opponent else image * factors


def _root_mean_square(levels: Tensor) -> Tensor:
    top = levels.detach().amax(1, keepdim=True) + torch.finfo(levels.dtype).tiny
    return top * ops.safe_sqrt((levels / top).square().mean(1, keepdim=True))


def mean_and_contrast(image: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    """Of each channel, (B, C, 1, 1). The contrast is never zero."""

    def average(values: Tensor) -> Tensor:
        if seen is None:
            return values.mean((2, 3), keepdim=True)
        return (values * seen).mean((2, 3), keepdim=True) / seen.mean((2, 3), keepdim=True).clamp_min(1e-20)

    mean = average(image)
    return mean, torch.maximum(ops.safe_sqrt(average((image - mean).square())), 1e-7 * mean.abs() + 1e-12)


def _standardised(image: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    mean, contrast = mean_and_contrast(image, seen)
    scaled = (image - mean) / contrast
    return scaled if seen is None else ops.shepard_fill(scaled, seen), contrast


def white_level(image: Tensor, seen: Tensor | None) -> Tensor:
    """The standard deviation of white noise in each channel, (B, C, 1, 1)."""
    scaled, contrast = _standardised(image, seen)
    return contrast * white_variance(measure_blocks(scaled, seen, unsaturated(image))).sqrt()


def grain(image: Tensor, seen: Tensor | None) -> Tensor:
    """The same at each pixel, as far as it is uneven."""
    if min(image.shape[2:]) < SMALLEST_SIDE:
        return white_level(image, seen)
    scaled, contrast = _standardised(image, seen)
    variance, local = uneven_variance(scaled, measure_blocks(scaled, seen, unsaturated(image)), None)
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
    image: Tensor, turned: Tensor, noisy: Tensor, seen: Tensor | None, misfit: Misfit | None, opponent: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The level of each channel of ``turned`` as flat blocks show it, its white part, and its variation."""
    blocks = measure_blocks(turned, seen, noisy)
    if min(image.shape[2:]) < SMALLEST_SIDE:
        white = white_variance(blocks).sqrt()
        return white, white, None
    white, local = uneven_variance(image, blocks, misfit)
    white = white.sqrt()
    usable = noisy if seen is None else noisy * seen.amin(1, keepdim=True)
    variance, belief = correlated_variance(turned, usable)
    if opponent:  # chrominances are too coarsely rounded to speak for themselves
        belief = torch.maximum(belief, belief[:, :1])
    level = variance.sqrt()
    if misfit is not None:
        # The grain of a blurred scene looks like correlated noise, so the spectrum must agree where it can tell.
        agreed = torch.minimum(level, REACH * misfit.harmful) * ops.ramp(misfit.harmful / white, *COLOURED)
        level = torch.lerp(agreed, level, ops.ramp(misfit.passed, *PASSED))
    return white + belief * (level - white).clamp_min(0), white, local


def measure_noise(
    image: Tensor,
    kernel: Tensor | None,
    sigma: Tensor | None,
    seen: Tensor | None,
    *,
    periodic: bool,
    colour: bool,
    one_level: bool,
) -> Noise:
    """Make the account. A given ``sigma`` stands unless the blur proves that the misfit is larger.

    ``colour`` allows the channels to be mixed. With ``one_level`` all of them get that of the worst.
    """
    mean, contrast = mean_and_contrast(image, seen)
    centred = image - mean if seen is None else (image - mean) * seen
    opponent = colour and not one_level and (seen is None or seen.shape[1] == 1)
    if one_level or (opponent and sigma is not None):
        scales = _root_mean_square(contrast)
    else:
        scales = _colour_scales(centred, contrast) if opponent else contrast
    observed = image if seen is None else centred + mean
    span = observed.amax((1, 2, 3), keepdim=True) - observed.amin((1, 2, 3), keepdim=True)
    scaled = centred / scales
    del observed, centred  # this runs on the whole of a large image
    local, misfit = None, None
    if sigma is None or kernel is not None:
        scaled = scaled if seen is None else ops.shepard_fill(scaled, seen)
    turned = ops.to_opponent(scaled) if opponent else scaled
    if kernel is not None:
        misfit = measure_misfit(turned, kernel, seen, periodic)

    if sigma is None:
        levels, white, local = _estimate(scaled, turned, unsaturated(image), seen, misfit, opponent)
        proven = levels if misfit is None else _beyond_doubt(misfit.harmful, levels)
        if local is not None:  # only the part that the blocks showed is known to vary
            share = (levels + LEAST_NOISE).sum(1, keepdim=True) / (proven + LEAST_NOISE).sum(1, keepdim=True)
            local = 1 + (2 * share).clamp_max(1).square() * (local - 1)
        levels, measured = proven, torch.ones_like(mean[:, :1])
    else:
        white = given = (sigma / scales).expand_as(mean)
        proven = torch.zeros_like(given) if misfit is None else _beyond_doubt(misfit.harmful, misfit.overall)
        levels = torch.maximum(given, PROVEN * proven + HEEDED * given)
        measured = ops.ramp(((levels + LEAST_NOISE) / (given + LEAST_NOISE)).amax(1, keepdim=True), 1, 1.3)
    levels = (levels.amax(1, keepdim=True) if one_level else levels).clamp_min(LEAST_NOISE)

    excess = (levels / (white + 0.03 * levels) * 1.03).clamp_min(1)
    # Sigma and the misfit are in the image's units, which the account itself works out.
    noise = Noise(
        mean, scales, levels, opponent, local, sigma=mean, misfit=mean, measured=measured, span=span, excess=excess
    )
    unit = noise.unit(apart=False)
    proven = noise._replace(levels=proven).unit(apart=True).amax(1, keepdim=True)
    return noise._replace(sigma=unit if sigma is None else sigma, misfit=proven, span=torch.maximum(span, unit))


def allowing_for_kernel_error(noise: Noise, image: Tensor, seen: Tensor | None) -> Noise:
    """A kernel that was fitted to the data hides its error from them. That error grows with each channel's contrast."""
    whitened = noise.whiten(image)
    _, contrast = mean_and_contrast(ops.to_opponent(whitened) if noise.opponent else whitened, seen)
    contrast = contrast if noise.levels.shape[1] > 1 else contrast.amax(1, keepdim=True)
    rise = (KERNEL_ERROR * contrast).clamp_min(1)
    local = None if noise.local is None else 1 + (noise.local - 1) / rise.amax(1, keepdim=True).square()
    return noise._replace(levels=rise * noise.levels, local=local, excess=rise * noise.excess, kernel_estimated=True)
