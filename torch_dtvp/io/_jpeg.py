"""JPEG. Pillow reads the headers and codes 8-bit pictures; imagecodecs codes deeper and lossless ones."""

import io
import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from .._common.limits import JPEG_PIXELS_A_BYTE
from ._format import Format, squeezed
from ._metadata import NAMES, Metadata
from ._page import Native, Page, check_declared_size

QUALITY = 95
_MODELS, _MODES = {1: "grey", 3: "rgb", 4: "cmyk"}, {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}
_MARKERS = {f"APP{number}": 0xE0 + number for number in range(16)} | {"COM": 0xFE}
_END, _END_OR_START, _IPTC = b"\xff\xd9", re.compile(rb"\xff[\xd8\xd9]"), 0x404
_DEEP_FRAME = re.compile(rb"(?<=\xff[\xc1-\xc3]\x00[\x0b\x11\x14])[\x02-\x07\x09-\x10]")  # its bits a sample
_LONGEST = 65_500  # bytes of metadata in one segment


class _Source(NamedTuple):
    segments: list[tuple[str, bytes]]  # as Pillow lists them
    lossless: bool


def _header(data: bytes) -> tuple[Any, int]:
    """The picture as Pillow opens it, and its bits a sample. ``Image.open`` would apply a size limit of its own."""
    try:
        return JpegImageFile(io.BytesIO(data)), 8
    except SyntaxError:
        if (depth := _DEEP_FRAME.search(data)) is None:
            raise
    # Pillow refuses any depth but 8, and imagecodecs reads no metadata.
    return JpegImageFile(io.BytesIO(_DEEP_FRAME.sub(b"\x08", data, 1))), depth[0][0]


def _decoded(data: bytes, by_pillow: bool) -> np.ndarray:
    return np.array(JpegImageFile(io.BytesIO(data))) if by_pillow else imagecodecs.jpeg8_decode(data)


def _has_all_scans(data: bytes, header: Any) -> bool:
    """A progressive file sends its coefficients in parts, each to ever more bits. No decoder says if one is missing."""
    done = set()
    for found in re.finditer(rb"\xff\xda\x00(.)", data, re.DOTALL):
        scan = data[found.end() : found.end() + found[1][0] - 2]
        first, last, bits = scan[-3:] if header.info.get("progressive") else (0, 63, 0)
        if not bits & 15:
            done |= {(channel, index) for channel in scan[1:-3:2] for index in range(first, last + 1)}
    return len(done) == 64 * header.layers


def _decoded_without_end(data: bytes, by_pillow: bool) -> np.ndarray:
    """A decoder makes up what is missing. If two different endings give one picture, it has needed neither."""
    data = data[: len(data.rstrip(b"\0")) + 2].rstrip(b"\xff")  # a file that was cut off may be filled with zeros
    restarts = b"".join(b"\x55\xa5" * 32 + bytes([0xFF, 0xD0 + number]) for number in range(8))
    plain, other = (_decoded(data + ending + _END, by_pillow) for ending in (b"", restarts))
    if not np.array_equal(plain, other):
        raise OSError("it ends before its last pixels")
    warnings.warn("the file lacks its end marker, but all its pixels are there", stacklevel=2)
    return plain


def read(path: Path, limit: float) -> list[Page]:
    data = path.read_bytes()
    header, bits = _header(data)
    (width, height), info, lossless = header.size, header.info, not header.quantization
    check_declared_size(width * height, limit)
    if width * height > JPEG_PIXELS_A_BYTE * max(len(data), 10_000):  # a decoder would make up the rest
        raise OSError(f"it declares {width} x {height} pixels, more than its {len(data):,} bytes can hold")
    by_pillow, first_scan = bits == 8 and not lossless, data.rindex(b"\xff\xda", 0, header.fp.tell())
    stop = found.start() if (found := _END_OR_START.search(data, first_scan)) else len(data)
    end, trailer = data.startswith(_END, stop), data[stop:].removeprefix(_END)
    if not (end or _has_all_scans(data[first_scan:stop], header)):
        raise OSError("it ends before its last scan")
    # Adobe's segment says how the colours were coded, and MPF's points to pictures after the end.
    kept = [(name, body) for name, body in header.applist if name != "APP14" and not body.startswith(b"MPF\0")]
    others = any(name not in ("APP0", "APP1", "APP2", "APP13", "COM") for name, _ in kept)
    # Where the file states no resolution, Pillow makes one up.
    info |= {"iptc": info.get("photoshop", {}).get(_IPTC), "dpi": info["dpi"] if info.get("jfif_unit") else None}
    metadata = Metadata.of(info | {"comment": b"\n".join(body for name, body in kept if name == "COM") or None})
    page = Page(
        np.atleast_3d(_decoded(data, by_pillow) if end else _decoded_without_end(data[:stop], by_pillow)),
        _MODELS[header.layers],
        bits=None if bits in (8, 16) else bits,
        orientation=metadata.orientation,
        metadata=metadata,
        native=Native("JPEG", _Source(kept, lossless), ("application data",) * others),
        unwritable_metadata=("appended pictures, depth or gain maps, video or other data",)
        * bool(trailer.strip(b"\0\xff\r\n ")),
    )
    return [page]


