"""TIFF, through tifffile."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT

from ._jpeg import ORIENTATION
from ._page import Page, Refused, check_declared_size

_MODELS = {
    "grey": (PHOTOMETRIC.MINISBLACK, 1),
    "inverted grey": (PHOTOMETRIC.MINISWHITE, 1),
    "rgb": (PHOTOMETRIC.RGB, 3),
    "cmyk": (PHOTOMETRIC.SEPARATED, 4),
    "bands": (PHOTOMETRIC.MINISBLACK, 1),
}
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
)
_UNITS_IN_AN_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


@contextmanager
def _damage_raises() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and would hand back the pages before the break."""

    def escalate(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise OSError(record.getMessage())
        return False

    tifffile.logger().addFilter(escalate)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(escalate)


def _decode(page: Any) -> tuple[np.ndarray, int, str]:
    if page.imagedepth > 1 or page.dtype is None or page.dtype.kind not in "biuf":
        raise Refused("it holds a volume or complex values: save real values, one plane to a page")
    pixels = np.atleast_3d(page.asarray())
    pixels = np.moveaxis(pixels, 0, 2) if page.axes.startswith("S") else pixels
    if page.photometric == PHOTOMETRIC.PALETTE:
        return (page.colormap.T[pixels[..., 0]] >> 8).astype(np.uint8), 3, "rgb"
    pixels = pixels.astype(np.uint8) * 255 if pixels.dtype == bool else pixels
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        return pixels, 3, "rgb"  # the decoder has converted it
    if page.photometric == PHOTOMETRIC.MINISBLACK and page.extrasamples and not any(page.extrasamples):
        return pixels, pixels.shape[2], "bands"
    for model, (photometric, colours) in _MODELS.items():
        if page.photometric == photometric:
            return pixels, colours, model
    raise Refused(f"its colour model is {page.photometric!r}: convert it to grey, RGB or CMYK")


def _read_page(page: Any) -> Page:
    pixels, colours, model = _decode(page)
    has_resolution = "XResolution" in page.tags
    per_inch = _UNITS_IN_AN_INCH.get(page.resolutionunit) if has_resolution else None
    native = {
        "compression": page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE,
        # ImageJ and OME keep their axes and units here; an expanded palette no longer fits them.
        "description": None if page.photometric == PHOTOMETRIC.PALETTE else page.description.encode() or None,
        "planarconfig": "separate" if page.axes.startswith("S") else "contig" if pixels.shape[2] > 1 else None,
        "extrasamples": page.extrasamples or None,
    }
    if has_resolution:
        native |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    packed = (
        pixels.dtype.kind == "u"
        and page.photometric != PHOTOMETRIC.PALETTE
        and 1 < page.bitspersample < 8 * pixels.itemsize
    )
    return Page(
        pixels,
        colours,
        model,
        orientation=int(page.tags.valueof(ORIENTATION, 1)),
        icc=page.iccprofile,
        dpi=None if per_inch is None else (page.resolution[0] * per_inch, page.resolution[1] * per_inch),
        bits=page.bitspersample if packed else None,
        unnamed_extras=not any(page.extrasamples[:1]),
        native=("tiff", native),
    )


def read(path: Path, limit: float) -> list[Page]:
    with _damage_raises(), tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        if not pages:
            raise OSError("it has no page")
        check_declared_size(sum(math.prod(page.shaped[1:4]) for page in pages), limit)
        if (tiff.imagej_metadata or {}).get("images", 1) > len(pages):
            raise Refused("it is an ImageJ stack stored in one page: save it as an ordinary multi-page TIFF")
        return [_read_page(page) for page in pages]


def write(file: BinaryIO, pages: list[Page]) -> None:
    with tifffile.TiffWriter(file, bigtiff=sum(page.pixels.nbytes for page in pages) > 3e9) as tiff:
        for page in pages:
            options: dict[str, Any] = page.native_to("tiff") or {
                "compression": COMPRESSION.ADOBE_DEFLATE,
                "resolution": page.dpi,
                "planarconfig": "contig" if page.pixels.shape[2] > 1 else None,
                "extrasamples": ["unassalpha"] if page.has_alpha else None,
            }
            layouts = {"contig": page.pixels, "separate": np.moveaxis(page.pixels, 2, 0), None: page.pixels[..., 0]}
            tiff.write(
                layouts[options["planarconfig"]],
                photometric=_MODELS[page.model][0],
                iccprofile=page.icc,
                extratags=[] if page.orientation == 1 else [(ORIENTATION, "H", 1, page.orientation, False)],
                metadata=None,
                **options,
            )
