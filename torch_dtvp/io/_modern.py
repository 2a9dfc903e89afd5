"""WebP and AVIF, through Pillow and imagecodecs, and HEIC, through pillow-heif.

Neither library tells whether a WebP is lossless, or an AVIF's depth, colour space, crop and further pictures. Those are
looked up by their four-letter names.
"""

import re
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from ._format import Format, library, squeezed
from ._metadata import NAMES, Metadata
from ._page import Native, Page, Refused, check_declared_size, page_of

QUALITY = 95
_KEPT = "icc", "exif", "xmp"
_BEYOND_THE_WRITERS = {  # of AVIF: the box, item or auxiliary picture that declares each
    b"clap": "crop",
    b"tmap": "gain map",
    b"gainmap": "gain map",
    b"auxiliary:depth": "depth map",
    b"a1lx": "progressive layers",
}


def _brands(start: bytes) -> bytes:
    return start[8 : int.from_bytes(start[:4])] if start[4:8] == b"ftyp" else b""


def _still(image: Any, limit: float) -> dict[str, Any]:
    check_declared_size(image.width * image.height, limit)
    if image.n_frames > 1:
        raise Refused("it is animated: save its frames as a multi-page TIFF")
    metadata = Metadata.of(image.info)
    return {"metadata": metadata, "orientation": metadata.orientation}


def _read_webp(path: Path, limit: float) -> list[Page]:
    from PIL.WebPImagePlugin import WebPImageFile

    with WebPImageFile(path) as image:
        details, coding = _still(image, limit), re.search(b"VP8[ L]", path.read_bytes())
        return [page_of(np.array(image), native=Native("WebP", coding and coding[0] == b"VP8L"), **details)]


def _write_webp(file: BinaryIO, pages: list[Page], _: str) -> None:
    """Lossless, unless it came from a WebP that was not."""
    (page,) = pages
    lossless, image = page.native_to("WebP") is not False, Image.fromarray(squeezed(page.at_depth(8)))
    options: dict[str, Any] = {"lossless": True, "method": 1} if lossless else {"quality": QUALITY}
    image.save(file, "WEBP", exact=True, **options, **page.metadata.for_pillow())


def _read_avif(path: Path, limit: float) -> list[Page]:
    from PIL.AvifImagePlugin import AvifImageFile

    data = path.read_bytes()
    with AvifImageFile(path) as image:
        details = _still(image, limit)
    pixels, meta = imagecodecs.avif_decode(data), data[: data.find(b"mdat", data.find(b"av1C"))]
    colours, twelve = meta.find(b"colrnclx") + 8, meta[meta.find(b"av1C") + 6] & 0x20
    signalled = [int.from_bytes(meta[at : at + 2]) for at in (colours, colours + 2)] if colours > 8 else [2, 2]
    unusual = not details["metadata"].icc and not (signalled[0] in (1, 2) and signalled[1] in (1, 2, 6, 13))
    return [
        page_of(
            pixels,
            bits=None if pixels.dtype == np.uint8 else 12 if twelve else 10,
            native=Native("AVIF", signalled if unusual else [], ("colour space",) * unusual),
            unwritable_metadata=tuple(name for mark, name in _BEYOND_THE_WRITERS.items() if mark in meta),
            **details,
        )
    ]


def _beyond_pillow(page: Page) -> bool:
    """Pillow writes 8 bits and metadata, and imagecodecs any depth and colour space."""
    return page.pixels.dtype != np.uint8 or bool(page.native_to("AVIF"))


def _check_avif(pages: list[Page]) -> list[str]:
    return [NAMES[name] for name in _KEPT if _beyond_pillow(pages[0]) and getattr(pages[0].metadata, name)]


def _write_avif(file: BinaryIO, pages: list[Page], _: str) -> None:
    (page,) = pages
    if not _beyond_pillow(page):
        image = Image.fromarray(squeezed(page.at_depth(8)))
        image.save(file, "AVIF", quality=QUALITY, subsampling="4:4:4", speed=8, **page.metadata.for_pillow())
        return
    bits = next(depth for depth in (8, 10, 12) if 2**depth > page.top)
    colours: dict[str, Any] = dict(zip(("primaries", "transfer"), page.native_to("AVIF") or [], strict=False))
    pixels = squeezed(page.turned_upright().at_depth(bits))
    file.write(imagecodecs.avif_encode(pixels, QUALITY, speed=8, bitspersample=bits, pixelformat="yuv444", **colours))


def _read_heic(path: Path, limit: float) -> list[Page]:
    heif = library("pillow_heif", "heic")
    images = heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_declared_size(sum(image.size[0] * image.size[1] for image in images), limit)

    def page(image: Any) -> Page:
        info = image.info
        heif.set_orientation(info)  # the decoder has turned it already
        colours = info.get("nclx_profile") or {}
        unusual = colours.get("color_primaries", 1) not in (1, 2) and not info.get("icc_profile")
        own = {"primary": info["primary"], "thumbnails": info.get("thumbnails", [])}  # these are drawn anew
        holds = ("colour space",) * unusual + ("choice of the primary image",) * (images.primary_index > 0)
        return page_of(
            np.array(image),
            premultiplied=image.premultiplied_alpha,
            bits=info["bit_depth"] if info["bit_depth"] > 8 else None,
            metadata=Metadata.of(info),
            native=Native("HEIC", own | ({"nclx_profile": colours} if unusual else {}), holds),
            unwritable_metadata=("depth or gain maps",) * bool(info.get("depth_images") or info.get("aux")),
        )

    return [page(image) for image in images]


def _check_heic(pages: list[Page]) -> list[str]:
    library("pillow_heif", "heic")
    return []


def _write_heic(file: BinaryIO, pages: list[Page], _: str) -> None:
    images = library("pillow_heif", "heic").HeifFile()
    for page in pages:
        page = page.straight().turned_upright()
        bits = next(depth for depth in (8, 10, 12) if 2**depth > page.top)
        mode = ("L", "LA", "RGB", "RGBA")[page.pixels.shape[2] - 1] + (f";{bits}" if bits > 8 else "")
        image = images.add_frombytes(mode, page.pixels.shape[1::-1], page.at_depth(bits).tobytes())
        image.info.update(page.metadata.for_pillow() | (page.native_to("HEIC") or {}))
    images.save(file, quality=QUALITY, chroma=444)


WEBP = Format(
    "WebP",
    (".webp",),
    lambda start: start[:4] + start[8:12] == b"RIFFWEBP",
    _read_webp,
    _write_webp,
    keeps=_KEPT,
    bits=8,
    largest_side=16_383,
)
AVIF = Format(
    "AVIF",
    (".avif",),
    lambda start: b"avi" in _brands(start),
    _read_avif,
    _write_avif,
    keeps=_KEPT,
    bits=12,
    check=_check_avif,
)
HEIC = Format(
    "HEIC",
    (".heic", ".heif", ".hif"),
    lambda start: b"hei" in _brands(start) or b"mif1" in _brands(start),
    _read_heic,
    _write_heic,
    keeps=_KEPT,
    bits=12,
    pages=True,
    check=_check_heic,
)
