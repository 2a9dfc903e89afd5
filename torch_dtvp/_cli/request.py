"""What the arguments ask to be done to each page."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._front.restorer import DTVpRestorer
from . import files
from .kernel_argument import load_kernel
from .picture import Page, upright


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
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {name} is not available: use --device cpu") from error


def channels_first(page: Page) -> np.ndarray:
    """The (C, H, W) values to restore, upright."""
    return np.moveaxis(upright(page.pixels, page.orientation)[..., : page.colours], 2, 0)


def as_float(page: Page) -> Tensor:
    dtype = np.float64 if page.pixels.itemsize > 4 else np.float32
    return torch.from_numpy(np.array(channels_first(page), dtype, order="C"))


class Request:
    """The kernel, the mask and the options, read and checked once."""

    def __init__(self, args: argparse.Namespace) -> None:
        if args.sigma is not None and not 0 <= args.sigma < math.inf:
            raise ValueError(f"--sigma {args.sigma}: pass a standard deviation, zero or more, or leave it out")
        if args.sigma is not None and args.noise == "poisson":
            raise ValueError("--noise poisson takes its level from the counts: leave --sigma out")
        self.sigma: float | None = args.sigma
        self.device = choose_device(args.device)
        self.kernel = None if args.kernel is None else load_kernel(args.kernel)
        self.mask = None
        if args.mask is not None:
            mask = channels_first(files.read_named("--mask", args.mask, args.max_pixels)) != 0
            self.mask = mask[0] if (mask == mask[:1]).all() else mask
        names = "method", "boundary", "noise", "gain", "offset", "strength", "compile"
        self.options: dict[str, Any] = {name: getattr(args, name) for name in names}
        DTVpRestorer(**self.options)

    def restorer(self, page: Page) -> DTVpRestorer:
        return DTVpRestorer(channels="auto" if page.model == "rgb" else "joint", **self.options).to(self.device)

    def mask_for(self, page: Page) -> np.ndarray | None:
        """--mask, less the page's transparent pixels."""
        hidden = page.transparent()
        if hidden is None:
            return self.mask
        visible = ~upright(hidden, page.orientation)
        if self.mask is None or self.mask.shape[-2:] != visible.shape:  # the solver names a wrong shape
            return visible if self.mask is None else self.mask
        return self.mask & visible

    def image(self, page: Page) -> Tensor:
        """The page on the device, with a warning if --sigma cannot be in its units."""
        image = as_float(page).to(self.device)
        low, high = (float(bound) for bound in image.aminmax())
        if self.sigma and page.pixels.dtype.kind in "iu" and self.sigma < 0.25:
            top = np.iinfo(page.pixels.dtype).max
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
        return image
