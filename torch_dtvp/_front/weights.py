"""The pretrained weights of ``method="learned"``, and the range for which they were trained."""

import functools
import warnings
from pathlib import Path

from safetensors.torch import load_file
from torch import Tensor

from .._solver.observation import Observation
from .._solver.settings import Settings

PATH = Path(__file__).parent.parent / "learned.safetensors"
LARGEST_KERNEL = 63
LEAST_SIGMA = 0.05 / 255  # of the image's range


@functools.cache
def pretrained_state() -> dict[str, Tensor]:
    return load_file(PATH)


def beyond_training(observation: Observation) -> str | None:
    kernel = observation.kernel
    if kernel is not None and max(kernel.shape[2:]) > LARGEST_KERNEL:
        support = (kernel.abs() > 1e-3 * kernel.abs().amax()).flatten(0, 1).any(0).nonzero()
        extent = int((support.amax(0) - support.amin(0)).max()) + 1
        if extent > LARGEST_KERNEL:
            return f"the kernel is {extent} pixels across, more than {LARGEST_KERNEL}"
    span = observation.image.amax((1, 2, 3), keepdim=True) - observation.image.amin((1, 2, 3), keepdim=True)
    if observation.sigma is not None and (observation.sigma < LEAST_SIGMA * span).any():
        return f"sigma is under {255 * LEAST_SIGMA:g}/255 of the image's range"
    return None


def warn_outside_training(settings: Settings, observation: Observation) -> None:
    if settings.preset.has_network and observation.maps is None and (reason := beyond_training(observation)):
        warnings.warn(
            f"method='learned' is outside its trained range: {reason}. Compare with method='ml'.", stacklevel=2
        )
