"""JPEG, through Pillow."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from ._page import Page, check_declared_size, only_page, require_depth, require_model

ORIENTATION = 0x0112
QUALITY = 95
_MODES = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}


def exif_of(page: Page) -> bytes:
    if page.exif is not None or page.orientation == 1:
        return page.exif or b""
    exif = Image.Exif()
    exif[ORIENTATION] = page.orientation
    return exif.tobytes()


def read(path: Path, limit: float) -> list[Page]:
    # Not Image.open, whose own size limit would overrule --max-pixels.
    with JpegImageFile(path) as image:
        check_declared_size(image.width * image.height, limit)
        pixels = np.atleast_3d(np.array(image))
        model = next(model for model, mode in _MODES.items() if mode == image.mode)
        orientation, info = image.getexif().get(ORIENTATION, 1), image.info
    details: dict[str, Any] = {"icc": info.get("icc_profile"), "dpi": info.get("dpi"), "exif": info.get("exif")}
    return [Page(pixels, pixels.shape[2], model, orientation, **details)]


def write(file: BinaryIO, pages: list[Page]) -> None:
    page = only_page(pages, "JPEG")
    require_depth(page, "JPEG", np.uint8)
    require_model(page, "JPEG", *_MODES)
    if page.has_alpha:
        raise ValueError("JPEG would lose its alpha channel: write a .png or a .tif")
    height, width = page.pixels.shape[:2]
    image = Image.frombytes(_MODES[page.model], (width, height), page.pixels.tobytes())
    image.save(
        file,
        "JPEG",
        quality=QUALITY,
        subsampling=0,
        icc_profile=page.icc,
        dpi=page.dpi or (0, 0),
        exif=exif_of(page),
    )
