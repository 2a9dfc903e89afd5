"""How well a kernel explains a picture's power spectrum, by Whittle's likelihood."""

import math

import torch
from torch import Tensor

from .._common import ops
from .._common.ops import running_max
from .._noise.misfit import smeared_power, tapered_periodogram
from . import whittle
from .canvas import Plane

LOWEST, LOWEST_FLEXIBLE = 0.025, 0.012  # frequencies that are used, in cycles a pixel
MOST_FREQUENCIES = 30_000
SCORING_STEPS = 12
ROUGH_ZEROS = 0.01  # a level of noise
SLOPE, SLOPE_PULL = 2.5, 0.015  # of a photograph's spectrum; with it left free, a steep scene would pass for a blur
PEAKS = 6  # of the cepstrum, that are tried as the ends of a streak


class Spectrum:
    """The scene's spectrum is a power law that depends on direction, fitted anew for each kernel.

    A ``flexible`` one may also bend, so that only a kernel's zeros count, and not how soft it is.
    """

    def __init__(self, plane: Plane, flexible: bool) -> None:
        mask = None if plane.mask.all() else plane.mask[None, None]
        periodogram, self.overlap, _ = tapered_periodogram(
            plane.values[None, None], max(plane.values.shape), mask, False
        )
        self.periodogram, (height, width) = periodogram[0, 0] + 1e-12, plane.values.shape
        rows = torch.fft.fftfreq(height, device=periodogram.device)[:, None]
        columns = torch.fft.rfftfreq(width, device=periodogram.device)
        radius, angle = torch.hypot(rows, columns).flatten(), torch.atan2(rows, columns).flatten()
        # The low frequencies are few and tell most, so only the others are thinned out.
        stride = max(1, len(radius) // MOST_FREQUENCIES) | 1
        sampled = (radius < 0.12) | (torch.arange(len(radius), device=radius.device) % stride == 0)
        self.used = (sampled & (radius > (LOWEST_FLEXIBLE if flexible else LOWEST))).nonzero()[:, 0]
        radius, angle = radius[self.used], angle[self.used]
        harmonics = whittle.harmonics(angle, 2)
        fall = -(radius / 0.1).log()
        bends = (fall.square() / 2, 4 * radius, fall * harmonics[0], fall * harmonics[1]) if flexible else ()
        self.basis = torch.stack([torch.ones_like(radius), fall, *harmonics, *bends], 1)
        self.flexible, self.noise = flexible, max(plane.sigma, 1e-3) ** 2
        if flexible:  # an estimated kernel's zeros are only roughly in place, so their depth must not count
            self.periodogram, self.noise = self.periodogram + ROUGH_ZEROS**2, self.noise + ROUGH_ZEROS**2

    def cost(self, kernel: Tensor) -> float:
        """Fisher scoring fits the logarithms of the scene's spectrum and of the noise."""
        data = self.periodogram.flatten()[self.used]
        power = smeared_power(kernel.to(data)[None, None], self.overlap).flatten()[self.used] + 1e-6
        values = data.new_tensor([math.log(0.01), 2.3, *[0] * (self.basis.shape[1] - 2), math.log(self.noise)])
        ridge = torch.eye(len(values), device=data.device)
        pull = ridge[1] * (0 if self.flexible else SLOPE_PULL * len(data))
        for _ in range(SCORING_STEPS):
            signal, noise = power * (self.basis @ values[:-1]).exp(), values[-1].exp()
            total = signal + noise
            slopes = torch.cat([self.basis * (signal / total)[:, None], (noise / total)[:, None]], 1)
            step = torch.linalg.solve(
                slopes.T @ slopes + ridge + pull.diag(), slopes.T @ whittle.score(data, total) - pull * (values - SLOPE)
            )
            values = values + step / step.abs().max().clamp_min(1)
        return float(whittle.cost(data, total).mean().nan_to_num(math.inf))

    def streaks(self, longest: float) -> list[tuple[float, ...]]:
        """A streak's zeros are evenly spaced, which puts a trough in the cepstrum at its length and angle."""
        shape, reach = self.overlap.shape[-2:], int(longest)
        cepstrum = torch.fft.irfft2((self.periodogram + self.noise).log(), shape)
        depth = -ops.pad(cepstrum, reach, periodic=True)[: 2 * reach + 1, : 2 * reach + 1]
        depth[reach - 2 : reach + 3, reach - 2 : reach + 3] = 0
        depth = (depth * (depth == running_max(depth, 1)))[: reach + 1]
        ends = [divmod(int(index), 2 * reach + 1) for index in depth.flatten().topk(PEAKS).indices]
        return [(math.hypot(reach - y, x - reach), math.degrees(math.atan2(reach - y, x - reach))) for y, x in ends]
