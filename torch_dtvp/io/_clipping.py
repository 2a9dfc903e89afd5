"""Say when a file's depth cuts off restored light."""

import numpy as np

from ._page import Page

MEASURED, PICTURED = 0.02, 0.25  # of the range: the overshoot that matters in a deep file, and in an 8-bit one


def clipping(page: Page, image: np.ndarray) -> str | None:
    """Of the image that was restored from the page. Highlights that an 8-bit picture had already lost do not count."""
    if page.pixels.dtype.kind == "f":
        return None
    values, before, deep = page.to_pixels(image), page.pixels[..., page.bands], page.pixels.itemsize > 1
    span = page.top - np.iinfo(page.pixels.dtype).min
    if np.nanmax(values) <= page.top + span * (MEASURED if deep else PICTURED) or not (deep or before.max() < page.top):
        return None
    return (
        f"{int((values > page.top + 0.5).sum())} restored values, up to {np.nanmax(image):.6g}, exceed the file's "
        "depth and were clipped. To keep them, write a .tif or .fits with --float, or as_float=True"
    )
