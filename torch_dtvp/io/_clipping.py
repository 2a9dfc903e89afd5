"""Say when a file's depth cuts off restored light."""

import numpy as np

from ._page import Page

MEASURED, PICTURED = 0.02, 0.25  # of the range: the overshoot that matters in a deep file, and in an 8-bit one


def clipping(page: Page, image: np.ndarray) -> str | None:
    """Of the image that was restored from the page. Highlights that an 8-bit picture had already lost do not count."""
    if page.pixels.dtype.kind == "f":
        return None
    (factor, zero), deep, brightest = page.scale or (1, 0), page.pixels.itemsize > 1, np.nanmax(image)
    bottom, top = sorted(factor * float(bound) + zero for bound in (np.iinfo(page.pixels.dtype).min, page.top))
    if brightest <= top + (top - bottom) * (MEASURED if deep else PICTURED):
        return None
    if not deep and page.pixels[..., page.bands].max() >= page.top:
        return None
    return (
        f"{int((image > top + abs(factor) / 2).sum())} restored values, up to {brightest:.6g}, exceed the file's "
        "depth and were clipped. To keep them, write a .tif or .fits with --float, or as_float=True"
    )
