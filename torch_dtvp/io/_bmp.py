"""BMP, through Pillow."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from ._format import Format, squeezed
from ._metadata import Metadata
from ._page import Page, check_declared_size, page_of

_HEADER_SIZES = 12, 40, 52, 56, 64, 108, 124
_WITH_PROFILE = b"DEBM", b"KNIL"  # in the longest header: embedded or linked


def _recognises(start: bytes) -> bool:
    return start.startswith(b"BM") and int.from_bytes(start[14:18], "little") in _HEADER_SIZES


def _has_profile(path: Path) -> bool:
    """Pillow passes over it."""
    with open(path, "rb") as file:
        start = file.read(74)
    return start[14] == _HEADER_SIZES[-1] and start[70:74] in _WITH_PROFILE


def read(path: Path, limit: float) -> list[Page]:
    with BmpImageFile(path) as image:
        check_declared_size(image.width * image.height, limit)
        pixels = np.array(image.convert({"1": "L", "P": "RGB"}.get(image.mode, image.mode)))
        lost = ("colour profile",) if _has_profile(path) else ()
        return [page_of(pixels, metadata=Metadata.of(image.info), unwritable_metadata=lost)]


def write(file: BinaryIO, pages: list[Page], _: str) -> None:
    (page,) = pages
    Image.fromarray(squeezed(page.at_depth(8))).save(file, "BMP", dpi=page.metadata.dpi or (0, 0))


BMP = Format("BMP", (".bmp",), _recognises, read, write, keeps=("dpi",), bits=8, alpha=False, largest_dpi=5e7)
