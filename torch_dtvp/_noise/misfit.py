"""Measure, with the kernel in hand, what a blurred scene cannot explain.

Where the blur removes a frequency, whatever the image holds there is misfit: noise, compression, or an error of
the kernel. The periodogram is fitted with ``s^2 (1 + |K|^2 / (lambda L^alpha))`` by Whittle's likelihood, L being
the Laplacian's symbol; the scene may also have a flat part, as stars give. Misfit need not be white, so the fit
is repeated on ever smaller discs of frequencies, down to those where the blur is being undone.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import ops

PATCH, PATCHES_A_SIDE = 512, 3  # a large image is sampled
RINGS, RINGS_AN_E_FOLD, OUTERMOST = 24, 8, 0.66  # in cycles a pixel
DISCS = 7  # each two rings smaller than the last, down to 0.15 cycles a pixel
DEPTHS = 16  # bins of log |K|^2
STEEPEST_RISE = 1.7  # of the level from one disc to the next
SMALL_DISC, BEGUN = 5, 1.08  # the rise in wider discs that strong stripes can cause
WEIGHTS = 64  # candidates for lambda, three to an e-fold
STARRY = 1.0, 2.0  # skewness of the fine detail
MOST_EVIDENCE = 1500  # frequencies that count as independent, since no scene follows the model exactly
LEAST_EVIDENCE = 10, 40
SHARES = 0.05, 0.13  # a disc begins to count, and counts in full, where misfit makes up so much of it
STOPPED_SHARES = 0.03, 0.15  # of a disc. With less, nothing in it can tell misfit from a scene's own detail
MILD = 0.15, 0.25  # the same of all frequencies: a milder blur amplifies too little to do harm
NARROWER = 0.8  # the size of the kernel that a given one is tried against
LEAST_ODDS = 10.0  # the logarithm of the likelihood ratio that favours it
LAST_SHARES = 0.2, 0.3


class _Bins(NamedTuple):
    """Means over frequencies of like radius and like attenuation, each (B, C, RINGS, DEPTHS)."""

    sizes: Tensor
    periodogram: Tensor
    power: Tensor
    laplacian: Tensor


def _patch_side(kernel: Tensor) -> int:
    return max(PATCH, 4 * max(kernel.shape[-2:]))


def _patches(image: Tensor, side: int) -> Tensor:
    """(B, C, H, W) to (B, C, patches, h, w)."""
    return ops.patches(image, side, PATCHES_A_SIDE).flatten(2, 3)


def _away_from_holes(mask: Tensor) -> Tensor:
    """Falls smoothly to zero towards missing areas. A lone missing pixel has been filled well enough."""

    def smoothed(values: Tensor, width: float) -> Tensor:
        shape = values.shape[-2], values.shape[-1]
        gaussian = (-(width**2) / 2 * ops.laplacian_symbol(shape, values)).exp()
        return ops.from_spectrum(ops.to_spectrum(values) * gaussian, shape)

    near_hole = ops.ramp(smoothed(1 - mask, 1.5), 0.1, 0.2)
    return smoothed(1 - ops.ramp(smoothed(near_hole, 4), 0, 0.15), 2).clamp_min(0).square()


def tapered_periodogram(image: Tensor, side: int, mask: Tensor | None, periodic: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The periodogram of patches, the window's autocorrelation, and how many whole patches the window is worth."""
    patches = _patches(image, side)
    shape = patches.shape[3], patches.shape[4]
    window = ops.taper(patches, 2)
    window = (torch.ones_like(window) if periodic and shape == image.shape[2:] else window)[None, None, None]
    if mask is not None:
        window = window * _away_from_holes(_patches(mask, side))
    area = window.square().mean((2, 3, 4))[..., None, None] + 1e-8
    mean = (patches * window).sum((3, 4), keepdim=True) / (window.sum((3, 4), keepdim=True) + 1e-8)
    periodogram = ops.squared_magnitude(ops.to_spectrum((patches - mean) * window)).mean(2) / area

    overlap = torch.fft.irfft2(ops.squared_magnitude(ops.to_spectrum(window)).mean(2), shape) / area
    return periodogram, overlap, area * patches.shape[2]


def smeared_power(kernel: Tensor, overlap: Tensor) -> Tensor:
    """``|K|^2`` as a periodogram shows it, whose window has the autocorrelation ``overlap``."""
    return ops.smeared(ops.squared_magnitude(ops.transfer_function(kernel, overlap.shape[2:])), overlap, 2) + 1e-9


