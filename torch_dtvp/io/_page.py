"""A decoded image file, with everything that its restored copy must keep."""

from dataclasses import dataclass, replace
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

    @property
    def shape(self) -> tuple[int, ...]:
        """Of ``image``."""
        return self.colours, *upright(self.pixels, self.orientation).shape[:2]

    def image(self) -> np.ndarray:
        """The (C, H, W) values to restore, upright, and masked where they are transparent."""
        values = np.moveaxis(upright(self.pixels, self.orientation)[..., : self.colours], 2, 0)
        values = np.array(values, np.float64 if self.pixels.itemsize > 4 else np.float32, order="C")
        hidden = self.transparent()
        if hidden is None:
            return values
        return np.ma.array(values, mask=np.broadcast_to(upright(hidden, self.orientation), values.shape))

    def with_image(self, image: np.ndarray) -> "Page":
        """The page with new values, rounded and clipped if it holds integers."""
        pixels, values = self.pixels.copy(), as_stored(np.moveaxis(image, 0, 2), self.orientation)
        if pixels.dtype.kind in "iu":
            limits = np.iinfo(pixels.dtype)
            top = min(limits.max, 2 ** (self.bits or self._likely_bits()) - 1, 2**63 - 1024)
            values = np.rint(values, dtype=np.float64 if limits.bits > 16 else np.promote_types(values.dtype, "f4"))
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
        raise Refused(
            f"it declares {pixels:,} pixels, over the limit of {limit:,.0f}: raise --max-pixels or max_pixels="
        )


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
