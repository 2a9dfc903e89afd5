"""Check that what a restoration removed looks like noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops
from .._noise.misfit import is_too_wide
from .._noise.whitening import LEAST_NOISE, Noise
from .._problem.observation import Observation

SAMPLE_SIDE, RINGS, FALLING, BLOCKS = 512, 32, 14, 16
PEAK, BROAD_PEAK = 10.0, 3.0  # power that noise does not reach: at one frequency, and in the mean of 5 x 5
EDGE = 4.0  # the same for the energy of 5 x 5 pixels
UNTRUSTED, LEAST_TRUST = 0.15, 0.25
NO_NOISE = 3 * LEAST_NOISE  # under the rounding of a picture to 8 bits
INVISIBLE = 0.01  # a residual, relative to the contrast
TOO_WIDE, TOO_WIDE_FOR_PRINT = 0.015, 0.08  # gains from a narrower kernel that a photograph, and print, do not give
REGULAR = 0.04  # the share of the residual's energy in peaks, from which it holds a pattern


class Pattern(NamedTuple):
    share: float  # of the residual's energy
    in_lines: bool  # it is mostly whole rows or columns


def _usual_power(power: Tensor, shape: Sequence[int]) -> Tensor:
    """At each frequency, that of its ring. The geometric mean ignores peaks, and is 0.56 of the mean for noise."""
    rows, columns = torch.fft.fftfreq(shape[0], device=power.device), torch.fft.rfftfreq(shape[1], device=power.device)
    ring = (RINGS * torch.hypot(rows[:, None], columns) / 0.6).long().clamp(1, RINGS - 1).flatten()
    logs = (power + 1e-30).log().flatten(2)
    totals = logs.new_zeros(*logs.shape[:2], RINGS).index_add(2, ring, logs)
    usual = (totals / ring.bincount(minlength=RINGS).clamp_min(1)).exp() / 0.56
    # Noise does not grow towards the finest scale, where a pattern can fill whole rings.
    usual = torch.cat([usual[..., :FALLING], usual[..., FALLING:].cummin(2).values], 2)
    # A good fit leaves almost nothing at low frequencies, where any trifle would stand out.
    return torch.maximum(usual[..., ring].view_as(power), 0.5 * usual[..., FALLING, None, None])


def _power_of_noise(power: Tensor, shape: Sequence[int]) -> Tensor:
    """With no blur, noise may also run along one direction. It then fills whole blocks of frequencies."""
    rows, columns = (max(1, min(size // 8, BLOCKS)) for size in power.shape[2:])
    blocks = F.adaptive_avg_pool2d((power + 1e-30).log(), (rows, columns))
    nearby = F.interpolate(blocks, power.shape[2:], mode="bilinear")
    return torch.maximum(_usual_power(power, shape), nearby.exp() / 0.56)


def _centre(image: Tensor) -> Tensor:
    top, left = (max(0, (length - SAMPLE_SIDE) // 2) for length in image.shape[2:])
    return image[..., top : top + SAMPLE_SIDE, left : left + SAMPLE_SIDE]


@torch.no_grad()
def find_pattern(picture: Observation, restored: Tensor, noise: Noise) -> Pattern:
    """The regular pattern in the residual of one picture, judged in its middle."""
    image, predicted, mask = _centre(picture.y), _centre(restored), picture.trust()
    kernel, inner = picture.operator.kernel, (..., slice(None), slice(None))
    if kernel is not None:
        rows, columns = (size // 2 for size in kernel.shape[2:])
        if min(image.shape[2] - 2 * rows, image.shape[3] - 2 * columns) < max(16, *kernel.shape[2:]):
            return Pattern(0.0, False)
        inner = (..., slice(rows, image.shape[2] - rows), slice(columns, image.shape[3] - columns))
        predicted = noise.mean + ops.convolve(predicted - noise.mean, kernel)
    residual = (image - predicted) / noise.scales
    residual = (residual if mask is None else residual * _centre(mask))[inner]
    power = ops.squared_magnitude(ops.to_spectrum(residual))
    usual = (_power_of_noise if kernel is None else _usual_power)(power, residual.shape[2:])
    peaks = (power - PEAK * usual).clamp_min(0)
    if kernel is not None:  # elsewhere they may be the scene's
        transfer = ops.transfer_function(kernel, (residual.shape[2], residual.shape[3]))
        peaks = peaks * ops.stopband(ops.squared_magnitude(transfer), ops.ATTENUATED)
    low_rows, low_columns = (torch.fft.fftfreq(size, device=peaks.device).abs() < 0.2 for size in residual.shape[2:])
    on_axes = torch.maximum(peaks[..., low_rows, :].sum(), peaks[..., low_columns[: peaks.shape[3]]].sum())
    return Pattern(float(peaks.sum() / (power + INVISIBLE**2).sum()), bool(on_axes > 0.8 * peaks.sum()))


def has_too_wide_a_kernel(picture: Observation) -> bool:
    """Whether the middle of a blurred picture is sharper than its kernel says."""
    kernel, image, mask = picture.operator.kernel, _centre(picture.y), picture.trust()
    if kernel is None or min(image.shape[2:]) < 2 * max(kernel.shape[2:]):
        return False
    plane = image.mean(1, keepdim=True) if kernel.shape[1] == 1 else image[:, :1]
    # Zeros in the kernel's spectrum mark its size. Without them, only the scene's falling spectrum does.
    has_zeros = bool(ops.transfer_function(kernel[0, 0], image.shape[2:]).real.min() < -0.02)
    shown = None if mask is None else _centre(mask).amin(1, keepdim=True)
    return is_too_wide(plane, kernel[0, 0], shown, TOO_WIDE if has_zeros else TOO_WIDE_FOR_PRINT)


def add_back_residual_structure(picture: Observation, denoised: Tensor, noise: Noise) -> Tensor:
    """Give back whatever was removed but is too strong for noise: edges and letters, and then regular patterns."""
    if picture.strength.has_explicit_mu_or_tau or picture.maps is not None or min(denoised.shape[2:]) < 32:
        return denoised
    mask, strength = picture.weights(), max(float(picture.strength.factor), 1)
    if (noise.levels <= NO_NOISE * strength).all():  # there is no noise
        return picture.y.clone() if mask is None else torch.where(mask > 0, picture.y, denoised)
    removed = picture.y - denoised if mask is None else (picture.y - denoised) * mask
    with torch.no_grad():
        whitened = noise.whiten(removed + noise.mean).square().mean(1, keepdim=True)
        expected = EDGE * strength * (1 if noise.local is None else noise.local.clamp_min(1))
        kept = (1 - expected / ops.box_mean(whitened, 2).clamp_min(1e-12)).clamp_min(0)
    denoised, removed = denoised + kept * removed, (1 - kept) * removed
    share = find_pattern(picture, denoised, noise).share
    if share < REGULAR / 2:
        return denoised
    spectrum, shape = ops.to_spectrum(removed / noise.scales), (removed.shape[2], removed.shape[3])
    power = ops.squared_magnitude(spectrum.detach())
    usual = _power_of_noise(power, shape)
    excess = torch.maximum(power / PEAK, ops.box_mean(power, 2) / BROAD_PEAK) / usual
    # The more of a pattern was taken for noise, the less the rest can be trusted to be noise.
    trust = max(1 - share / UNTRUSTED, LEAST_TRUST)
    return denoised + noise.scales * ops.from_spectrum(spectrum * (1 - trust / excess.square().clamp_min(1)), shape)
