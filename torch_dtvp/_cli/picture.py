"""A decoded image file, with everything that its restored copy must keep."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np


class Refused(ValueError):
    """The file is sound, but not one that can be restored."""


@dataclass(frozen=True)
class Page:
    """``pixels`` is (H, W, C) in stored order: first the channels to restore, then alpha and the like."""

    pixels: np.ndarray
    colours: int
    model: str  # "grey", "inverted grey", "rgb", "cmyk" or "bands"
    orientation: int = 1  # as in EXIF
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    bits: int | None = None  # significant bits, if the file declares fewer than it stores
    unnamed_extras: bool = False  # the channels after the colours are not known to be alpha
    native: tuple[str, Any] | None = None  # a format's name, and what only that format can carry over

    @property
    def has_alpha(self) -> bool:
        return self.pixels.shape[2] > self.colours

    def transparent(self) -> np.ndarray | None:
        """True at the fully transparent pixels, unless none is or all are."""
        if not self.has_alpha or self.unnamed_extras:
            return None
        hidden = self.pixels[..., self.colours] == 0
        return hidden if hidden.any() and not hidden.all() else None

    def native_to(self, name: str) -> Any:
        return self.native[1] if self.native is not None and self.native[0] == name else None

    def with_colours(self, values: np.ndarray) -> "Page":
        """The page with new (H, W, colours) values, rounded and clipped in place if it holds integers."""
        pixels = self.pixels.copy()
        if pixels.dtype.kind in "iu":
            limits = np.iinfo(pixels.dtype)
            top = min(limits.max, 2 ** (self.bits or self._likely_bits()) - 1, 2**63 - 1024)
            values = np.rint(values, out=values).astype(np.float64 if limits.bits > 16 else values.dtype, copy=False)
            values = values.clip(limits.min, top, out=values)
        hidden = self.transparent()
        np.copyto(pixels[..., : self.colours], values, "unsafe", True if hidden is None else ~hidden[..., None])
        return replace(self, pixels=pixels)

    def _likely_bits(self) -> int:
        """A 16-bit file that stays within 12 bits, and uses the twelfth, comes from a 12-bit sensor."""
        twelve = self.pixels.dtype == np.uint16 and 2048 <= self.pixels[..., : self.colours].max() <= 4095
        return 12 if twelve else 64


def page_of(pixels: np.ndarray, **details: Any) -> Page:
    """A page whose model follows from its number of channels."""
    pixels = np.atleast_3d(pixels)
    colours, model = {1: (1, "grey"), 2: (1, "grey"), 3: (3, "rgb"), 4: (3, "rgb")}[pixels.shape[2]]
    return Page(pixels, colours, model, **details)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Stored pixels as a viewer shows them."""
    turned = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    return turned[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def as_stored(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The inverse of ``upright``."""
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def check_declared_size(pixels: int, limit: float) -> None:
    if pixels > limit:
        raise Refused(f"it declares {pixels:,} pixels, over the limit of {limit:,.0f}: raise --max-pixels to allow it")


def only_page(pages: list[Page], format_name: str) -> Page:
    if len(pages) > 1:
        raise ValueError(f"{format_name} would lose {len(pages) - 1} of its {len(pages)} pages: write a .tif")
    return pages[0]


def require_depth(page: Page, format_name: str, *dtypes: type) -> None:
    if page.pixels.dtype not in dtypes:
        raise ValueError(f"{format_name} would lose the depth of its {page.pixels.dtype} values: write a .tif")


def require_model(page: Page, format_name: str, *models: str) -> None:
    if page.model not in models:
        raise ValueError(f"{format_name} cannot hold {page.model} channels: write a .tif")


def read_array(path: Path, limit: float) -> list[Page]:
    """A .npy of (H, W) or (H, W, C up to 4); any other leading axis holds pages."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    has_channels = array.ndim == 4 or (array.ndim == 3 and array.shape[2] <= 4)
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3, 4) or array.size == 0:
        raise Refused(f"it holds {array.dtype} of shape {array.shape}: save real numbers as (H, W) or (H, W, C)")
    stack = array if has_channels else array[..., None]
    stack = stack if stack.ndim == 4 else stack[None]
    if stack.shape[3] > 4:
        raise Refused(f"it has shape {array.shape}: put at most 4 channels on the last axis")
    check_declared_size(stack[..., 0].size, limit)
    dtype = np.dtype(np.uint8) if array.dtype.kind == "b" else array.dtype.newbyteorder("=")
    model = {1: "grey", 3: "rgb"}.get(stack.shape[3], "bands")
    return [Page(np.array(page, dtype), stack.shape[3], model, native=("npy", array.shape)) for page in stack]


def write_array(file: Any, pages: list[Page]) -> None:
    if len({(page.pixels.shape, page.pixels.dtype) for page in pages}) > 1:
        raise ValueError(".npy cannot hold pages of different sizes or depths: write a .tif")
    if any(page.icc or page.dpi for page in pages):
        warnings.warn(".npy keeps no colour profile or resolution", stacklevel=1)
    stack = np.stack([upright(page.pixels, page.orientation) for page in pages])
    plain = [size for axis, size in enumerate(stack.shape) if size > 1 or axis in (1, 2)]
    np.save(file, stack.reshape(pages[0].native_to("npy") or plain))
