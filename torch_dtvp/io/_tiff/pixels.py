"""What the samples of a TIFF directory mean."""

from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .._page import COLOURS, Page, Refused

PHOTOMETRICS = {
    "grey": PHOTOMETRIC.MINISBLACK,
    "inverted grey": PHOTOMETRIC.MINISWHITE,
    "rgb": PHOTOMETRIC.RGB,
    "cmyk": PHOTOMETRIC.SEPARATED,
    "bands": PHOTOMETRIC.MINISBLACK,
}
SMOOTH_LUT = 0.05  # the mean step between its colours


def shows_intensities(page: Any, in_stack: bool) -> bool:
    """OME and ImageJ keep a LUT as a palette. Only ImageJ's single picture with unordered colours is truly indexed."""
    if page.parent.is_ome:
        return page.bitspersample in (8, 16)
    if not page.parent.is_imagej or page.bitspersample != 8:
        return False
    return in_stack or np.abs(np.diff(page.colormap / max(1, page.colormap.max()))).mean() < SMOOTH_LUT


def _expanded(page: Any, samples: np.ndarray) -> np.ndarray:
    """The colours of a palette, in 8 bits if that is all they have, and then any further samples."""
    palette = page.colormap.T
    if palette.max() < 256 or not (palette % 257).any() or not (palette % 256).any():
        palette = (palette if palette.max() < 256 else palette >> 8).astype(np.uint8)
    top = np.iinfo(palette.dtype).max
    extras = np.rint(samples[..., 1:] * (top / (2**page.bitspersample - 1))).astype(palette.dtype)
    return np.concatenate([palette[samples[..., 0].astype(np.intp)], extras], 2)


def _model(page: Any) -> str:
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        return "rgb"  # the decoder has converted it
    for model, photometric in PHOTOMETRICS.items():
        if page.photometric == photometric:
            return model
    raise Refused(f"its colour model is {page.photometric!r}: convert it to grey, RGB or CMYK")


def interpreted(page: Any, samples: np.ndarray, in_stack: bool) -> tuple[Page, PHOTOMETRIC]:
    """One (H, W, C) plane as a page, and how that is to be declared."""
    nodata, depth = page.tags.valueof("GDAL_NODATA"), page.bitspersample
    nodata, bits, absent = None if nodata is None else float(nodata.replace(",", ".")), None, None
    if page.photometric == PHOTOMETRIC.PALETTE and not shows_intensities(page, in_stack):
        absent = None if nodata is None else samples[..., 0] == nodata
        pixels, model, photometric, nodata = _expanded(page, samples), "rgb", PHOTOMETRIC.RGB, None
    elif page.photometric == PHOTOMETRIC.PALETTE:
        pixels, model, photometric = samples, "grey", PHOTOMETRIC.PALETTE
    else:
        pixels, model = samples, _model(page)
        photometric = PHOTOMETRICS[model]
        if isinstance(depth, int) and depth < 8:  # a restored picture needs the values in between
            factor = 255 / (2**depth - 1)
            pixels = np.rint(samples * factor).astype(np.uint8)
            nodata = None if nodata is None else round(nodata * factor)
        elif isinstance(depth, int) and samples.dtype.kind == "u" and depth < 8 * samples.itemsize:
            bits = depth

    colours = COLOURS[model]
    extras = dict(zip(range(colours, pixels.shape[2]), page.extrasamples, strict=False))
    alpha = next((index for index, kind in extras.items() if kind != EXTRASAMPLE.UNSPECIFIED), None)
    others = [index for index in range(colours, pixels.shape[2]) if index != alpha]
    masks = tuple(index for index in others if extras.get(index) or _is_two_valued(pixels[..., index]))
    premultiplied = alpha is not None and extras[alpha] == EXTRASAMPLE.ASSOCALPHA
    result = Page(pixels, model, alpha, premultiplied, masks, bits, nodata=nodata, absent=absent)
    return (replace(result, model="bands") if len(others) > len(masks) else result), photometric


def _is_two_valued(band: np.ndarray) -> bool:
    return bool(((band == band.min()) | (band == band.max())).all())
