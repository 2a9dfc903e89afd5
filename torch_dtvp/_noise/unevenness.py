"""How the noise's variance changes over a picture: with brightness, as a sensor's does, and from place to place."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensor_ops import box_mean, ramp
from .flat_blocks import BLOCK, Blocks, cut_blocks, flatness, mean_over_blocks, quietest, white_variance
from .misfit import Misfit

NOISY = 0.15, 0.35  # the share of the spectrum that noise must fill under a blur, to be mapped
KNOTS = 9  # of the curve against brightness
CELLS = 10  # the variation with place is smooth over about this fraction of the longer side
FLAT = 1.15  # the most that the lower band of a flat block exceeds the noise by
PRIOR_BLOCKS = 0.5  # so many flat blocks must agree to outvote the assumption that noise is even
TOLERANCE = 0.12  # differences in log variance up to this are taken for texture
GAUSSIAN = 0.57, 0.63  # evenness at which a band begins to be and surely is noise
WIDEST = 4.0  # in log variance, each way
LARGE = 200_000  # pixels, from which the map is made at half the size
UNEVEN = 0.15, 0.35  # mean distance from even, in log variance


def _shrunk(log_ratio: Tensor) -> Tensor:
    return F.softshrink(log_ratio, TOLERANCE).clamp(-WIDEST, WIDEST)


def _knot_positions(brightness: Tensor, among: Tensor) -> Tensor:
    """Knots lie closer in the dark, where photon noise changes fastest."""
    darkest, brightest = among.amin((2, 3), keepdim=True), among.amax((2, 3), keepdim=True)
    share = ((brightness - darkest) / (brightest - darkest + 1e-6)).clamp(0, 1)
    return (KNOTS - 1) * ((share + 0.04).sqrt() - 0.2) / (1.04**0.5 - 0.2)


def _on_curve(curve: Tensor, position: Tensor) -> Tensor:
    left = position.detach().floor().nan_to_num().clamp(0, KNOTS - 2)
    ends = (curve.gather(1, (left.long() + step).flatten(1)).view(position.shape) for step in (0, 1))
    return torch.lerp(next(ends), next(ends), position - left)


def _brightness_curve(energy: Tensor, weights: Tensor, position: Tensor, prior: float) -> Tensor:
    """Log variance at each knot, (B, KNOTS). A knot with few flat blocks leans on its neighbours."""
    knots = torch.arange(KNOTS, dtype=energy.dtype, device=energy.device)
    shares = (1 - (position - knots[:, None, None]).abs()).clamp_min(0) * weights
    total, count = (shares * energy).sum((2, 3)), shares.sum((2, 3))
    nearness = (-1.5 * (knots[:, None] - knots).abs()).exp()
    nearby = (total @ nearness + 1e-3 * prior) / (count @ nearness + 1e-3 * prior)
    return _shrunk(((total + prior * nearby) / (count + prior)).log())


def _by_place(energy: Tensor, weights: Tensor, stride: int, prior: float) -> Tensor:
    """Log variance around each block."""

    def smoothing(length: int) -> Tensor:
        index = torch.arange(length, dtype=energy.dtype, device=energy.device)
        return (-((index[:, None] - index) / width).square().clamp_max(60)).exp()

    width = max(max(energy.shape[2:]) / CELLS, 3 * BLOCK / stride)
    rows, columns = smoothing(energy.shape[2]), smoothing(energy.shape[3])
    logs = energy.log() - mean_over_blocks(energy.log(), weights)
    return _shrunk((rows @ (weights * logs) @ columns) / (rows @ weights @ columns + prior))


def uneven_variance(image: Tensor, blocks: Blocks, misfit: Misfit | None) -> tuple[Tensor, Tensor]:
    """Each channel's mean variance at the finest scale, and the factor on it at each pixel, which they share."""
    leeway: Tensor | float = 0.0
    confidence = ramp(blocks.trust.mean((1, 2, 3), keepdim=True), 0.1, 0.3)  # little, where most pixels were filled in
    if misfit is not None:  # the more the blur removes, the less texture can pass for noise
        leeway = 0.04 / (misfit.passed.mean(1, keepdim=True) + 0.02)
        confidence = confidence * ramp(misfit.share.amax(1, keepdim=True), *NOISY)
    channels = blocks
    typical = quietest(blocks.pooled(blocks.high), blocks.trust)
    blocks = blocks.over(typical + 1e-2 * typical.amax(1, keepdim=True))
    low, high, trust = (part.mean(1, keepdim=True) for part in (blocks.low, blocks.high, blocks.trust))
    evenness = (blocks.evenness * blocks.high).mean(1, keepdim=True) / high
    blocks = Blocks(low, high, evenness, trust, blocks.stride)

    # Whatever its level, a flat block has the noise's own balance of the two bands.
    nearby = blocks.pooled(high)
    balance = quietest(blocks.pooled(low) / nearby, trust).clamp_min(1)
    # Correlated noise shows only in the lower band; the finest scale then holds mostly rounding.
    correlated = (balance / 2 - 1).clamp(0, 1)
    energy = torch.lerp(high, low / balance, correlated)
    imbalance = low / (balance * nearby)
    flat = flatness(imbalance / (FLAT + leeway + 0.3 * correlated)) * flatness(0.5 / imbalance)
    flat = flat * ramp(blocks.pooled(evenness * high) / nearby + 0.08 * correlated, *GAUSSIAN) + 1e-4
    weights = trust * flat * blocks.pooled(flat).square()  # a lone flat block is an accident of texture
    energy = energy / mean_over_blocks(energy, weights)

    grey = image.mean(1, keepdim=True)
    brightness = cut_blocks(grey).mean((4, 5))
    position, prior = _knot_positions(brightness, brightness), PRIOR_BLOCKS * max(1, BLOCK / blocks.stride) ** 2
    # Place and brightness can stand in for each other, so each is fitted to what the other leaves.
    curve = _brightness_curve(energy, weights, position, prior)
    by_place = _by_place(energy / _on_curve(curve, position).exp(), weights, blocks.stride, prior)
    energy = energy / mean_over_blocks(energy / by_place.exp(), weights)
    curve = _brightness_curve(energy / by_place.exp(), weights, position, prior)
    by_brightness = confidence * _on_curve(curve, position)
    by_place = confidence * _by_place(energy / by_brightness.exp(), weights, blocks.stride, prior)

    is_large = grey[0].numel() > LARGE
    smooth = box_mean(F.avg_pool2d(grey, 2, ceil_mode=True), 1) if is_large else box_mean(grey, 3)
    at_pixels = confidence * _on_curve(curve, _knot_positions(smooth, brightness))
    at_pixels = (at_pixels + F.interpolate(by_place, smooth.shape[2:], mode="bilinear")).exp()
    at_blocks = (by_brightness + by_place).exp()
    mean = mean_over_blocks(at_blocks, trust)
    # The quietest blocks give the best level of even noise, but of uneven noise they show only where the fit errs.
    channels = channels.over(at_blocks / mean)
    uneven = ramp(mean_over_blocks((at_blocks / mean).log().abs(), trust), *UNEVEN)
    variance = torch.lerp(white_variance(channels), mean_over_blocks(channels.high, weights), uneven)
    return variance, F.interpolate(at_pixels / mean, image.shape[2:], mode="bilinear")
