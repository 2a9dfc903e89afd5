"""The pretrained weights of ``method="learned"``, and the range for which they were trained."""

import functools
import warnings
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor

from .._observation import Measurements, Observation
from .._presets import PRESETS
from .._settings import Settings
from .colour_network import ColourNetwork
from .network import MapNetwork

PATH = Path(__file__).parent.parent / "learned.safetensors"
NETWORKS = {1: MapNetwork, 2: ColourNetwork}  # by the version of the state dict, which differs in nothing else
LARGEST_KERNEL = 63
LEAST_SIGMA = 0.05 / 255  # of the image's range


@functools.cache
def pretrained_state() -> dict[str, Tensor]:
    return load_file(PATH)


def new_network(version: int, detach: bool) -> MapNetwork:
    with torch.random.fork_rng(devices=[]):  # the caller's random numbers are not ours to draw
        return NETWORKS[version](PRESETS["learned"].rounds, detach)


@functools.cache
def pretrained_network(dtype: torch.dtype, device: torch.device, detach: bool) -> MapNetwork:
    """Frozen, and shared by all calls of ``restore``."""
    state = {name.removeprefix("network."): value for name, value in pretrained_state().items() if "." in name}
    with torch.inference_mode(False):
        network = new_network(max(NETWORKS), detach)
        network.load_state_dict(state)
        return network.requires_grad_(False).to(dtype).to(device)


def beyond_training(observation: Observation | Measurements) -> str | None:
    if isinstance(observation, Measurements):  # there the network only denoises
        return None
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


def warn_outside_training(settings: Settings, observation: Observation | Measurements) -> None:
    if settings.preset.has_network and observation.maps is None and (reason := beyond_training(observation)):
        warnings.warn(
            f"method='learned' is outside its trained range: {reason}. Compare with method='ml'.", stacklevel=2
        )
