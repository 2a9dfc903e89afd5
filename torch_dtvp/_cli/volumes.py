"""What the commands do with a stack that is a volume."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import kernels
from .._common.checks import warn_ignored
from .._problem.call import Call
from ..io._optics import Optics, optics_in
from ..io._page import Page
from ..io._stacks import Stack
from ..kernels import _beads as beads
from ..kernels._microscope import confocal_defaults
from .main import OPTICS
from .request import Request

NEEDED = "na", "wavelength", "index", "voxel"
UNITS = {"wavelength": " nm", "excitation": " nm", "voxel": " µm", "depth": " µm", "pinhole": " Airy units"}
Psfs = tuple[np.ndarray | None, list[str]]  # (C, d, h, w), and what the user is told of them


def _given_optics(channel: int, args: argparse.Namespace) -> Optics:
    given = {name: getattr(args, name) for name in OPTICS if getattr(args, name) is not None}
    for name in given.keys() & {"wavelength", "excitation"}:
        if 1 < len(given[name]) <= channel:
            raise ValueError(f"--{name} names {len(given[name])} channels, but it has more: name one for each")
        given[name] = given[name][channel % len(given[name])]
    return given


def _computed(kind: str, optics: Optics) -> tuple[np.ndarray, str]:
    """A PSF, and the optics that it is for."""
    is_multiphoton = optics.pop("is_multiphoton", False)
    needed = (*NEEDED, "excitation") if is_multiphoton and kind == "confocal" else NEEDED
    if missing := [f"--{name}" for name in needed if name not in optics]:
        raise ValueError(f"it does not state all that a {kind} PSF needs: add {', '.join(missing)}")
    has_two_photons = optics.get("excitation", 0) > optics["wavelength"]
    if kind == "widefield":
        if is_multiphoton or has_two_photons:
            warnings.warn("it was excited by two photons, which --kernel widefield ignores: use confocal", stacklevel=1)
        optics = {name: value for name, value in optics.items() if name not in ("excitation", "pinhole")}
    elif not has_two_photons:
        given = optics["wavelength"], optics.get("excitation"), optics.get("pinhole")
        optics = dict(zip(("excitation", "pinhole"), confocal_defaults(*given), strict=True)) | optics
    psf = getattr(kernels, kind)(**optics).numpy()
    values = {name: " x ".join(f"{each:.4g}" for each in np.atleast_1d(value)) for name, value in optics.items()}
    listed = (f"{name.replace('_', ' ')} {values[name]}{UNITS.get(name, '')}" for name in OPTICS if name in values)
    return psf, f"{'two-photon' if has_two_photons and kind == 'confocal' else kind} PSF: {', '.join(listed)}"


def psfs_for(stated: Sequence[Optics], request: Request) -> Psfs:
    """A PSF for each channel of an image, at its voxel size, given what the file states of each."""
    args, channels = request.args, len(stated)
    if request.kernel is None:
        return None, []
    if isinstance(request.kernel, str):
        computed = [_computed(request.kernel, own | _given_optics(at, args)) for at, own in enumerate(stated)]
        notes = [f"channel {at}: {note}" if channels > 1 else note for at, (_, note) in enumerate(computed)]
        return beads.stacked([psf for psf, _ in computed]), notes
    if len(request.kernel) not in (1, channels):
        raise ValueError(f"--kernel has {len(request.kernel)} channels and this file has {channels}: match them")
    psfs, notes = request.kernel, []
    own = args.kernel and optics_in(Path(args.kernel)).get("voxel")  # a model's PSF states none
    wanted = args.voxel or stated[0].get("voxel")
    if args.voxel and not own:
        warn_ignored("--voxel", f"{args.kernel} does not state its own voxel size, so it cannot be resampled")
    if own and wanted and not np.allclose(own, wanted, rtol=0.01, atol=0):
        psfs = beads.stacked([beads.resampled(psf, own, wanted) for psf in psfs])
        old, new = (" x ".join(f"{size:.3g}" for size in voxel) for voxel in (own, wanted))
        notes = [f"resampled the PSF from voxels of {old} to {new}"]
    return np.broadcast_to(psfs, (channels, *psfs.shape[1:])), notes


def psfs_of_scene(source: Path, scene: int, stacks: list[Stack], pages: list[Page], request: Request) -> Psfs:
    """The PSFs of one of the images in a file of pages."""
    own = (stack for stack in stacks if stack.scene == scene)
    channels = max(stack.channel + (pages[stack.indices[0]].shape[0] if len(stack.indices) > 1 else 1) for stack in own)
    return psfs_for([optics_in(source, scene, channel) for channel in range(channels)], request)


def call_for(stack: Stack, pages: list[Page], psfs: np.ndarray | None, request: Request) -> tuple[Call, dict[str, Any]]:
    """The arguments and the options with which one volume is restored."""
    image, mask = request.on_device(stack.volume(pages))
    own, options = slice(stack.channel, stack.channel + len(image)), request.options
    if isinstance(offsets := options["offset"], tuple):
        if len(offsets) < own.stop:
            raise ValueError(f"--offset names {len(offsets)} channels, but it has more: name one for each")
        options = options | {"offset": offsets[own]}
    return Call(image, None if psfs is None else psfs[None, own], request.sigma, request.maps, mask), options
