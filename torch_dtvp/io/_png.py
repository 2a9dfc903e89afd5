"""PNG. Pillow reads and writes the chunks, and imagecodecs codes the pixels, which Pillow would cut to 8 bits."""

import io
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo, PngStream, getchunks, putchunk

from ._format import Format, squeezed
from ._metadata import Metadata
from ._page import Native, Page, Refused, check_declared_size, page_of

Chunk = tuple[bytes, bytes]  # its type and its content

_SIGNATURE, _HEADER_END = b"\x89PNG\r\n\x1a\n", 33
_OF_THE_PIXELS = b"IHDR PLTE IDAT IEND tRNS bKGD hIST sBIT sPLT iDOT acTL fcTL".split()  # and so not copied
_XMP = "XML:com.adobe.xmp"
_LIKE_SRGB: dict[str, Any] = {"gamma": 0.45455, "chromaticity": (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)}
_INCH, _LARGEST_TEXT = 0.0254, 1 << 28


def _parsed(data: bytes) -> tuple[list[Chunk], Any]:
    """The chunks to copy, and the stream that has read them. ``Image.open`` keeps no chunk that it does not know."""
    file, chunks, kind = io.BytesIO(data), [], b""
    stream, end = PngStream(file), len(_SIGNATURE)
    while kind != b"IEND" and file.seek(end) < len(data):
        kind, start, length = stream.read()
        end = start + length + 4
        if kind not in _OF_THE_PIXELS:
            chunks.append((kind, data[start : start + length]))
        with suppress(AttributeError, EOFError, ValueError, SyntaxError):  # unknown, pixels, too large or damaged
            stream.call(kind, start, length)
    return chunks, stream


def _metadata(chunks: list[Chunk], stream: Any) -> tuple[Metadata, tuple[str, ...]]:
    """What other formats can hold too, and names for the rest."""
    info, kinds = stream.im_info, dict(chunks)
    texts = {body.partition(b"\0")[0].decode("latin-1"): body for kind, body in chunks if kind.endswith(b"Xt")}
    if "xmp" not in info and _XMP in texts:  # Pillow inflates at most a megabyte, which an editor's history outgrows
        with suppress(zlib.error):
            info["xmp"] = zlib.decompressobj().decompress(texts[_XMP].split(b"\0", 4)[-1], _LARGEST_TEXT)
    holds = ["text"] * bool(texts.keys() - {_XMP, "Comment"})
    holds += ["colour space"] * (bool(kinds.keys() & {b"cICP", b"iCCP"}) and not info.get("icc_profile"))
    if not kinds.keys() & {b"cICP", b"iCCP", b"sRGB"}:  # which would overrule these two
        holds += [name for name, usual in _LIKE_SRGB.items() if not np.allclose(info.get(name, usual), usual, 0, 0.005)]
    # Pillow files each text under its keyword, which may be any word.
    known = {name: value for name, value in info.items() if name not in stream.im_text}
    return Metadata.of(known | {"comment": stream.im_text.get("Comment", "").encode() or None}), tuple(holds)


def read(path: Path, limit: float) -> list[Page]:
    data = path.read_bytes()
    chunks, stream = _parsed(data)
    check_declared_size(stream.im_size[0] * stream.im_size[1], limit)
    if b"fdAT" in dict(chunks):
        raise Refused("it is an animated PNG: save its frames as a multi-page TIFF")
    metadata, holds = _metadata(chunks, stream)
    details: dict[str, Any] = {"orientation": metadata.orientation, "native": Native("PNG", chunks, holds)}
    return [page_of(imagecodecs.png_decode(data), metadata=metadata, **details)]


def _chunks_for(metadata: Metadata) -> list[Chunk]:
    """Those that Pillow writes beside a single pixel."""
    texts = PngInfo()
    for keyword, text in ((_XMP, metadata.xmp), ("Comment", metadata.comment)):
        if text:
            texts.add_itxt(keyword, text)
    chunks = getchunks(Image.new("L", (1, 1)), pnginfo=texts, dpi=metadata.dpi, **metadata.for_pillow())
    return [(kind, body) for kind, body, _ in chunks if kind not in _OF_THE_PIXELS]


def write(file: BinaryIO, pages: list[Page], _: str) -> None:
    (page,) = pages
    depth = [(b"sBIT", bytes([page.bits] * page.pixels.shape[2]))] if page.bits else []
    data = imagecodecs.png_encode(squeezed(page.at_depth(8 * page.pixels.itemsize)), level=3)
    file.write(data[:_HEADER_END])
    for chunk in depth + (page.native_to("PNG") or _chunks_for(page.metadata)):
        putchunk(file, *chunk)
    file.write(data[_HEADER_END:])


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
