"""Pictures whose blur is not known: find it, undo it where it applies, and give up if that rings."""

import warnings

import torch
from torch import Tensor

from .._blind.search import ALREADY_SHARP, Estimate, search
from .._blind.sharp import sharp_areas
from .._blind.support import resized
from .._checks.findings import Cause, Diagnostic
from .._checks.picture import undershot_share
from .._common import checks
from .._common.checks import ArrayLike
from .._common.execution import full_precision
from .._noise.flat_blocks import white_level
from .._problem.call import Call, check_call
from .._problem.observation import Observation
from .._problem.settings import Settings
from ..kernels._shapes import SHAPES
from .cells import Deblur, with_a_grid, with_one_kernel
from .item import Item
from .kinds import kind_of, without_defects
from .progress import Meter

RUINED, DOUBTFUL = 0.02, 0.003  # shares of the pixels under black, at which a confirmed or other kernel is given up
MOSTLY = 0.5
AUTOMATIC = {"auto": "free"} | {f"{name}:auto": name for name in SHAPES}  # kernel arguments, and their shapes


def find_kernel(item: Observation, shape: str, size: int | None = None, may_vary: bool = False) -> Estimate:
    """The kernel of a single item. Painted borders and captions are sharp whatever the blur, so they are left out."""
    with full_precision(item.y.device):
        return search(without_defects(item, kind_of(item).find_defects(item, Settings())), shape, size, may_vary)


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
        The kernel, (h, w), or (B, 1, h, w) for a batch. It is odd in size, centred, and sums to one.

    Raises:
        ValueError: if ``size`` exceeds the image, or a value is not valid.
        TypeError: if the image is complex.

    Example:
        >>> import torch
        >>> from torch_dtvp import estimate_kernel, kernels, metrics
        >>> blocks = torch.rand(12, 12).kron(torch.ones(8, 8))
        >>> shaken = metrics.degrade(blocks, kernels.motion(7), 40).image
        >>> round(float(estimate_kernel(shaken).sum()), 3)
        1.0
    """
    checks.check_choice("shape", shape, ("free", *SHAPES))
    if size is not None:
        checks.check_count("size", size, 3)
    call = Call(checks.channels_first("image", image, channel_axis))
    observation, _, given, *_ = check_call(call, Settings(channels="auto" if channel_axis is None else "joint"), True)
    if observation.is_complex:
        raise TypeError("image is complex, but a kernel is estimated from real pictures: pass image.abs()")
    if size is not None and size > min(given[-2:]):
        raise ValueError(f"size={size} exceeds the image's {given[-2:]}: pass a smaller one, or None")
    kernels = []
    for index in range(len(observation.y)):
        kernel, _, declined, _ = find_kernel(observation.items(index), shape, size)
        kernels.append(kernel.to(observation.y.dtype))
        if declined is not None:
            which = f"item {index}" if len(given) == 4 else "the image"
            warnings.warn(f"no kernel was found for {which}: {declined}.", stacklevel=2)
    side = max(len(kernel) for kernel in kernels)
    stack = torch.stack([resized(kernel, side) for kernel in kernels])
    return stack[:, None] if len(given) == 4 else stack[0]


def restore_blindly(shape: str, deblur: Deblur, picture: Observation, meter: Meter) -> Item:
    estimate = find_kernel(picture, shape, may_vary=True)
    if estimate.declined is None:
        kernel = estimate.kernel.to(picture.y)
        sharp = sharp_areas(picture, kernel)
        if sharp is not None and sharp.mean() > MOSTLY:
            return _declined(picture, Estimate.none(ALREADY_SHARP, kernel))
        restore = with_a_grid if kernel.dim() == 4 else with_one_kernel
        item = restore(kernel, sharp, deblur, picture.with_operator(is_estimated=True), meter)
        too_large = any(found.cause is Cause.SHARPER_THAN_KERNEL for found in item.diagnostics)
        if not too_large and undershot_share(picture.y, item.image) < (RUINED if estimate.confirmed else DOUBTFUL):
            return item._replace(estimate=estimate)
        estimate = Estimate.none("the best kernel that was found makes it ring", kernel)
    return _declined(picture, estimate)


def _declined(picture: Observation, estimate: Estimate) -> Item:
    sigma = float(white_level(picture.y.detach(), picture.weights()).mean()) * float(picture.scale)
    declined = Diagnostic(Cause.NO_KERNEL, f"the image was left as it is: {estimate.declined}.")
    return Item(picture.y[0].clone(), sigma, None, [declined], estimate)
