"""Estimate the noise of a picture from the picture alone: its level in each channel, its correlation, its variation."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .flat_blocks import flat_block_level, unsaturated
from .network import CELL, Cells, log_amplitudes, shipped_network
from .scale import robust_mean_and_contrast
from .variation import fit_variation

UNLIKE = 2.5, 4.0  # from the first ratio of their noise to the second, colour channels are ever more rescaled
RELATED = 0.25  # the correlation of two channels' gradients
BLOTCHES = 0.25
FAINT = 0.01  # of the contrast
SMALLEST_SIDE = 3 * CELL  # under it, there are too few cells, and the noise is taken to be white and even
SAMPLE_SIDE, SAMPLES_A_SIDE = 64, 14  # a large image is read in evenly spread patches


class SensorNoise(NamedTuple):
    """The noise of a picture, as the picture alone shows it. Tensors are (B, C, 1, 1), but for ``local``."""

    scales: Tensor  # by which the image's own channels were divided
    opponent: bool  # and whether they were then rotated
    levels: Tensor  # of white noise that does as much harm, in those channels
    white: Tensor  # of the finest scale
    local: Tensor | None  # (B, 1, H, W): the variance here, relative to its mean

    def in_own_channels(self) -> "SensorNoise":
        if not self.opponent:
            return self

        # The weights are the squares of the rotation's entries.
        def turned(levels: Tensor) -> Tensor:
            grey, warm, magenta = levels.square().unbind(1)
            outer = grey / 3 + warm / 2 + magenta / 6
            return torch.stack([outer, grey / 3 + 2 * magenta / 3, outer], 1).sqrt()

        return self._replace(opponent=False, levels=turned(self.levels), white=turned(self.white))

    def white_map(self) -> Tensor:
        """The finest scale's level at each pixel of each channel, in the image's units."""
        white = self.in_own_channels().white * self.scales
        return white if self.local is None else white * self.local.sqrt()


def _colour_scales(image: Tensor, contrast: Tensor) -> Tensor:
    """Alike for the channels of a photograph. A dim or a ruined channel must not leak into the others."""
    corners = torch.minimum(ops.cross_difference(image).abs(), 10 * contrast)
    roughness = corners.sum((2, 3), keepdim=True) / image[0, 0].numel() + 1e-3 * contrast
    middle = roughness.sort(1).values[:, 1:2]
    # One channel that is so unlike the others shows that they are no colours of one scene.
    ratio = (roughness / middle) ** ops.ramp((roughness / middle).log().abs().amax(1, keepdim=True).exp(), *UNLIKE)
    return ratio * ops.root_mean_square(contrast / ratio)


@torch.no_grad()
def are_unrelated(image: Tensor, mask: Tensor | None) -> bool:
    """Whether the three channels of one picture differ much in contrast, and one shares no detail with the others."""
    sample = ops.sample(image, SAMPLE_SIDE, SAMPLES_A_SIDE)
    shown = None if mask is None else ops.sample(mask, SAMPLE_SIDE, SAMPLES_A_SIDE)
    scaled, _, contrast = standardised(sample, shown, opponent=False)
    if min(image.shape[2:]) < SMALLEST_SIDE or contrast.max() < UNLIKE[0] * contrast.min():
        return False
    slopes = F.normalize(ops.central_gradient(ops.halved(ops.halved(scaled)), periodic=False)[0].flatten(1), dim=1)
    return bool((slopes * slopes.roll(1, 0)).sum(1).abs().median() < RELATED)


def _in_cells(image: Tensor) -> Tensor:
    return image[..., : image.shape[2] // CELL * CELL, : image.shape[3] // CELL * CELL]


class Evidence(NamedTuple):
    """All that is read off the pixels."""

    features: Tensor
    share: Tensor  # of each cell, that was observed
    brightness: Tensor  # of each cell
    smooth: Tensor  # the grey image at half its size


def gather_evidence(image: Tensor, mask: Tensor | None, opponent: bool) -> Evidence:
    """From a filled image of about unit contrast."""
    sample = _in_cells(image)
    brightness = F.avg_pool2d(sample.mean(1, keepdim=True), CELL)
    return Evidence(
        log_amplitudes(ops.to_opponent(sample) if opponent else sample),
        torch.ones_like(brightness) if mask is None else F.avg_pool2d(_in_cells(mask), CELL),
        brightness,
        ops.box_mean(ops.halved(image.mean(1, keepdim=True)), 1),
    )


def pooled(cells: Cells, evidence: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's log level and log excess, and the relative variance at half the image's size."""
    variation = fit_variation(cells.variation, 2 * cells.variation_weight.sigmoid(), evidence.brightness)
    at_cells = variation.at(evidence.brightness)
    mean = ops.weighted_mean((2 * at_cells).exp(), evidence.share.mean(1, keepdim=True) + 1e-6).log() / 2
    weights = cells.weight.flatten(2).softmax(2).view_as(cells.weight)
    level, excess = ((weights * each).sum((2, 3), keepdim=True) for each in (cells.level - at_cells, cells.excess))
    return level + mean, excess, (2 * (variation.at(evidence.smooth) - mean)).exp()


