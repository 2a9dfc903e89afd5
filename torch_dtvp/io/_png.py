"""PNG. libpng, through imagecodecs, codes the pixels, which Pillow would cut to 8 bits; other chunks are copied."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs

from ._format import Format, squeezed
from ._metadata import EXIF_MARK, Metadata
from ._page import Native, Page, Refused, check_declared_size, page_of

Chunk = tuple[bytes, bytes]  # its type and its content

_SIGNATURE, _HEADER_END = b"\x89PNG\r\n\x1a\n", 33
# These describe how the pixels were coded.
_OF_THE_PIXELS = (
    b"IHDR",
    b"PLTE",
    b"IDAT",
    b"IEND",
    b"tRNS",
    b"bKGD",
    b"hIST",
    b"sBIT",
    b"sPLT",
    b"iDOT",
    b"acTL",
    b"fcTL",
)
_TEXTS = b"tEXt", b"zTXt", b"iTXt"
_KEYWORDS = {"xmp": b"XML:com.adobe.xmp", "comment": b"Comment"}
_LIKE_SRGB = {  # a file that says nothing is taken to have these values
    b"gAMA": ("gamma", (45455,)),
    b"cHRM": ("chromaticities", (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)),
}
_INCH, _LARGEST_TEXT = 0.0254, 1 << 28


def _chunks(data: bytes) -> Iterator[Chunk]:
    start, kind = 8, b""
    while start + 12 <= len(data) and kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, start)
        yield kind, data[start + 8 : start + 8 + length]
        start += length + 12


def _joined(chunks: list[Chunk]) -> bytes:
    return b"".join(
        struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks
    )


def _inflated(data: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(data, _LARGEST_TEXT)
    except zlib.error:
        return None


def _text(kind: bytes, body: bytes) -> bytes | None:
    rest = body.partition(b"\0")[2]
    if kind != b"iTXt":
        return rest if kind == b"tEXt" else _inflated(rest[1:])
    text = rest[2:].split(b"\0", 2)[-1]
    return _inflated(text) if rest[:1] == b"\1" else text


def _is_near(body: bytes | None, numbers: tuple[int, ...]) -> bool:
    stored = (int.from_bytes((body or b"")[4 * index : 4 * index + 4]) for index in range(len(numbers)))
    return body is None or all(abs(first - second) <= 500 for first, second in zip(stored, numbers, strict=True))


def _metadata(chunks: list[Chunk]) -> tuple[Metadata, tuple[str, ...]]:
    """What other formats can hold too, and names for the rest."""
    found, texts = dict(chunks), {body.partition(b"\0")[0]: (kind, body) for kind, body in chunks if kind in _TEXTS}
    info: dict[str, Any] = {name: _text(*texts.pop(key)) for name, key in _KEYWORDS.items() if key in texts}
    if b"iCCP" in found:
        info["icc_profile"] = _text(b"zTXt", found[b"iCCP"])
    if found.get(b"pHYs", b"")[8:] == b"\1":
        info["dpi"] = [_INCH * density for density in struct.unpack_from(">II", found[b"pHYs"])]
    holds = ["text"] * bool(texts) + ["colour space"] * (b"cICP" in found and b"iCCP" not in found)
    if not found.keys() & {b"cICP", b"iCCP", b"sRGB"}:  # which would overrule these two
        holds += [name for kind, (name, srgb) in _LIKE_SRGB.items() if not _is_near(found.get(kind), srgb)]
    return Metadata.of(info | {"exif": found.get(b"eXIf")}), tuple(holds)


def read(path: Path, limit: float) -> list[Page]:
    data = path.read_bytes()
    chunks, (width, height) = list(_chunks(data)), struct.unpack_from(">II", data, 16)
    check_declared_size(width * height, limit)
    if any(kind == b"fdAT" for kind, _ in chunks):
        raise Refused("it is an animated PNG: save its frames as a multi-page TIFF")
    others = [chunk for chunk in chunks if chunk[0] not in _OF_THE_PIXELS]
    metadata, holds = _metadata(others)
    details: dict[str, Any] = {"orientation": metadata.orientation, "native": Native("PNG", others, holds)}
    return [page_of(imagecodecs.png_decode(data), metadata=metadata, **details)]


def _chunks_for(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc:
        yield b"iCCP", b"ICC Profile\0\0" + zlib.compress(metadata.icc)
    if metadata.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(density / _INCH) for density in metadata.dpi), 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif.removeprefix(EXIF_MARK)
    for name, keyword in _KEYWORDS.items():
        if text := getattr(metadata, name):
            yield b"iTXt", keyword + b"\0" * 5 + text


def write(file: BinaryIO, pages: list[Page], _: str) -> None:
    (page,) = pages
    chunks = page.native_to("PNG") or list(_chunks_for(page.metadata))
    if page.bits:
        chunks = [(b"sBIT", bytes([page.bits] * page.pixels.shape[2])), *chunks]
    data = imagecodecs.png_encode(squeezed(page.at_depth(8 * page.pixels.itemsize)), level=3)
    file.writelines([data[:_HEADER_END], _joined(chunks), data[_HEADER_END:]])


PNG = Format(
    "PNG",
    (".png",),
    lambda start: start.startswith(_SIGNATURE[:4]),
    read,
    write,
    keeps=("icc", "dpi", "exif", "xmp", "comment"),
    bits=16,
    largest_dpi=_INCH * (2**31 - 1),
)
