"""PNG: libpng (through imagecodecs) for the pixels, which Pillow would cut to 8 bits, and Pillow for the rest."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngImageFile

from ._jpeg import ORIENTATION, exif_of
from ._page import Page, Refused, check_declared_size, only_page, page_of, require_depth, require_model

_HEADER_END = 33  # the signature and the IHDR chunk
_METADATA = b"iCCP", b"pHYs", b"eXIf", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"tEXt", b"zTXt", b"iTXt"


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk's type, and the whole chunk."""
    start = 8
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        yield kind, data[start : start + length + 12]
        start += length + 12


def _metadata(data: bytes) -> bytes:
    return b"".join(chunk for kind, chunk in _chunks(data) if kind in _METADATA)


def read(path: Path, limit: float) -> list[Page]:
    with PngImageFile(path) as header:
        check_declared_size(header.width * header.height, limit)
        if header.n_frames > 1:
            raise Refused("it is an animated PNG: save its frames as a multi-page TIFF")
        info = header.info
    data = path.read_bytes()
    pixels = imagecodecs.png_decode(data)
    exif = Image.Exif()
    exif.load(next((chunk[8:-4] for kind, chunk in _chunks(data) if kind == b"eXIf"), b""))
    return [
        page_of(
            pixels,
            orientation=exif.get(ORIENTATION, 1),
            icc=info.get("icc_profile"),
            dpi=info.get("dpi"),
            exif=exif.tobytes() if exif else None,
            native=("png", _metadata(data)),
        )
    ]


def write(file: BinaryIO, pages: list[Page]) -> None:
    page = only_page(pages, "PNG")
    require_depth(page, "PNG", np.uint8, np.uint16)
    require_model(page, "PNG", "grey", "rgb")
    metadata = page.native_to("png")
    if metadata is None:  # let Pillow encode it around a dummy pixel
        carrier = io.BytesIO()
        Image.new("L", (1, 1)).save(carrier, "PNG", icc_profile=page.icc, dpi=page.dpi, exif=exif_of(page))
        metadata = _metadata(carrier.getvalue())
    pixels = page.pixels[..., 0] if page.pixels.shape[2] == 1 else page.pixels
    data = imagecodecs.png_encode(np.array(pixels, order="C"), level=3)
    file.writelines([data[:_HEADER_END], metadata, data[_HEADER_END:]])
