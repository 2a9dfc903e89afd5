"""JPEG. Pillow codes 8-bit pictures, and libjpeg-turbo, through imagecodecs, deeper and lossless ones."""

import io
import re
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from .._common.limits import JPEG_PIXELS_A_BYTE
from ._format import Format, squeezed
from ._metadata import EXIF_MARK, NAMES, Metadata
from ._page import Native, Page, check_declared_size

Segment = tuple[int, bytes]  # its marker and its content

QUALITY = 95
_MODELS, _MODES = {1: "grey", 3: "rgb", 4: "cmyk"}, {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}
_JFIF, _APP1, _APP2, _PHOTOSHOP, _ADOBE, _COMMENT, _SCAN = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xFE, 0xDA
_FRAMES, _LOSSLESS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}, 0xC3
_PROGRESSIVE, _START, _END = (0xC2, 0xC6, 0xCA, 0xCE), 0xD8, 0xD9
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")  # but for the restarts within a scan
_XMP, _ICC, _IPTC = b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0", b"8BIM\4\4\0\0"
_LONGEST = 65_533  # bytes in a segment


class _Source(NamedTuple):
    segments: list[Segment]
    lossless: bool


def _segments(data: bytes) -> tuple[list[Segment], int]:
    """Those of the first picture, and where it stops: at its end marker, or at whatever comes in place of that."""
    segments, start = [], 2
    while (found := _MARKER.search(data, start)) and (marker := found[0][1]) not in (_START, _END):
        start = found.end() + int.from_bytes(data[found.end() : found.end() + 2])
        segments.append((marker, data[found.end() + 2 : start]))
    return segments, found.start() if found else len(data)


def _decoded(data: bytes, by_pillow: bool) -> np.ndarray:
    if not by_pillow:
        return imagecodecs.jpeg8_decode(data)
    with JpegImageFile(io.BytesIO(data)) as image:  # Image.open has a size limit of its own
        return np.array(image)


def _has_all_scans(segments: list[Segment], kind: int, channels: int) -> bool:
    """A progressive file sends its coefficients in parts, each to ever more bits."""
    done = set()
    for scan in (body for marker, body in segments if marker == _SCAN):
        first, last, bits = scan[-3:] if kind in _PROGRESSIVE else (0, 63, 0)
        if not bits & 15:
            done |= {(channel, index) for channel in scan[1:-3:2] for index in range(first, last + 1)}
    return len(done) == 64 * channels


def _decoded_without_end(data: bytes, by_pillow: bool) -> np.ndarray:
    """A decoder makes up what is missing. If two different endings give one picture, it has needed neither."""
    data = data[: len(data.rstrip(b"\0")) + 2].rstrip(b"\xff")  # a file that was cut off may be filled with zeros
    restarts = b"".join(b"\x55\xa5" * 32 + bytes([0xFF, 0xD0 + number]) for number in range(8))
    plain, other = (_decoded(data + ending + bytes([0xFF, _END]), by_pillow) for ending in (b"", restarts))
    if not np.array_equal(plain, other):
        raise OSError("it ends before its last pixels")
    warnings.warn("the file lacks its end marker, but all its pixels are there", stacklevel=2)
    return plain


def _is_carried_over(marker: int, body: bytes) -> bool:
    """Adobe's segment says how the colours were coded, and MPF's points to images after the end."""
    return (marker >> 4 == 0xE or marker == _COMMENT) and marker != _ADOBE and not body.startswith(b"MPF\0")


def _metadata(segments: list[Segment]) -> Metadata:
    def after(wanted: int, mark: bytes) -> list[bytes]:
        return [body.removeprefix(mark) for marker, body in segments if marker == wanted and body.startswith(mark)]

    resource = b"".join(after(_PHOTOSHOP, b"Photoshop 3.0\0")).partition(_IPTC)[2]
    info: dict[str, Any] = {
        "icc_profile": b"".join(part[2:] for part in sorted(after(_APP2, _ICC))),
        "exif": b"".join(after(_APP1, EXIF_MARK)),
        "xmp": b"".join(after(_APP1, _XMP)),
        "iptc": resource[4 : 4 + int.from_bytes(resource[:4])],
        "comment": b"\n".join(after(_COMMENT, b"")),
    }
    for header in after(_JFIF, b"JFIF\0"):
        unit, *densities = struct.unpack_from(">BHH", header, 2)
        info["dpi"] = [density * {1: 1, 2: 2.54}.get(unit, 0) for density in densities]
    return Metadata.of({name: value or None for name, value in info.items()})