def _binned(periodogram: Tensor, power: Tensor, width: int) -> _Bins:
    shape = periodogram.shape[2], width
    rows, columns = (torch.arange(count, dtype=power.dtype, device=power.device) for count in periodogram.shape[2:])
    squares = (torch.minimum(rows, shape[0] - rows)[:, None] / shape[0]).square() + (columns / width).square()
    ring = -RINGS_AN_E_FOLD * (squares.sqrt() / OUTERMOST + 1e-6).log()
    depth = (-power.detach().log()).nan_to_num().clamp(0, DEPTHS - 1).long()
    index = (ring.clamp(0, RINGS).long() * DEPTHS + depth).flatten(2)

    def total(values: Tensor) -> Tensor:
        values, where = torch.broadcast_tensors(values.flatten(-2), index)
        sums = values.new_zeros(*values.shape[:2], (RINGS + 1) * DEPTHS).scatter_add(2, where, values)
        return sums.unflatten(2, (RINGS + 1, DEPTHS))[:, :, :RINGS]

    count = total(torch.ones_like(power))
    parts = periodogram, power, ops.laplacian_symbol(shape, power)
    return _Bins(count, *(total(part) / count.clamp_min(1) + (count == 0) for part in parts))


def _fit_discs(bins: _Bins, area: Tensor, starry: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each disc's s, the share of it that s explains, and its number of frequencies: (B, C, DISCS)."""

    def steps(count: int) -> Tensor:
        return torch.arange(count, dtype=area.dtype, device=area.device)

    def over_discs(values: Tensor) -> Tensor:
        return (values * bins.sizes[:, :, None]).sum(-1) @ within

    within = (steps(RINGS)[:, None] >= 2 * steps(DISCS)).to(area.dtype)
    laplacian = bins.laplacian[:, :, None]
    photographs = laplacian ** -(1 + steps(4) / 3)[:, None, None]
    star_fields = (laplacian**-1.5 / 8 ** (1 + steps(2))[:, None, None]) + 1
    scene = bins.power[:, :, None] * torch.cat([photographs, star_fields], 2)
    signal = (scene[:, :, :, None] * (16 - steps(WEIGHTS) / 3).exp()[:, None, None]).flatten(2, 3)
    share, count = (1 + signal).reciprocal(), (bins.sizes.sum(-1) @ within)[:, :, None].clamp_min(1)
    log_variance = (over_discs(share * bins.periodogram[:, :, None]) / count + 1e-14).log()
    cost = log_variance + over_discs(signal.log1p()) / count
    # The mean over all candidates, not the best one: it is smooth, and small where the data cannot tell.
    evidence = (count * area / 2).clamp_max(MOST_EVIDENCE)
    scores, plain = -evidence * cost, 4 * WEIGHTS
    without_stars = F.pad(scores[:, :, :plain].softmax(2), (0, 0, 0, scores.shape[2] - plain))
    odds = torch.lerp(without_stars, scores.softmax(2), starry)
    return (odds * log_variance / 2).sum(2).exp(), (odds * over_discs(share) / count).sum(2), evidence[:, :, 0]


def _starriness(image: Tensor) -> Tensor:
    """One for bright points on a dark ground, zero for a photograph, whose detail is as often dark as bright."""
    sample = _patches(image, PATCH)
    cells = F.avg_pool2d(sample.flatten(0, 1), 2, ceil_mode=True)
    detail = cells - ops.box_mean(cells, 3)
    second, third = (ops.weighted_mean(detail**order, None) for order in (2, 3))
    return ops.ramp(third / (second + 1e-8) ** 1.5, *STARRY).view(*image.shape[:2], 1, 1)


def _worst_credible(levels: Tensor, shares: Tensor, confidences: Tensor, starry: Tensor) -> Tensor:
    """The largest level of all discs. A small disc easily takes the scene for misfit."""
    first, *others = levels.unbind(-1)
    (sure, *confidence_of), before = confidences.unbind(-1), first
    harmful = first * sure
    for disc, (level, confidence) in enumerate(zip(others, confidence_of, strict=True), 1):
        rise: Tensor | float = STEEPEST_RISE
        if disc >= SMALL_DISC:  # it may only carry on a rise that wider ones have begun
            rise = (before / (BEGUN * first)).square().clamp(1.0, STEEPEST_RISE)
            confidence = confidence * (1 - starry[..., 0, 0])  # a galaxy's nucleus is as white as misfit is
        if disc == DISCS - 1:
            confidence = confidence * ops.ramp(shares[..., disc], *LAST_SHARES)
        level = torch.minimum(level, before * rise)
        harmful = harmful.addcmul(confidence, (level - harmful).relu())
        before = torch.maximum(level, harmful)
    return harmful


class Misfit(NamedTuple):
    """Levels of white noise, each (B, C, 1, 1), and zero where the data prove nothing."""

    overall: Tensor  # fitted to all frequencies
    harmful: Tensor  # the largest of any disc
    possible: Tensor  # the same, with the discs that the blur passes


def misfit_sample(image: Tensor, kernel: Tensor) -> Tensor:
    """As much of a (B, C, H, W) image as ``measure_misfit`` reads."""
    return ops.sample(image, _patch_side(kernel), PATCHES_A_SIDE)


def measure_misfit(image: Tensor, kernel: Tensor, mask: Tensor | None, periodic: bool) -> Misfit:
    """For a (B, C, H, W) image of about unit contrast whose missing pixels are filled."""
    periodogram, overlap, area = tapered_periodogram(image, _patch_side(kernel), mask, periodic)
    bins = _binned(periodogram, smeared_power(kernel, overlap), overlap.shape[-1])
    starry = _starriness(image)
    levels, shares, evidence = _fit_discs(bins, area, starry)
    # Sums over each ring and all those inside it.
    stopped, count = (
        each.sum(3).flip(2).cumsum(2).flip(2)[..., : 2 * DISCS : 2]
        for each in (bins.sizes * ops.stopband(bins.power, ops.ATTENUATED), bins.sizes)
    )
    confidences = ops.ramp(shares, *SHARES) * ops.ramp(evidence, *LEAST_EVIDENCE)
    stopped = stopped / count.clamp_min(1)
    proof = confidences * ops.ramp(stopped, *STOPPED_SHARES) * ops.ramp(stopped[..., :1], *MILD)
    harmful, possible = _worst_credible(levels, shares, torch.stack([proof, confidences]), starry)
    return Misfit(*(part[..., None, None] for part in (levels[..., 0] * proof[..., 0], harmful, possible)))


def _narrowed(kernel: Tensor) -> Tensor:
    """The kernel shrunk about its centre. Each pixel gets the light that then falls into it."""

    def shares(size: int) -> Tensor:
        low = torch.arange(size, dtype=kernel.dtype, device=kernel.device) - size // 2 - 0.5
        overlap = torch.minimum(low[:, None] + 1, NARROWER * (low + 1)) - torch.maximum(low[:, None], NARROWER * low)
        return overlap.clamp_min(0) / NARROWER

    return shares(kernel.shape[-2]) @ kernel @ shares(kernel.shape[-1]).T


def _least_costs(periodogram: Tensor, overlap: Tensor, kernel: Tensor) -> Tensor:
    """Whittle's cost for each frequency, for the best scene: first under white noise, then under correlated kinds."""
    bins = _binned(periodogram, smeared_power(kernel, overlap), overlap.shape[-1])
    sizes, found, power, laplacian = (each[bins.sizes > 0] for each in bins)
    scenes = power * laplacian ** -sizes.new_tensor([0, 0.5, 1, 1.25, 1.5, 1.75, 2])[:, None]
    scenes = (scenes[:, None] * (16 - torch.arange(WEIGHTS).to(sizes) / 3).exp()[:, None]).flatten(0, 1)
    noises = [(-width * laplacian).exp() + 0.003 for width in (0, 0.1, 0.2, 0.3, 0.45, 0.65, 1)] + [laplacian**-0.5]
    expected, shares = torch.stack(noises)[:, None] + scenes, sizes / sizes.sum()
    return ((found / expected @ shares).log() + expected.log() @ shares).amin(1)


def is_too_wide(planes: Tensor, kernel: Tensor, mask: Tensor | None, least_gain: float) -> bool:
    """Whether a narrower kernel explains the spectrum of (N, 1, H, W) planes better than the (h, w) one can.

    It must do so with white noise, against the given one with any, since correlated noise passes for a sharper scene.
    ``least_gain``, in the log-likelihood of each frequency, allows for a scene that follows no power law.
    """
    planes = planes - ops.weighted_mean(planes, mask)
    planes = planes if mask is None else ops.shepard_fill(planes, mask)
    periodogram, overlap, area = tapered_periodogram(planes / (planes.std() + 1e-12), max(planes.shape), mask, False)
    periodogram, overlap = ((each * area).sum(0, keepdim=True) / area.sum() for each in (periodogram, overlap))
    given, narrower = (_least_costs(periodogram, overlap, each[None, None]) for each in (kernel, _narrowed(kernel)))
    gain = float(given.min() - narrower[0])
    return gain > max(least_gain, LEAST_ODDS * 4 / (float(area.expand(len(planes), 1, 1, 1).sum()) * planes[0].numel()))
