"""Find an offset of all the measurements, or a shift along one axis, in what no image can explain of them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._noise.stripes import named
from .residual import Residual, long_axes

AGREEMENT = 0.25  # the share of the residual that has a shift's sign, less that which has not. With less none is fitted
MATCHED = 0.6  # the cosine between the unexplained residual and what an error of calibration would leave
REFITS = 3  # a shift is linear only while it is small


def _shifted(values: Tensor, shift: float, axis: int) -> Tensor:
    """By any fraction, in the Fourier domain, where white noise stays white. The ends are mirrored."""
    length = values.shape[axis]
    spectrum = torch.fft.rfft(torch.cat([values, values.flip(axis)], axis).movedim(axis, -1))
    phases = torch.arange(length + 1, dtype=values.dtype, device=values.device) * (torch.pi * shift / length)
    return torch.fft.irfft(spectrum * (1j * phases).exp())[..., :length].movedim(-1, axis)


@torch.no_grad()
def calibrated(residual: Residual, unexplained: Tensor, scales: Sequence[float]) -> tuple[Tensor, dict[int, str]]:
    """What to add to the measurements; and for each item where one such error explains most of the rest, a note."""
    y = residual.predicted + residual.shown * residual.values
    axes, patterns = long_axes(y[0]), [residual.unexplained(torch.ones_like(y))]
    for axis in axes:
        slope = torch.gradient(residual.predicted, dim=axis + 1)[0]
        products = (slope * unexplained).flatten(1)
        is_likely = (products.sum(1).abs() > AGREEMENT * products.abs().sum(1)).any()
        patterns.append(residual.unexplained(slope) if is_likely else 0 * slope)
    traces = torch.stack(patterns).flatten(2)

    def sizes_in(values: Tensor) -> Tensor:
        return (traces * values.flatten(1)).sum(2) / (traces.square().sum(2) + 1e-30)

    sizes = sizes_in(unexplained)
    cosines, best = (sizes.abs() * traces.norm(dim=2) / (unexplained.flatten(1).norm(dim=1) + 1e-30)).max(0)
    chosen = {item: int(best[item]) for item in (cosines > MATCHED).nonzero()[:, 0].tolist()}

    def change() -> Tensor:
        result = torch.zeros_like(y)
        for item, index in chosen.items():
            size = float(sizes[index, item])
            result[item] = _shifted(y[item], -size, axes[index - 1]) - y[item] if index else -size
        return result

    def in_words(item: int, index: int) -> str:
        size = float(sizes[index, item])
        if index:
            return f"corrected a shift of {-size:.2f} along {named((axes[index - 1],), y.dim() - 1)}"
        return f"corrected an offset of {size * scales[item]:.3g} in all measurements"

    for _ in range(REFITS if chosen else 0):
        sizes = sizes + sizes_in(residual.unexplained(residual.unexplained(residual.values + change())))
    return change(), {item: in_words(item, index) for item, index in chosen.items()}