def _too_long(metadata: Metadata) -> list[str]:
    return [name for name in ("exif", "xmp", "iptc", "comment") if len(getattr(metadata, name) or b"") > _LONGEST]


def _check(pages: list[Page]) -> list[str]:
    (page,) = pages
    if page.native_to("JPEG") is not None:
        return []
    if page.pixels.dtype != np.uint8:
        raise ValueError(f"JPEG would lose the depth of its {page.pixels.dtype} values: write a .png or a .tif")
    return [NAMES[name] for name in _too_long(page.metadata)]


def _segment(name: str, body: bytes) -> bytes:
    return bytes([0xFF, _MARKERS[name]]) + (len(body) + 2).to_bytes(2) + body


def _by_pillow(pixels: np.ndarray, model: str, **metadata: Any) -> bytes:
    file, image = io.BytesIO(), Image.frombytes(_MODES[model], pixels.shape[1::-1], pixels.tobytes())
    image.save(file, "JPEG", quality=QUALITY, subsampling=0, **metadata)
    return file.getvalue()


def _from_elsewhere(page: Page) -> bytes:
    metadata = page.metadata.without(_too_long(page.metadata)).with_orientation(page.orientation)
    options: dict[str, Any] = metadata.for_pillow() | {"dpi": metadata.dpi or (0, 0), "comment": metadata.comment}
    if iptc := metadata.iptc:  # which Pillow reads, but does not write
        resource = b"8BIM" + _IPTC.to_bytes(2) + b"\0\0" + len(iptc).to_bytes(4) + iptc + bytes(len(iptc) % 2)
        options["extra"] = _segment("APP13", b"Photoshop 3.0\0" + resource)
    return _by_pillow(page.at_depth(8), page.model, **options)


def _with_its_segments(page: Page, source: _Source) -> bytes:
    pixels = squeezed(page.pixels)
    if source.lossless or pixels.dtype != np.uint8:
        options: dict[str, Any] = {"lossless": True} if source.lossless else {"level": QUALITY, "subsampling": "444"}
        data = bytes(imagecodecs.jpeg8_encode(pixels, bitspersample=page.bits or 8 * pixels.itemsize, **options))
    else:
        data = _by_pillow(pixels, page.model)
    # A JFIF segment, APP0, comes first. It also declares the colours to be YCbCr or grey.
    start = 4 + int.from_bytes(data[4:6]) if data[3] == _MARKERS["APP0"] else 2
    segments = [each for each in source.segments if each[0] != "APP0" or start > 2 or page.model == "cmyk"]
    head = data[:2] if "APP0" in dict(segments) else data[:start]
    return b"".join([head, *(_segment(*each) for each in segments), data[start:]])


def write(file: BinaryIO, pages: list[Page], _: str) -> None:
    (page,) = pages
    source = page.native_to("JPEG")
    file.write(_from_elsewhere(page) if source is None else _with_its_segments(page, source))


JPEG = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jfif", ".jpe"),
    lambda start: start.startswith(b"\xff\xd8\xff"),
    read,
    write,
    keeps=tuple(NAMES),
    models=tuple(_MODES),
    bits=16,
    alpha=False,
    largest_side=65_500,
    largest_dpi=65_535,
    check=_check,
)
