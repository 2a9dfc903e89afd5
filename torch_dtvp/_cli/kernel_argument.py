"""The value of --kernel."""

from pathlib import Path

import numpy as np
import torch

from .. import kernels
from .._common.checks import kernel_sums
from ..io._kernel import kernel_in
from ..io._page import Page
from ..kernels import _beads as beads
from ..kernels._psf import cropped, mend
from ..kernels._shapes import SHAPES
from ..operators import SpaceVaryingBlur
from .main import KERNEL_HELP

FAINT_WINGS = 0.005  # of its light, that a kernel may lose to fit into a small image


def _from_formula(name: str, parameters: str) -> np.ndarray:
    make, usage = getattr(kernels, name), ",".join(SHAPES[name].names).upper()
    try:
        numbers = [float(number) for number in parameters.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(usage.split(",")) or not numbers[0] > 0:
        raise ValueError(f"write {name}:{usage} with decimal points, and a size above 0")
    return make(*numbers).double().numpy()


def _from_file(path: Path, prepare: bool, dims: int | None) -> tuple[np.ndarray, list[str]]:
    if not path.is_file():
        raise ValueError(f"there is no such file: pass {KERNEL_HELP}")
    kernel, dims = kernel_in(path, dims)
    if not np.isfinite(kernel).all():
        raise ValueError("it holds NaN or infinite values: replace them")
    if not prepare:
        return kernel, []
    if dims == 3:
        volumes, done = zip(*map(beads.distilled, kernel), strict=True)
        return beads.stacked(volumes), list(dict.fromkeys(remedy for each in done for remedy in each))
    mended, remedies = mend(kernel.reshape(-1, *kernel.shape[-2:]))
    return mended if kernel.ndim == 3 else mended[0], remedies


def grid_in(text: str) -> SpaceVaryingBlur | None:
    """A .npy of (rows, columns, h, w) holds kernels for a blur that changes over the picture."""
    path = Path(text)
    try:
        values = np.load(path, mmap_mode="r") if path.suffix.lower() == ".npy" else np.empty(0)
    except (ValueError, OSError, EOFError):  # reading it as a kernel says why
        return None
    return SpaceVaryingBlur(np.array(values)) if values.ndim == 4 and min(values.shape[2:]) > 4 else None


def load_kernel(text: str, prepare: bool = True, dims: int | None = None) -> tuple[np.ndarray, list[str]]:
    """A kernel that sums to one, as it lies on the upright image, and what was done to a file's.

    A volume's has four axes, and the solver scales it.
    """
    name, colon, parameters = text.partition(":")
    try:
        is_formula = colon and name.lower() in SHAPES
        kernel, remedies = (
            (_from_formula(name.lower(), parameters), []) if is_formula else _from_file(Path(text), prepare, dims)
        )
        if kernel.ndim == 4:
            return kernel, remedies
        if dims == 3:
            raise ValueError("with --dims 3, pass a stack, widefield or confocal")
        total = kernel_sums("it", torch.from_numpy(kernel.copy())).numpy()
    except ValueError as error:
        raise ValueError(f"--kernel {text}: {error}") from error
    return kernel / total, remedies


def kernel_for(page: Page, pages: list[Page], kernel: np.ndarray, may_crop: bool) -> np.ndarray:
    """The part of the kernel that belongs to one of a file's pages: (h, w), or (1, C, h, w)."""
    if may_crop and any(np.greater(kernel.shape[-2:], page.shape[1:])):
        kernel = cropped(kernel.reshape(-1, *kernel.shape[-2:]), FAINT_WINGS)
    planes = kernel.reshape(-1, *kernel.shape[-2:])
    if len(planes) == page.shape[0] > 1:
        return planes[None]
    if len(planes) == 1 + pages[-1].position.get("C", -1):
        return planes[page.position["C"]]
    if len(planes) == 1 or (len(planes) == 3 and len(pages) == page.shape[0] == 1):  # grey mixes the three colours
        return planes.mean(0)
    if len(planes) == len(pages) and "Z" not in page.position:
        return planes[next(index for index, each in enumerate(pages) if each is page)]
    raise ValueError(
        f"--kernel has {len(planes)} channels and this file has {page.shape[0]}: match them, or add --dims 3"
    )
