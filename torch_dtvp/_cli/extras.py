"""--save-kernel, --save-std and --compare: what ``dtvp restore`` writes beside the image."""

import argparse
import os
import warnings

import numpy as np
import torch
from torch import Tensor

from .._blind.search import central
from ..io._kernel import check_kernel_name, write_kernel, write_psf
from .batch import Task


def wanted(args: argparse.Namespace) -> bool:
    return args.save_kernel is not None or args.compare is not None or args.save_std is not None


def check(args: argparse.Namespace, tasks: list[Task], kernel: np.ndarray | str | None, dims: int) -> None:
    """Before any work is done."""
    from .figures import check_figure_path, check_free  # Matplotlib is slow to import

    if len(tasks) > 1:
        raise ValueError(f"--save-kernel, --save-std and --compare serve one file, not {len(tasks)} inputs: pass one")
    paths = [os.path.realpath(path) for path in (args.save_kernel, args.save_std, args.compare) if path is not None]
    if len({*paths} - set(map(os.path.realpath, tasks[0]))) < len(paths):
        raise ValueError(
            "--save-kernel, --save-std or --compare names a file that is already in use: give each its own name"
        )
    may_exist = args.overwrite or (args.skip_existing and tasks[0].target.exists())
    if args.save_kernel is not None:
        if args.kernel is None:
            raise ValueError("--save-kernel has no kernel to save: add --kernel auto")
        if dims == 3 and args.save_kernel.suffix.lower() not in (".tif", ".tiff"):
            raise ValueError(f"--save-kernel {args.save_kernel}: end a 3-D PSF's name in .tif")
        check_kernel_name(args.save_kernel, isinstance(kernel, np.ndarray) and kernel.ndim == 3)
        check_free(args.save_kernel, may_exist)
    if args.save_std is not None:
        if args.save_std.suffix.lower() not in (".tif", ".tiff", ".fits", ".npy"):
            raise ValueError(f"--save-std {args.save_std}: end it in .tif, .fits or .npy, which hold floats")
        check_free(args.save_std, may_exist)
    if args.compare is not None:
        check_figure_path(args.compare, may_exist, "--compare")


def write(args: argparse.Namespace, before: np.ndarray, after: np.ndarray, kernel: Tensor) -> None:
    from .figures import comparison, save_figure

    if args.save_kernel is not None:
        is_lost = kernel.dim() == 4 and args.save_kernel.suffix.lower() != ".npy"
        if is_lost:
            warnings.warn(
                f"{args.save_kernel} holds only the middle one of a grid of kernels: a .npy holds all", stacklevel=1
            )
        write_kernel(args.save_kernel, (central(kernel) if is_lost else kernel).numpy(force=True), args.overwrite)
    if kernel.dim() == 4:  # side by side
        kernel = (kernel / kernel.amax((2, 3), keepdim=True)).transpose(1, 2).flatten(2).flatten(0, 1)
    if args.compare is not None:
        images = (torch.from_numpy(np.ma.getdata(image)).nan_to_num(0, 0, 0) for image in (before, after))
        save_figure(
            comparison(next(images), next(images), kernel.reshape(-1, *kernel.shape[-2:]).mean(0)),
            args.compare,
            args.overwrite,
        )


def write_for_volume(args: argparse.Namespace, before: np.ndarray, after: np.ndarray, psfs: np.ndarray | None) -> None:
    from .figures import save_figure, volume_comparison

    if args.save_kernel is not None and psfs is not None:
        write_psf(args.save_kernel, psfs, args.overwrite)
    if args.compare is not None:
        old, new = (torch.from_numpy(np.ma.getdata(volume)).float().nan_to_num(0, 0, 0) for volume in (before, after))
        save_figure(
            volume_comparison(old, new, None if psfs is None else torch.tensor(psfs[:1])), args.compare, args.overwrite
        )
