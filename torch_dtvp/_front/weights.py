"""The pretrained weights of ``method="learned"``, and the range for which they were trained."""

import functools
import warnings
from pathlib import Path

from safetensors.torch import load_file
from torch import Tensor

from .checks import Inputs
from .units import Units

PATH = Path(__file__).parent.parent / "learned.safetensors"
LARGEST_KERNEL = 31
NOISE_RANGE = 0.4 / 255, 60 / 255  # relative to the range of the clean image


@functools.cache
def pretrained_state() -> dict[str, Tensor]:
    return load_file(PATH)


def warn_outside_training(method: str, inputs: Inputs, units: Units) -> None:
    if method != "learned" or inputs.fields is not None:
        return
    kernel, reasons = inputs.kernel, []
    if kernel is not None:
        support = (kernel.abs() > 1e-3 * kernel.abs().amax()).flatten(0, 1).any(0).nonzero()
        extent = int((support.amax(0) - support.amin(0)).max()) + 1
        if extent > LARGEST_KERNEL:
            reasons.append(f"the kernel is {extent} pixels across, more than {LARGEST_KERNEL}")
    # Noise widens the observed range by nearly three sigma at each end.
    ratio = (units.sigma / (units.span - 5.5 * units.sigma).clamp_min(units.sigma)).detach().flatten()
    outside = ratio[(ratio < NOISE_RANGE[0]) | (ratio > NOISE_RANGE[1])]
    if len(outside):
        reasons.append(f"sigma is {255 * outside[0]:.2g}/255 of the image's range, not within 0.5/255 to 50/255")
    if reasons:
        message = f"method='learned' is outside its trained range: {' and '.join(reasons)}. Compare with method='ml'."
        warnings.warn(message, stacklevel=2)
