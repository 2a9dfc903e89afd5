"""What the arguments ask to be done to each page."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import as_batch, as_tensor, check_mask, on_device, warn_ignored
from .._layer.restorer import DTVpRestorer
from .._maps.maps import Maps
from .._pipeline.blind import AUTOMATIC
from .._pipeline.pipeline import Pipeline
from ..io import _formats
from ..io._page import Page
from ..io._stacks import stacks_in
from .kernel_argument import grid_in, kernel_for, load_kernel
from .main import MICROSCOPES, OPTICS


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The messages of the block's warnings, each once, ready when it ends."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield messages
        finally:
            messages.extend(dict.fromkeys(str(each.message) for each in caught))


@contextmanager
def printed_warnings() -> Iterator[None]:
    with collected_warnings() as messages:
        yield
    for message in messages:
        print(f"dtvp: warning: {message}", file=sys.stderr)


def choose_device(name: str) -> torch.device:
    """Under torchrun, each rank takes its own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {name} is not available: use --device cpu") from error
    if device.type == "cuda":  # or every rank would also open a context on the first GPU
        torch.cuda.set_device(device)
    return device


def read_named(argument: str, path: Path, limit: float = 1e9) -> Page:
    """The only page of the file that an argument names."""
    try:
        pages = _formats.read(path, limit)
    except ValueError as error:
        raise ValueError(f"{argument} {path}: {error}") from error
    if len(pages) > 1:
        raise ValueError(f"{argument} {path} has {len(pages)} pages: pass a single image")
    return pages[0]


class Request:
    """The kernel, the mask and the options, read and checked once."""

    def __init__(self, args: argparse.Namespace) -> None:
        if args.sigma is not None and not 0 <= args.sigma < math.inf:
            raise ValueError(f"--sigma {args.sigma}: pass a standard deviation, zero or more, or leave it out")
        if args.sigma is not None and args.noise == "poisson":
            raise ValueError("--noise poisson takes its level from the counts: leave --sigma out")
        self.args = args
        self.maps = Maps.load(args.maps) if getattr(args, "maps", None) else None
        self.sigma: float | None = args.sigma
        model = DTVpRestorer.load(args.model) if getattr(args, "model", None) else None
        if getattr(args, "scheduler", None) is None:  # or else the workers have the device
            choose_device(args.device)
        self.kernel: np.ndarray | str | None = None
        self.grid = None if args.kernel is None or args.dims == 3 else grid_in(args.kernel)
        self.remedies: list[str] = []
        self.prepare_kernel: bool = args.prepare_kernel
        if (
            args.kernel is not None
            and args.kernel.lower() in (*AUTOMATIC, *MICROSCOPES)
            and not Path(args.kernel).is_file()
        ):
            self.kernel = args.kernel.lower()
        elif args.kernel is not None and self.grid is None:
            self.kernel, self.remedies = load_kernel(args.kernel, args.prepare_kernel, args.dims)
        elif args.kernel is None and model is not None and model.kernel is not None:
            kernel, dims = model.kernel.numpy(force=True), model.settings.dims
            planes = kernel.reshape(-1, *kernel.shape[-dims:])
            self.kernel = planes[0] if len(planes) == 1 and dims == 2 else planes
        is_3d = self.kernel in MICROSCOPES if isinstance(self.kernel, str) else np.ndim(self.kernel) == 4  # type: ignore[arg-type]
        self.dims: int = args.dims or (3 if is_3d else 2 if model is None else model.settings.dims)
        if self.kernel is not None and is_3d != (self.dims == 3):
            raise ValueError(
                f"--kernel {args.kernel} does not serve --dims {self.dims}: pass another, or leave --dims out"
            )
        is_computed = isinstance(self.kernel, str) and self.kernel in MICROSCOPES
        for name in (name for name in OPTICS if getattr(args, name) is not None):
            kinds = ("confocal",) if name in ("pinhole", "excitation") else MICROSCOPES
            if not ((is_computed and self.kernel in kinds) or (name == "voxel" and is_3d)):
                warn_ignored(f"--{name.replace('_', '-')}", f"it serves --kernel {' or '.join(kinds)}")
        if args.voxel is not None and is_3d and not (len(args.voxel) == 3 and 0 < min(args.voxel) < math.inf):
            raise ValueError(f"--voxel {','.join(f'{size:g}' for size in args.voxel)}: pass Z,Y,X in micrometres")
        self.mask = None
        if args.mask is not None and self.dims == 3:
            pages = _formats.read(args.mask, args.max_pixels)
            self.mask = np.ma.getdata(stacks_in(pages, args.mask)[0].volume(pages))[0] != 0
        elif args.mask is not None:
            mask = np.ma.getdata(read_named("--mask", args.mask, args.max_pixels).image()) != 0
            self.mask = mask[0] if (mask == mask[:1]).all() else mask
        names = "method", "boundary", "noise", "gain", "read_noise", "strength", "compile"
        self.options: dict[str, Any] = {name: getattr(args, name) for name in names} | {"dims": self.dims}
        self.options["offset"] = args.offset[0] if args.offset and len(args.offset) == 1 else args.offset
        self.options |= {} if model is None else {"model": model}
        Pipeline(**self.options)  # a mistake in them stops the command before any file is read

    def pipeline(self, options: dict[str, Any]) -> Pipeline:
        """The pipeline of ``dtvp restore``, with the options of one page or volume."""
        args = self.args
        return Pipeline(
            find_defects=args.find_defects, linear_light=args.linear_light, return_std=bool(args.save_std), **options
        )

    def announce(self) -> None:
        if self.remedies:
            print(
                f"dtvp: prepared the kernel: {'; '.join(self.remedies)}. --no-prepare-kernel turns this off",
                file=sys.stderr,
            )

    def kernel_for(self, page: Page, pages: list[Page]) -> np.ndarray | str | None:
        if not isinstance(self.kernel, np.ndarray):
            return self.kernel
        return kernel_for(page, pages, self.kernel, self.prepare_kernel)

    def options_for(self, page: Page) -> dict[str, Any]:
        is_own = "model" in self.options and self.options["model"].settings.channels != "auto"
        return self.options if is_own else self.options | {"channels": "auto" if page.model == "rgb" else "joint"}

    def image(self, page: Page) -> tuple[Tensor, Tensor | None]:
        """The page on the device and its mask, with a warning if --sigma cannot be in its units."""
        image, mask = self.on_device(page.image())
        low, high = (float(bound) for bound in image.nan_to_num(0, 0, 0).aminmax())
        if self.sigma and page.pixels.dtype.kind in "iu" and page.scale is None and self.sigma < 0.25:
            top = page.top
            warnings.warn(
                f"--sigma {self.sigma:g} is less than the rounding of a {page.pixels.dtype} file: "
                f"it is in the file's own units, so did you mean {self.sigma * top:.3g}?",
                stacklevel=1,
            )
        elif self.sigma and self.sigma > high - low > 0:
            warnings.warn(
                f"--sigma {self.sigma:g} exceeds the whole range, {low:g} to {high:g}: it is in the file's own units",
                stacklevel=1,
            )
        return image, mask

    def on_device(self, array: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """A page or a volume as a tensor on the device, and its own mask joined with --mask."""
        image = as_tensor("image", array)
        mask = check_mask(self.mask, array, as_batch(image, False, self.dims), self.dims, values=True)
        return on_device(image, choose_device(self.args.device)), mask
