"""The pretrained weights of ``method="learned"``, and the range for which they were trained."""

import functools
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor

from .network import CompactNetwork

PATH = Path(__file__).parent / "learned.safetensors"
LARGEST_KERNEL = 63
LEAST_SIGMA = 0.05 / 255  # of the image's range


@functools.cache
def pretrained_state() -> dict[str, Tensor]:
    with torch.device("cpu"):
        return load_file(PATH)


def new_network(kind: type[CompactNetwork], detach: bool) -> CompactNetwork:
    with torch.random.fork_rng(devices=[]):  # the caller's random numbers are not ours to draw
        return kind(detach)


@functools.cache
def pretrained_network(dtype: torch.dtype, device: torch.device, detach: bool) -> CompactNetwork:
    """The shipped network, frozen, and shared by all calls of ``restore``."""
    state = {name.removeprefix("network."): value for name, value in pretrained_state().items() if "." in name}
    with torch.inference_mode(False):
        network = new_network(CompactNetwork, detach)
        network.load_state_dict(state)
        return network.requires_grad_(False).to(dtype).to(device)


def beyond_training(image: Tensor, kernel: Tensor | None, sigma: Tensor | None) -> str | None:
    """How a batch of pictures lies outside the range for which the network was trained, if it does."""
    if kernel is not None and max(kernel.shape[2:]) > LARGEST_KERNEL:
        support = (kernel.abs() > 1e-3 * kernel.abs().amax()).flatten(0, 1).any(0).nonzero()
        extent = int((support.amax(0) - support.amin(0)).max()) + 1
        if extent > LARGEST_KERNEL:
            return f"the kernel is {extent} pixels across, more than {LARGEST_KERNEL}"
    span = image.amax((1, 2, 3), keepdim=True) - image.amin((1, 2, 3), keepdim=True)
    if sigma is not None and (sigma < LEAST_SIGMA * span).any():
        return f"sigma is under {255 * LEAST_SIGMA:g}/255 of the image's range"
    return None