def read(path: Path, limit: float) -> list[Page]:
    data = path.read_bytes()
    segments, stop = _segments(data)
    kind, frame = next(segment for segment in segments if segment[0] in _FRAMES)
    bits, height, width, channels = struct.unpack_from(">BHHB", frame)
    check_declared_size(width * height, limit)
    if width * height > JPEG_PIXELS_A_BYTE * max(len(data), 10_000):  # a decoder would make up the rest
        raise OSError(f"it declares {width} x {height} pixels, more than its {len(data):,} bytes can hold")
    by_pillow = bits == 8 and kind != _LOSSLESS
    if data[stop : stop + 2] == bytes([0xFF, _END]):
        pixels, trailer = _decoded(data, by_pillow), data[stop + 2 :]
    elif _has_all_scans(segments, kind, channels):
        pixels, trailer = _decoded_without_end(data[:stop], by_pillow), data[stop:]
    else:
        raise OSError("it ends before its last scan")
    kept, metadata = [segment for segment in segments if _is_carried_over(*segment)], _metadata(segments)
    appended = bool(trailer.strip(b"\0\xff\r\n "))
    others = any(marker not in (_JFIF, _APP1, _APP2, _PHOTOSHOP, _COMMENT) for marker, _ in kept)
    page = Page(
        np.atleast_3d(pixels),
        _MODELS[channels],
        bits=None if bits in (8, 16) else bits,
        orientation=metadata.orientation,
        metadata=metadata,
        native=Native("JPEG", _Source(kept, kind == _LOSSLESS), ("application data",) * others),
        doomed=("appended pictures, depth or gain maps, video or other data",) * appended,
    )
    return [page]


def _segments_for(metadata: Metadata) -> dict[str, list[Segment]]:
    icc, step = metadata.icc or b"", _LONGEST - len(_ICC) - 2
    parts = [icc[start : start + step] for start in range(0, len(icc), step)]
    dpi, iptc = [round(density) for density in metadata.dpi or (0, 0)], metadata.iptc or b""
    resource = b"Photoshop 3.0\0" + _IPTC + len(iptc).to_bytes(4) + iptc + b"\0" * (len(iptc) % 2)
    segments = {
        "dpi": [(_JFIF, b"JFIF\0\1\1\1" + struct.pack(">HHH", *(min(each, 65_535) for each in dpi), 0))],
        "exif": [(_APP1, metadata.exif or b"")],
        "xmp": [(_APP1, _XMP + (metadata.xmp or b""))],
        "icc": [(_APP2, _ICC + bytes([index + 1, len(parts)]) + part) for index, part in enumerate(parts)],
        "iptc": [(_PHOTOSHOP, resource)],
        "comment": [(_COMMENT, metadata.comment or b"")],
    }
    return {name: some for name, some in segments.items() if getattr(metadata, name)}


def _too_long(segments: list[Segment]) -> bool:
    return any(len(body) > _LONGEST for _, body in segments)


def _check(pages: list[Page]) -> list[str]:
    (page,) = pages
    if page.native_to("JPEG") is not None:
        return []
    if page.pixels.dtype != np.uint8:
        raise ValueError(f"JPEG would lose the depth of its {page.pixels.dtype} values: write a .png or a .tif")
    return [NAMES[name] for name, segments in _segments_for(page.metadata).items() if _too_long(segments)]


def _encoded(page: Page, source: _Source | None) -> bytes:
    pixels = squeezed(page.pixels if source else page.at_depth(8))
    if source is not None and (source.lossless or pixels.dtype != np.uint8):
        options: dict[str, Any] = {"lossless": True} if source.lossless else {"level": QUALITY, "subsampling": "444"}
        return bytes(imagecodecs.jpeg8_encode(pixels, bitspersample=page.bits or 8 * pixels.itemsize, **options))
    file = io.BytesIO()
    image = Image.frombytes(_MODES[page.model], pixels.shape[1::-1], pixels.tobytes())
    image.save(file, "JPEG", quality=QUALITY, subsampling=0)
    return file.getvalue()


def write(file: BinaryIO, pages: list[Page], _: str) -> None:
    (page,) = pages
    source = page.native_to("JPEG")
    if source is None:
        named = _segments_for(page.metadata)
        if _too_long(named.get("exif", [])):  # the picture must still stand upright
            named["exif"] = [(_APP1, Metadata().with_orientation(page.orientation).exif or EXIF_MARK)]
        segments = [segment for some in named.values() if not _too_long(some) for segment in some]
    else:
        segments = source.segments
    data = _encoded(page, source)
    has_header = data[3] == _JFIF  # which also declares the colours to be YCbCr or grey
    segments = [(marker, body) for marker, body in segments if has_header or page.model == "cmyk" or marker != _JFIF]
    start = 4 + int.from_bytes(data[4:6]) if has_header else 2
    own_header = b"" if any(marker == _JFIF for marker, _ in segments) else data[2:start]
    headers = [struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments]
    file.writelines([data[:2], own_header, *headers, data[start:]])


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