def standardised(image: Tensor, mask: Tensor | None, opponent: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The image centred, of about unit contrast and with its missing pixels filled; each channel's mean and scale."""
    mean, contrast = robust_mean_and_contrast(image, mask)
    centred = image - mean if mask is None else ops.shepard_fill(image - mean, mask)
    scales = _colour_scales(centred, contrast) if opponent else contrast
    return centred / scales, mean, scales


def _smooth_grey(image: Tensor, mask: Tensor | None, mean: Tensor, scales: Tensor) -> Tensor:
    """``Evidence.smooth`` for a whole image, in the units of its sample."""
    if mask is None:
        return ops.box_mean(((ops.halved(image) - mean) / scales).mean(1, keepdim=True), 1)
    shown = ops.halved(mask).expand(-1, image.shape[1], -1, -1)
    grey = ((ops.halved(image * mask) - mean * shown) / scales).sum(1, keepdim=True)
    count = shown.sum(1, keepdim=True)
    return ops.box_mean(ops.shepard_fill(grey / count.clamp_min(0.25), (count > 0).to(grey.dtype)), 1)


def estimate_sensor_noise(image: Tensor, mask: Tensor | None, colour: bool) -> SensorNoise:
    """``colour`` allows the three channels to be mixed."""
    opponent = colour and (mask is None or mask.shape[1] == 1)
    sample = ops.sample(image, SAMPLE_SIDE, SAMPLES_A_SIDE)
    shown = None if mask is None else ops.sample(mask, SAMPLE_SIDE, SAMPLES_A_SIDE)
    scaled, centre, scales = standardised(sample, shown, opponent)
    flat = flat_block_level(ops.to_opponent(scaled) if opponent else scaled, shown, sample)
    if min(image.shape[2:]) < SMALLEST_SIDE:
        return SensorNoise(scales, opponent, flat, flat, None)
    evidence = gather_evidence(scaled, shown, opponent)
    if sample is not image:
        evidence = evidence._replace(smooth=_smooth_grey(image, mask, centre, scales))
    log_level, log_excess, local = pooled(shipped_network(image)(evidence.features, evidence.share, opponent), evidence)
    mean = ops.weighted_mean(local, unsaturated(image[..., ::2, ::2]) + 1e-6)  # clipped pixels show no noise
    log_level, local = log_level + mean.log() / 2, local / mean
    level, white = log_level.exp(), (log_level - log_excess.clamp_min(0)).exp()
    # Correlated noise is stronger still below the network's band, and leaves blotches there.
    # A chrominance's has no finest scale at all, and less than its level is enough to remove it.
    is_chrominance = (torch.arange(level.shape[1], device=level.device) > 0)[:, None, None] & opponent
    level = level * (1 + BLOTCHES * (1 - 2 * is_chrominance.to(level.dtype)) * ops.ramp(log_excess, 0.1, 0.7))
    # The network does not resolve a level as faint as rounding. Flat blocks do, but take dense detail for noise.
    white = torch.maximum(white, torch.minimum(flat, level + FAINT))
    return SensorNoise(scales, opponent, level, white, F.interpolate(local, image.shape[2:], mode="bilinear"))
