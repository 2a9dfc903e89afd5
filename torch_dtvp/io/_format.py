"""What a format can hold, and so what a page would lose in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

import numpy as np

from ._metadata import NAMES
from ._page import COLOURS, Page, Refused


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    recognises: Callable[[bytes], bool]  # by the file's first bytes
    read: Callable[[Path, float], list[Page]]  # unless it declares more pixels than the limit
    write: Callable[[BinaryIO, list[Page], str], None]  # pages that have been fitted, and the suffix
    keeps: tuple[str, ...] = ()  # fields of Metadata
    models: tuple[str, ...] = ("grey", "rgb")
    bits: int | None = None  # the most, if it holds only unsigned integers
    alpha: bool = True
    pages: bool = False
    largest_side: float = math.inf
    largest_dpi: float = math.inf
    check: Callable[[list[Page]], list[str]] = lambda pages: []  # its own refusals, and further losses

    def _refuse_loss(self, page: Page) -> None:
        kind, depth = page.pixels.dtype.kind, page.bits or 8 * page.pixels.itemsize
        if self.bits is not None and (kind != "u" or depth > self.bits):
            values = f"{page.bits}-bit" if page.bits else page.pixels.dtype
            raise ValueError(f"{self.name} would lose the depth of its {values} values: write a .tif")
        if page.model not in self.models:
            raise ValueError(f"{self.name} cannot hold {page.model} channels: write a .tif")
        if page.alpha is not None and not self.alpha:
            raise ValueError(f"{self.name} would lose its alpha channel: write a .png or a .tif")
        if page.masks and "bands" not in self.models:
            raise ValueError(f"{self.name} cannot hold its extra bands: write a .tif")
        if max(page.pixels.shape[:2]) > self.largest_side:
            raise ValueError(f"{self.name} holds at most {self.largest_side} pixels a side: write a .tif")

    def losses(self, pages: list[Page]) -> list[str]:
        """What it would not keep. To lose depth, channels or pages is an error."""
        if len(pages) > 1 and not self.pages:
            raise ValueError(f"{self.name} would lose {len(pages) - 1} of its {len(pages)} pages: write a .tif")
        lost: list[str] = []
        for page in pages:
            lost += page.unwritable_metadata
            if page.native_to(self.name) is not None:
                self._refuse_loss(page)
                continue
            self._refuse_loss(page if page.scale is None else page.as_float())
            lost += [] if page.native is None else page.native.holds
            lost += [NAMES[name] for name in self._dropped(page)]
        return list(dict.fromkeys(lost + self.check(pages)))

    def _dropped(self, page: Page) -> list[str]:
        fits = max(page.metadata.dpi or [0]) <= self.largest_dpi
        kept = [name for name in self.keeps if name != "dpi" or fits]
        return [name for name, value in vars(page.metadata).items() if value and name not in kept]

    def fitted(self, page: Page) -> Page:
        """A page from elsewhere, in the terms that all formats share."""
        if page.native_to(self.name) is not None:
            return page
        page = (page if page.scale is None else page.as_float()).straight()
        metadata = page.metadata.without(self._dropped(page))
        if "exif" not in self.keeps:
            return replace(page, metadata=metadata).turned_upright()
        return replace(page, metadata=metadata.with_orientation(page.orientation))


ALL_MODELS = (*COLOURS, "bands")


def library(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise Refused(
            f"{extra.upper()} needs {module.split('.')[0]}: in the project's folder, run pip install '.[{extra}]'"
        ) from error


def squeezed(pixels: np.ndarray) -> np.ndarray:
    """As encoders take it: dense, and with no axis for a single channel."""
    return np.array(pixels[..., 0] if pixels.shape[2] == 1 else pixels, order="C")
