"""What the commands do with a stack that is a volume."""

import argparse
from pathlib import Path

import numpy as np

from .. import kernels
from .._common.checks import warn_ignored
from .._problem.call import Call
from ..io._page import Page
from ..io._stacks import Stack, optics_in
from ..kernels import _beads as beads
from .request import Request

NEEDED = "na", "wavelength", "index", "voxel"


def _computed(kind: str, source: Path, channel: int, args: argparse.Namespace) -> np.ndarray:
    given = {name: getattr(args, name) for name in NEEDED if getattr(args, name) is not None}
    if "wavelength" in given:
        if 1 < len(args.wavelength) <= channel:
            raise ValueError(f"--wavelength names {len(args.wavelength)} channels, but it has more: name one for each")
        given["wavelength"] = args.wavelength[channel % len(args.wavelength)]
    optics = optics_in(source, channel) | given
    if missing := [f"--{name}" for name in NEEDED if name not in optics]:
        raise ValueError(f"it does not state all that a {kind} PSF needs: add {', '.join(missing)}")
    if kind == "confocal":
        return kernels.confocal(**optics, pinhole=1.0 if args.pinhole is None else args.pinhole).numpy()
    return kernels.widefield(*(optics[name] for name in NEEDED)).numpy()


def psfs_for(source: Path, channels: int, request: Request) -> tuple[np.ndarray | None, list[str]]:
    """One for each of the file's channels, (C, d, h, w), at its voxel size; and what was done to them."""
    args = request.args
    if request.kernel is None:
        return None, []
    if isinstance(request.kernel, str):
        return beads.stacked([_computed(request.kernel, source, channel, args) for channel in range(channels)]), []
    if len(request.kernel) not in (1, channels):
        raise ValueError(f"--kernel has {len(request.kernel)} channels and this file has {channels}: match them")
    psfs, notes = request.kernel, []
    own, wanted = optics_in(Path(args.kernel)).get("voxel"), args.voxel or optics_in(source).get("voxel")
    if args.voxel and not own:
        warn_ignored("--voxel", f"{args.kernel} does not state its own voxel size, so it cannot be resampled")
    if own and wanted and not np.allclose(own, wanted, rtol=0.01, atol=0):
        psfs = beads.stacked([beads.resampled(psf, own, wanted) for psf in psfs])
        notes = [
            "resampled the PSF from voxels of {:.3g} x {:.3g} x {:.3g} to {:.3g} x {:.3g} x {:.3g}".format(
                *own, *wanted
            )
        ]
    return np.broadcast_to(psfs, (channels, *psfs.shape[1:])), notes


def count_channels(stacks: list[Stack], pages: list[Page]) -> int:
    return max(stack.channel + (pages[stack.indices[0]].shape[0] if len(stack.indices) > 1 else 1) for stack in stacks)


def call_for(stack: Stack, pages: list[Page], psfs: np.ndarray | None, request: Request) -> Call:
    image, mask = request.on_device(stack.volume(pages))
    psf = None if psfs is None else psfs[None, stack.channel : stack.channel + len(image)]
    return Call(image, psf, request.sigma, request.maps, mask)
