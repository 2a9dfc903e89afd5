"""Estimating the kernel, for callers."""

import warnings

import torch
from torch import Tensor

from .. import _checks as checks
from .._arguments import check_observation
from .._blind.search import Estimate, search
from .._blind.support import resized
from .._checks import ArrayLike
from .._defects.find import find_defects
from .._execution import full_precision
from .._kernels.shapes import SHAPES
from .._observation import Observation

AUTOMATIC = {"auto": "free"} | {f"{name}:auto": name for name in SHAPES}  # kernel arguments, and their shapes


def find_kernel(item: Observation, shape: str, size: int | None = None, may_vary: bool = False) -> Estimate:
    """Painted borders and captions are sharp whatever the blur, so they are left out."""
    with full_precision(item.image.device):
        paint = find_defects(item)
        return search(item if paint is None else paint.remove_from(item), shape, size, may_vary)


def estimate_kernel(
    image: ArrayLike, size: int | None = None, *, shape: str = "free", channel_axis: int | None = None
) -> Tensor:
    """Find the blur of a picture from the picture alone.

    If the picture is sharp, or no one kernel explains it, this warns with the reason and returns the 1 x 1 identity.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W), in any unit. A masked array's hidden values are not used.
        size: the most that the kernel may be across. None finds shakes up to about 100 pixels.
        shape: "free" for camera shake; "gaussian" or "disk" for soft focus; "motion" for a straight streak.
        channel_axis: the image's axis of channels, such as -1 for (H, W, C).

    Returns:
        (h, w), or (B, 1, h, w) for a batch: odd in size, centred, summing to one, and on the image's device.

    Example:
        >>> blocks = torch.rand(12, 12).kron(torch.ones(8, 8))
        >>> shaken = metrics.degrade(blocks, kernels.motion(7), 40).image
        >>> round(float(estimate_kernel(shaken).sum()), 3)
        1.0
    """
    checks.check_choice("shape", shape, ("free", *SHAPES))
    if size is not None:
        checks.check_count("size", size, 3)
    image, mask = checks.unmasked(checks.channels_first("image", image, channel_axis), None)
    observation = check_observation(image, None, None, None, mask, guess_layout=channel_axis is None, values=True)
    if size is not None and size > min(image.shape[-2:]):
        raise ValueError(f"size={size} exceeds the image's {tuple(image.shape[-2:])}: pass a smaller one, or None")
    kernels = []
    for index in range(len(observation.image)):
        kernel, _, declined, _ = find_kernel(observation.items(index, 1), shape, size)
        kernels.append(kernel.to(observation.image.dtype))
        if declined is not None:
            which = f"item {index}" if image.dim() == 4 else "the image"
            warnings.warn(f"no kernel was found for {which}: {declined}.", stacklevel=2)
    side = max(len(kernel) for kernel in kernels)
    stack = torch.stack([resized(kernel, side) for kernel in kernels])
    return stack[:, None] if image.dim() == 4 else stack[0]
