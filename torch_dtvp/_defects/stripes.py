"""A camera's rows, columns and fixed pattern, and a light sheet's shadows, in one channel of a picture or a stack.

The sums along the stripes are a blurred image too. So what they hold where the blur passes nothing is no scene.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._common import ops
from .._noise.stripes import Axes, directions, fit_stripes

BANDS = 12  # of frequencies, from those that the blur weakens most to those that it passes best
OVER_NOISE, OVER_SCENE = 3.0, 0.002  # the least energy of stripes in a band, over the noise's and over that of the sums
# The scene that would explain a band, over the one that the best bands show; by the sums' number of axes. With one
# there are few frequencies, and a periodic scene can fill a band.
TOO_SHARP = {1: 1000.0, 2: 10.0}
REMOVED = 0.15  # the |K|^2 at which half of the stripes are taken out
LEAKAGE = 2  # frequencies, over which a taper spreads the scene
MARGIN, ROUNDS = 8, 3


def _passed(kernel: Tensor, axes: Axes, shape: torch.Size) -> Tensor:
    """The most of ``|K|^2`` at each frequency across the lines, since the image cuts them short."""
    sizes = [
        own if axis in axes else max(own, length)
        for axis, (own, length) in enumerate(zip(kernel.shape, shape, strict=True))
    ]
    return torch.fft.fftn(kernel, sizes).abs().square().amax(axes, keepdim=True)


def _are_striped(residual: Tensor, rim: Tensor, values: Tensor, variance: Tensor, kernel: Tensor, axes: Axes) -> bool:
    """``rim`` marks the values beside a gap, which cuts the scene off sharply and so leaks into every frequency."""
    sums, noise = residual.sum(axes, keepdim=True), variance.sum(axes).mean()
    power = _passed(kernel, axes, sums.shape)
    window = ops.taper(sums.squeeze(axes), sums.dim() - len(axes)).view_as(sums)
    for axis in [*range(sums.dim())] * LEAKAGE:
        power = torch.maximum(power, torch.maximum(power.roll(1, axis), power.roll(-1, axis)))
    energy, leaked = (
        torch.fft.fftn(each * window, power.shape).abs().square() / window.square().sum()
        for each in (sums, (residual * rim).sum(axes, keepdim=True))
    )
    order = power.flatten().argsort()
    count = min(BANDS, len(order) // 4)
    bands = torch.stack([power, energy, leaked]).flatten(1)[:, order].tensor_split(count, 1)
    power, energy, leaked = torch.stack([band.mean(1) for band in bands], 1)
    scene = (energy / power)[count * 3 // 4 :].max()
    is_clear = energy > OVER_NOISE * (noise + leaked) + OVER_SCENE * values.sum(axes).var()
    return bool((is_clear & (energy > TOO_SHARP[sums.dim() - len(axes)] * scene * power)).any())


def _beyond_the_blur(sizes: Tensor, precision: Tensor, kernel: Tensor, axes: Axes) -> Tensor:
    """The part of the stripes that the scene has hardly caused. The rest is not amplified, and so does little harm."""
    scale, dims = (precision + 0.1 * precision.mean()).sqrt(), sizes.dim() - len(axes)
    padded = ops.pad((sizes * precision / scale).squeeze(axes), MARGIN, False, dims)
    power = _passed(kernel, axes, torch.Size([length + 2 * MARGIN for length in sizes.shape])).squeeze(axes)
    filtered = torch.fft.ifftn(torch.fft.fftn(padded, power.shape) * ops.stopband(power, REMOVED)).real
    return filtered[tuple(slice(MARGIN, length - MARGIN) for length in padded.shape)].reshape(sizes.shape) / scale


def find_stripes(
    image: Tensor, shown: Tensor, kernel: Tensor, variance_at: Callable[[Tensor], Tensor], black: float
) -> tuple[Tensor | None, list[str]]:
    """What they add to an image that has only axes of space, and which they are. Gains act on the light above black."""
    share, added, found = ops.nearby_mean(shown[None, None].to(image.dtype)).clamp_min(1e-3)[0, 0], None, []

    def smooth_and_residual() -> tuple[Tensor, Tensor]:
        values = shown * (image if added is None else image - added)
        smooth = ops.nearby_mean(values[None, None])[0, 0] / share
        return smooth, values - shown * smooth

    (smooth, residual), mean = smooth_and_residual(), (image * shown).sum() / shown.count_nonzero()
    variance, centred = variance_at(smooth) * shown, (image - mean) * shown
    for axes in directions(image.shape):
        # Whole planes flicker instead.
        if axes == (1, 2) or not _are_striped(residual, share < 0.999, centred, variance, kernel, axes):
            continue
        weights = shown * (variance + ~shown + 1e-30).rsqrt()
        for _ in range(ROUNDS):
            stripes = fit_stripes(residual, smooth - black, weights, axes)
            pattern = stripes.pattern(smooth - black)
            precision = (weights * pattern).square().sum(axes, keepdim=True)
            change = pattern * _beyond_the_blur(stripes.sizes, precision, kernel, axes)
            added = change if added is None else added + change
            smooth, residual = smooth_and_residual()
        found.append(f"corrected {stripes.in_words(image.dim())}")
    return added, found
