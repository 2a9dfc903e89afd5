"""A decoded image file, with everything that its restored copy must keep."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ._metadata import Metadata

COLOURS = {"grey": 1, "inverted grey": 1, "rgb": 3, "cmyk": 4}


class Refused(ValueError):
    """The file is sound, but not one that can be restored."""


class Native(NamedTuple):
    """What only the format that a page came from can carry over."""

    format: str
    data: Any
    holds: tuple[str, ...] = ()  # in the words that a user is told if it is lost


@dataclass(frozen=True)
class Page:
    """``pixels`` is (H, W, C) in stored order."""

    pixels: np.ndarray
    model: str  # one of COLOURS, or "bands"
    alpha: int | None = None  # its channel
    premultiplied: bool = False
    masks: tuple[int, ...] = ()  # further channels that are copied, not restored
    bits: int | None = None  # significant bits, if the file declares fewer than it stores
    scale: tuple[float, float] | None = None  # a value is scale[0] * pixel + scale[1]
    nodata: float | None = None  # the pixel value that stands for no measurement
    absent: np.ndarray | None = None  # (H, W): pixels that the file's own mask leaves out
    orientation: int = 1  # as in EXIF
    position: dict[str, int] = field(default_factory=dict)  # along the axes that a stack names, such as "C" and "Z"
    scene: int = 0  # which image it belongs to, in a file that holds several
    metadata: Metadata = field(default_factory=Metadata)
    native: Native | None = None
    unwritable_metadata: tuple[str, ...] = ()  # what the file holds that no output can keep
    notes: tuple[str, ...] = ()  # what was chosen where the file leaves a choice

    @property
    def bands(self) -> list[int]:
        """The channels to restore."""
        return [index for index in range(self.pixels.shape[2]) if index != self.alpha and index not in self.masks]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of ``image``."""
        return len(self.bands), *upright(self.pixels, self.orientation).shape[:2]

    @property
    def top(self) -> float:
        """The pixel value of white, and of opaque."""
        if self.pixels.dtype.kind == "f":
            return 1.0
        return min(largest(self.pixels.dtype), 2 ** (self.bits or 64) - 1)

    @functools.cached_property
    def is_empty(self) -> bool:
        """Whether a channel has no pixel that was observed."""
        return bool((self._missing() | self._covered()).all((0, 1)).any())

    def native_to(self, name: str) -> Any:
        return self.native.data if self.native is not None and self.native.format == name else None

    def _missing(self) -> np.ndarray:
        stored = self.pixels[..., self.bands]
        missing = ~np.isfinite(stored)
        return missing if self.nodata is None else missing | (stored == self.nodata)

    def _covered(self) -> np.ndarray:
        """(H, W, 1). An alpha of zero throughout is padding."""
        clear = np.zeros(self.pixels.shape[:2], bool) if self.alpha is None else self.pixels[..., self.alpha] == 0
        clear &= not clear.all()
        return (clear if self.absent is None else clear | self.absent)[..., None]

    def _opacity(self) -> np.ndarray:
        return np.maximum(self.pixels[..., [self.alpha or 0]] / self.top, 1e-9)

    def _values(self) -> np.ndarray:
        values: np.ndarray = self.pixels[..., self.bands].astype(np.float64 if self.pixels.itemsize > 4 else np.float32)
        if self.premultiplied:
            values /= self._opacity()
        return values if self.scale is None else values * self.scale[0] + self.scale[1]

    def image(self) -> np.ndarray:
        """The (C, H, W) values to restore, upright, and masked where they were not observed."""
        values, hidden = (
            np.ascontiguousarray(np.moveaxis(upright(each, self.orientation), 2, 0))
            for each in (self._values(), self._missing() | self._covered())
        )
        return np.ma.array(values, mask=hidden) if hidden.any() else values

    def to_pixels(self, image: np.ndarray) -> np.ndarray:
        """The inverse of ``image``, neither rounded nor clipped."""
        values = as_stored(np.moveaxis(np.ma.getdata(image), 0, 2), self.orientation)
        values = values.astype(np.result_type(self.pixels.dtype, values.dtype, np.float32))
        values = values if self.scale is None else (values - self.scale[1]) / self.scale[0]
        return values * self._opacity() if self.premultiplied else values

    def with_image(self, image: np.ndarray, filled: np.ndarray | None = None) -> "Page":
        """The page with new values, rounded and clipped if it holds integers.

        Unobserved pixels stay as they are, but for missing values where ``filled``, which is shaped like the image.
        """
        values, kept = self.to_pixels(image), self._missing()
        if self.pixels.dtype.kind != "f":
            top = self.top * self._opacity() if self.premultiplied else self.top
            values = np.rint(values.clip(np.iinfo(self.pixels.dtype).min, top, out=values), out=values)
            if self.nodata is not None:
                values[values == self.nodata] += 1 if self.nodata < self.top else -1
        if filled is not None:
            kept &= ~as_stored(np.moveaxis(np.broadcast_to(filled, self.shape), 0, 2), self.orientation)
        kept, pixels = kept | self._covered(), self.pixels.copy()
        for index, band in enumerate(self.bands):
            np.copyto(pixels[..., band], values[..., index], "unsafe", ~kept[..., index])
        return replace(self, pixels=pixels)

    def as_float(self) -> "Page":
        """Its values in their own units, with nothing to clip them, and alpha from 0 to 1."""
        if self.pixels.dtype.kind == "f" and self.scale is None:
            return self
        values = self._values()
        pixels = self.pixels.astype(values.dtype)
        if self.alpha is not None:
            pixels[..., self.alpha] /= self.top
        if self.scale is not None:
            values[self._missing()] = np.nan
        pixels[..., self.bands] = values * self._opacity() if self.premultiplied else values
        return replace(self, pixels=pixels, bits=None, scale=None, nodata=None if self.scale else self.nodata)

    def straight(self) -> "Page":
        """With colours that are not multiplied by alpha."""
        return replace(self, premultiplied=False).with_image(self.image()) if self.premultiplied else self

    def turned_upright(self) -> "Page":
        absent = None if self.absent is None else upright(self.absent, self.orientation)
        pixels, metadata = upright(self.pixels, self.orientation), self.metadata.with_orientation(1)
        return replace(self, pixels=pixels, absent=absent, orientation=1, metadata=metadata)

    def at_depth(self, bits: int) -> np.ndarray:
        """The pixels, scaled so that white fills so many bits."""
        if self.top == 2**bits - 1:
            return np.ascontiguousarray(self.pixels)
        scaled = np.rint(self.pixels * np.float32((2**bits - 1) / self.top))
        return scaled.astype(np.uint8 if bits <= 8 else np.uint16, order="C")


def largest(dtype: np.dtype) -> int:
    """The largest integer of that type that float64 holds too. Any above it would round up, and wrap."""
    return np.iinfo(dtype).max - (np.iinfo(dtype).max >> 53)


def page_of(pixels: np.ndarray, **details: Any) -> Page:
    """Grey or RGB, with or without alpha."""
    pixels = np.atleast_3d(pixels)
    model, alpha = {1: ("grey", None), 2: ("grey", 1), 3: ("rgb", None), 4: ("rgb", 3)}[pixels.shape[2]]
    return Page(pixels, model, alpha, **details)


def plain_page(pixels: np.ndarray, **details: Any) -> Page:
    """Of (H, W, C) values, none of which is alpha."""
    return Page(pixels, {1: "grey", 3: "rgb"}.get(pixels.shape[2], "bands"), **details)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Stored pixels as a viewer shows them."""
    turned = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    return turned[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def as_stored(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The inverse of ``upright``."""
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def check_declared_size(pixels: int, limit: float) -> None:
    """Pixels of all pages count, and so do those of each band that is no part of a colour."""
    if pixels > limit:
        raise Refused(
            f"it declares {pixels:,} pixels, over the limit of {limit:,.0f}: raise --max-pixels or max_pixels="
        )
