"""Blur kernels that sum to one: common shapes, which are (h, w) and odd in size, and measured ones.

A shape's parameters may be tensors, which get gradients. One value for each item gives (B, 1, h, w).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import checks, limits
from .._common.checks import ArrayLike, broadcast_together, check_count, check_positive
from .._common.execution import with_values
from . import _beads as beads
from . import _microscope as microscope
from . import _shapes as shapes
from ._psf import looks_like_volume, mend

__all__ = ["confocal", "disk", "gaussian", "motion", "prepare", "widefield"]


def _shape(make: Callable[..., Tensor], most: float, **parameters: float | Tensor) -> Tensor:
    """The kernel, or one for each item. The first parameter must be positive, and no more than ``most``."""
    for index, (name, value) in enumerate(parameters.items()):
        if isinstance(value, Tensor):
            if value.dim() > 1 or value.numel() == 0:
                raise ValueError(f"{name} has shape {tuple(value.shape)}: pass one value, or one for each item")
            if checks.is_eager_cpu(value):
                holds = value.isfinite() & ((value > 0) | (index > 0))
                checks.require(holds, name, value, f"pass {'finite' if index else 'positive, finite'} values")
        elif index == 0:
            check_positive(name, value)
        elif not math.isfinite(value):
            raise ValueError(f"{name}={value}: pass a finite number of degrees")
    name, size = next(iter(parameters.items()))
    limits.check_at_most(name, float(size.detach().max()) if isinstance(size, Tensor) else size, most)
    if not any(isinstance(value, Tensor) for value in parameters.values()):
        with with_values():
            return make(*parameters.values())
    values = broadcast_together(*parameters.values())
    if values[0].dim() == 0:
        return make(*values)
    kernels = [make(*item) for item in zip(*values, strict=True)]
    side = max(len(kernel) for kernel in kernels)
    return torch.stack([F.pad(kernel, [(side - len(kernel)) // 2] * 4) for kernel in kernels])[:, None]


def gaussian(std: float | Tensor, size: int | None = None) -> Tensor:
    """Make the kernel of a Gaussian blur.

    Args:
        std: its standard deviation in pixels. It is a number, or a tensor of () or (B,), which gets a gradient.
        size: the kernel's side, which is odd. None cuts it at three standard deviations.

    Returns:
        A square kernel of odd side that sums to one, (h, w); or (B, 1, h, w) for one value for each item.

    Raises:
        ValueError: if a size is not positive, or is too large.

    Example:
        >>> from torch_dtvp import kernels
        >>> kernels.gaussian(1.0).shape
        torch.Size([7, 7])
    """
    if size is not None:
        check_count("size", size, 1)
        limits.check_at_most("size", size, limits.KERNEL_SIDE)
        if size % 2 == 0:
            raise ValueError(f"size={size} has no centre pixel: pass an odd number")
    return _shape(partial(shapes.gaussian, size=size), math.inf if size else limits.KERNEL_SIDE // 6, std=std)


def disk(radius: float | Tensor) -> Tensor:
    """Make the kernel of a defocus. Each pixel weighs the share of it that a disk covers.

    Args:
        radius: the disk's radius in pixels. It is a number, or a tensor of () or (B,), which gets a gradient.

    Returns:
        A square kernel of odd side that sums to one, (h, w); or (B, 1, h, w) for one value for each item.

    Raises:
        ValueError: if a size is not positive, or is too large.

    Example:
        >>> from torch_dtvp import kernels
        >>> kernels.disk(2.5).shape
        torch.Size([5, 5])
    """
    return _shape(shapes.disk, limits.DISK_RADIUS, radius=radius)


def motion(length: float | Tensor, angle: float | Tensor = 0.0) -> Tensor:
    """Make the kernel of a straight streak.

    Args:
        length: the streak's length in pixels. It is a number, or a tensor of () or (B,), which gets a gradient.
        angle: its direction in degrees, anticlockwise from horizontal on screen; a number or such a tensor.

    Returns:
        A square kernel of odd side that sums to one, (h, w); or (B, 1, h, w) for one value for each item.

    Raises:
        ValueError: if a size is not positive, or is too large.

    Example:
        >>> from torch_dtvp import kernels
        >>> kernels.motion(3)[1]
        tensor([0.3333, 0.3333, 0.3333])
    """
    return _shape(shapes.motion, limits.KERNEL_SIDE, length=length, angle=angle)


def _check_voxel(name: str, voxel: Sequence[float] | None) -> Sequence[float]:
    if voxel is None or np.shape(voxel) != (3,) or not all(0 < size < math.inf for size in voxel):
        raise ValueError(f"{name}={voxel!r}: pass a voxel's three sizes in micrometres, as (z, y, x)")
    return voxel


def _microscope(
    na: float,
    wavelength: float,
    index: float,
    voxel: Sequence[float],
    sample_index: float | None,
    depth: float,
    confocal: tuple[float, float] | None = None,
) -> Tensor:
    if depth and sample_index is None:
        checks.warn_ignored(f"depth={depth:g}", "it matters only with a sample_index that is not the immersion's")
    objective = microscope.Objective(na, index, index if sample_index is None else sample_index, depth)
    psf = torch.from_numpy(microscope.computed(objective, wavelength, _check_voxel("voxel", voxel), confocal))
    return (psf / psf.sum()).float()


def widefield(
    na: float,
    wavelength: float,
    index: float,
    voxel: Sequence[float],
    *,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Tensor:
    """Compute the PSF of a widefield microscope, by Richards and Wolf's vectorial theory.

    Args:
        na: the objective's numerical aperture.
        wavelength: the emitted light's, in nanometres.
        index: the refractive index of the immersion.
        voxel: its (z, y, x) size in micrometres, z being the step of the stage.
        sample_index: the refractive index of the sample. None takes the immersion's, which gives no aberration.
        depth: how far the specimen lies beyond the cover glass, in micrometres. Make it negative if the planes
            run towards the glass.

    Returns:
        A (d, h, w) tensor that sums to one, with its peak at the centre.

    Raises:
        ValueError: if a value can only be in another unit.

    Example:
        >>> from torch_dtvp import kernels
        >>> kernels.widefield(1.4, 520, 1.515, (0.5, 0.2, 0.2), sample_index=1.38, depth=5).shape
        torch.Size([35, 91, 91])
    """
    return _microscope(na, wavelength, index, voxel, sample_index, depth)


def confocal(
    na: float,
    wavelength: float,
    index: float,
    voxel: Sequence[float],
    *,
    excitation: float | None = None,
    pinhole: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Tensor:
    """Compute the PSF of a confocal or a two-photon microscope whose laser fills the pupil.

    Args:
        na: the objective's numerical aperture.
        wavelength: the emitted light's, in nanometres.
        index: the refractive index of the immersion.
        voxel: its (z, y, x) size in micrometres, z being the step of the stage.
        excitation: the laser's wavelength in nanometres; None is 0.93 of ``wavelength``. One that is longer than
            ``wavelength`` excites by two photons.
        pinhole: its diameter in Airy units. None is 1, or no pinhole for two photons.
        sample_index: the refractive index of the sample. None takes the immersion's, which gives no aberration.
        depth: how far the specimen lies beyond the cover glass, in micrometres.

    Returns:
        A (d, h, w) tensor that sums to one, with its peak at the centre.

    Raises:
        ValueError: if a value can only be in another unit.

    Example:
        >>> from torch_dtvp import kernels
        >>> kernels.confocal(1.4, 520, 1.515, (0.2, 0.07, 0.07)).shape
        torch.Size([19, 33, 33])
    """
    microscope.check_wavelength("wavelength", wavelength)
    if excitation:
        microscope.check_wavelength("excitation", excitation)
    if pinhole is not None:
        check_positive("pinhole", pinhole)
    return _microscope(
        na, wavelength, index, voxel, sample_index, depth, microscope.confocal_defaults(wavelength, excitation, pinhole)
    )


def _prepared_volumes(
    values: np.ndarray, voxel: Sequence[float] | None, new_voxel: Sequence[float] | None
) -> np.ndarray:
    sizes = (
        None
        if voxel is None and new_voxel is None
        else (_check_voxel("voxel", voxel), _check_voxel("new_voxel", new_voxel))
    )
    volumes = [beads.distilled(volume)[0] for volume in values.reshape(-1, *values.shape[-3:])]
    stack = beads.stacked(volumes if sizes is None else [beads.resampled(volume, *sizes) for volume in volumes])
    return stack if values.ndim == 4 else stack[0]


def prepare(
    psf: ArrayLike,
    *,
    dims: int | None = None,
    voxel: Sequence[float] | None = None,
    new_voxel: Sequence[float] | None = None,
) -> Tensor:
    """Make a kernel of a measured point spread function, such as the picture of a bead or a star.

    Its background and the noise around it are removed, and it is centred, cropped and scaled to sum to one.
    An origin in the corner is moved to the centre. A clean kernel is only scaled.

    Args:
        psf: (h, w), or (C, h, w) with one for each channel; for a volume (d, h, w) or (C, d, h, w).
        dims: 3 for a stack of one bead, or of a field of beads, whose single beads are averaged. None takes planes
            that pass through a focus for such a stack.
        voxel: the (z, y, x) size of the stack's voxels, if it is to be resampled.
        new_voxel: the size of the voxels to which it is resampled, in the same unit.

    Returns:
        The kernel, with as many axes as ``psf``.

    Raises:
        ValueError: if ``psf`` has another shape, is not finite, or holds no light.

    Example:
        >>> import torch
        >>> from torch_dtvp import kernels
        >>> kernels.prepare(torch.ones(1, 4))
        tensor([[0.2500, 0.2500, 0.2500, 0.2500]])
    """
    given = checks.as_tensor("psf", psf).detach()
    if dims is not None:
        checks.check_dims(dims)
    if given.dim() not in {None: (2, 3, 4), 2: (2, 3), 3: (3, 4)}[dims] or given.numel() == 0:
        raise ValueError(f"psf has shape {tuple(given.shape)}: pass (h, w) or (d, h, w), or one for each channel")
    checks.require(given.isfinite(), "psf", given, "pass finite values")
    planes = given.cpu().double().reshape(-1, *given.shape[-2:]).numpy()
    if dims == 3 or given.dim() == 4 or voxel or new_voxel or (dims is None and looks_like_volume(planes)):
        volumes = torch.from_numpy(_prepared_volumes(planes.reshape(given.shape), voxel, new_voxel))
        return volumes.to(checks.result_dtype(given)).to(given.device)
    mended = torch.from_numpy(mend(planes)[0])
    total = checks.kernel_sums("psf", mended)
    kernel = mended / torch.where((total - 1).abs() < 1e-6, 1, total)
    return (kernel if given.dim() == 3 else kernel[0]).to(checks.result_dtype(given)).to(given.device)
