"""The pretrained weights of ``method="learned"``, and the range for which they were trained."""

import functools
import warnings
from pathlib import Path

from safetensors.torch import load_file
from torch import Tensor

from .._ground.regions import running_max
from .._solver.noise.account import Noise
from .._solver.observation import Observation

PATH = Path(__file__).parent.parent / "learned.safetensors"
LARGEST_KERNEL = 31
SCATTERED = 0.15  # the share of the pixels that have a missing neighbour
NOISE_RANGE = 0.15 / 255, 60 / 255  # relative to the range of the clean image


@functools.cache
def pretrained_state() -> dict[str, Tensor]:
    return load_file(PATH)


def warn_outside_training(method: str, observation: Observation, noise: Noise) -> None:
    if method != "learned" or observation.maps is not None:
        return
    kernel, reasons = observation.kernel, []
    if kernel is not None:
        support = (kernel.abs() > 1e-3 * kernel.abs().amax()).flatten(0, 1).any(0).nonzero()
        extent = int((support.amax(0) - support.amin(0)).max()) + 1
        if extent > LARGEST_KERNEL:
            reasons.append(f"the kernel is {extent} pixels across, more than {LARGEST_KERNEL}")
    if kernel is None and observation.seen is not None:
        scattered = float((running_max(~observation.seen, 1) & observation.seen).float().mean())
        if scattered > SCATTERED:
            reasons.append("missing pixels are scattered over an image with no blur")
    # Noise widens the observed range by nearly three sigma at each end.
    ratio = (noise.sigma / (noise.span - 5.5 * noise.sigma).clamp_min(noise.sigma)).detach().flatten()
    outside = ratio[(ratio < NOISE_RANGE[0]) | (ratio > NOISE_RANGE[1])]
    if len(outside):
        reasons.append(f"sigma is {255 * outside[0]:.2g}/255 of the image's range, not within 0.2/255 to 50/255")
    if reasons:
        message = f"method='learned' is outside its trained range: {' and '.join(reasons)}. Compare with method='ml'."
        warnings.warn(message, stacklevel=2)
