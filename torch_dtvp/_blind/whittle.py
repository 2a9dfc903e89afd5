"""Whittle's likelihood of a periodogram, for a spectrum whose logarithm depends on direction as a Fourier series."""

from torch import Tensor


def harmonics(angle: Tensor, count: int) -> list[Tensor]:
    """The cosines and sines of the first even multiples of each frequency's direction."""
    return [part for order in range(1, count + 1) for part in ((2 * order * angle).cos(), (2 * order * angle).sin())]


def cost(periodogram: Tensor, spectrum: Tensor, freedom: int | None = None) -> Tensor:
    """The negative log-likelihood at each frequency. With degrees of ``freedom`` it has a heavy tail."""
    ratio = periodogram / spectrum
    return spectrum.log() + (ratio if freedom is None else (freedom + 1) * (ratio / freedom).log1p())


def score(periodogram: Tensor, spectrum: Tensor, freedom: int | None = None) -> Tensor:
    """The derivative of the log-likelihood for the logarithm of the spectrum."""
    ratio = periodogram / spectrum
    return (ratio if freedom is None else (freedom + 1) * ratio / (freedom + ratio)) - 1
