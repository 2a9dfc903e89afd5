"""Restored points can outgrow a file's integers. They are then written as floats, or else the loss is named."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._page import Page

# The overshoot that is signal, as a share of the data's range. Zero is no light, so a little ringing under it is none.
MEASURED, UNDER_ZERO = 0.001, 0.02
PICTURED = 0.25  # of the depth. Sharpening a photograph or a scan always overshoots a little


class Range(NamedTuple):
    low: float
    high: float

    @staticmethod
    def of(values: np.ndarray) -> "Range":
        """Of the values that are finite and not masked."""
        data = np.ma.getdata(values)
        data = data[np.isfinite(data) & ~np.ma.getmaskarray(values)]
        return Range(float(data.min()), float(data.max())) if data.size else Range.union([])

    @staticmethod
    def union(ranges: Sequence["Range"]) -> "Range":
        return Range(min((low for low, _ in ranges), default=np.inf), max((top for _, top in ranges), default=-np.inf))


def overshoot(restored: Range, given: Range, depth: Range, is_picture: bool = False) -> float | None:
    """The extreme restored value, if clipping it to the depth would lose signal."""
    below, above = (
        0.5 + share * (given.high - given.low) for share in (MEASURED if depth.low else UNDER_ZERO, MEASURED)
    )
    if is_picture:  # whose blown highlights and blocked shadows were lost already
        below, above = (
            np.inf if end == limit else PICTURED * depth.high for end, limit in zip(given, depth, strict=True)
        )
    if restored.high > depth.high + above:
        return restored.high
    return restored.low if restored.low < depth.low - below else None


def overshoot_message(value: float, depth: str, floats: np.dtype | None) -> str:
    found = f"restored values reach {value:.6g}, beyond the range of {depth}"
    if floats is not None:
        return f"{found}, so the output holds {floats}. --no-float, or as_float=False, would clip them"
    return f"{found}, and were clipped. To keep them, write a .tif, .fits or .npy with --float, or as_float=True"


def _first_overshoot(pages: list[Page], images: Sequence[np.ndarray | None]) -> tuple[float, Page] | None:
    pairs = [
        (page, image)
        for page, image in zip(pages, images, strict=True)
        if image is not None and page.pixels.dtype.kind != "f"
    ]
    given = Range.union([Range.of(page.image()) for page, _ in pairs])
    for page, image in pairs:
        factor, zero = page.scale or (1, 0)
        depth = Range(*sorted(factor * float(end) + zero for end in (np.iinfo(page.pixels.dtype).min, page.top)))
        is_shallow = page.pixels.itemsize == 1 and (page.model in ("rgb", "cmyk") or len(pages) == 1)
        restored = Range.of(np.ma.array(image, mask=np.ma.getmask(page.image())))
        if (value := overshoot(restored, given, depth, is_shallow or bool(page.metadata.icc))) is not None:
            return value, page
    return None


def with_images(
    pages: list[Page], images: Sequence[np.ndarray | None], may_float: bool, filled: np.ndarray | None = None
) -> tuple[list[Page], str | None]:
    """The pages with their restored images, and what to tell the user. A page with no image keeps its values."""
    message = None
    if found := _first_overshoot(pages, images):
        value, page = found
        pages = [each.as_float() if may_float else each for each in pages]
        depth = f"{page.bits} bits" if page.bits else str(page.pixels.dtype)
        message = overshoot_message(value, depth, page.as_float().pixels.dtype if may_float else None)
    pairs = zip(pages, images, strict=True)
    return [page if image is None else page.with_image(image, filled) for page, image in pairs], message
