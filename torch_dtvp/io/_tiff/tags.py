"""A TIFF directory's tags: copied whole, or translated from and to the metadata of other formats."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import tifffile
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import DATATYPE, RESUNIT

from .._metadata import Metadata, parse_exif
from .micromanager import Tag

DESCRIPTION, COLOUR_MAP, XMP, IPTC, ICC, NODATA = 270, 320, 700, 33723, 34675, 42113
_EXIF_DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo
_DESCRIPTIVE = 271, 272, 305, 306, 315, 33432  # make, model, software, date, artist and copyright
# These say how the pixels were coded, and are written anew.
_OF_THE_PIXELS = {
    *tifffile.TIFF.TAG_FILTERED,
    254,
    282,
    283,
    296,
    COLOUR_MAP,
    347,
    *range(512, 522),
    529,
    530,
    531,
    532,
}
# These point to other places in the file.
TIED = {33628: "MetaMorph", 33629: "MetaMorph", 33630: "MetaMorph", 33631: "MetaMorph", 34412: "LSM", 33560: "Olympus"}
_NAMED = {33550: "GeoTIFF tags", 34264: "GeoTIFF tags", 34735: "GeoTIFF tags", 33922: "GeoTIFF tags"} | {
    NODATA: "no-data value",
    42112: "GDAL metadata",
    51123: "Micro-Manager metadata",
    50839: "ImageJ LUTs, labels and ranges",
}
_UNITS_IN_AN_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


def all_pages(pages: Any) -> Iterator[Any]:
    """Each followed by those in its subdirectories."""
    for page in pages or ():
        yield page.aspage()
        yield from all_pages(page.aspage().pages)


def nodata_tag(value: float | None) -> list[Tag]:
    return [] if value is None else [(NODATA, DATATYPE.ASCII, 0, f"{value:.17g}", True)]


def _as_written(tag: Tag, order: str) -> Tag:
    """Given the bytes of fractions, tifffile would count each numerator and denominator as a value."""
    code, kind, _, content, once = tag
    if kind not in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):
        return tag
    numbers = struct.unpack(f"{order}{len(content) // 4}{'I' if kind == DATATYPE.RATIONAL else 'i'}", content)
    return code, kind, len(numbers) // 2, numbers, once


def copied(page: Any) -> list[Tag]:
    pointers = DATATYPE.IFD, DATATYPE.IFD8
    tags = (tag for tag in page.tags if tag.code not in _OF_THE_PIXELS | TIED.keys() and tag.dtype not in pointers)
    return [_as_written(tag.astuple(), page.parent.byteorder) for tag in tags]


def exif_directories(exif: Image.Exif) -> dict[int, dict[int, Any]]:
    found = {int(code): dict(exif.get_ifd(code)) for code in _EXIF_DIRECTORIES if code in exif}
    found.get(ExifTags.IFD.Exif, {}).pop(ExifTags.IFD.Interop, None)  # which describes a JPEG
    return {code: directory for code, directory in found.items() if directory}


def exif_in(page: Any, file: BinaryIO) -> dict[int, dict[int, Any]]:
    if not any(code in page.tags for code in _EXIF_DIRECTORIES):
        return {}
    exif = Image.Exif()
    exif.endian, exif.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    exif.load_from_fp(file, page.offset)
    return exif_directories(exif)


def is_structured(page: Any) -> bool:
    """Whether its description is meant for programs."""
    return bool(page.is_imagej or page.is_ome or page.is_shaped)


def names(page: Any) -> list[str]:
    """What it holds beyond ``metadata``."""
    return [name for code, name in _NAMED.items() if code in page.tags] + descriptions(page)


def descriptions(page: Any) -> list[str]:
    return ["ImageJ axes and units"] * page.is_imagej + ["OME metadata"] * page.is_ome


def metadata(page: Any, directories: dict[int, dict[int, Any]]) -> Metadata:
    def content(code: int) -> bytes | None:
        return page.tags[code].astuple()[3] if code in page.tags else None

    exif = Image.Exif()
    exif.update({code: page.tags.valueof(code) for code in _DESCRIPTIVE if isinstance(page.tags.valueof(code), str)})
    is_worth_keeping = bool(directories or exif.keys() - {305})
    exif.update(directories)
    per_inch = _UNITS_IN_AN_INCH.get(page.resolutionunit, 0) * ("XResolution" in page.tags)
    info = {
        "icc_profile": content(ICC),
        "dpi": [per_inch * density for density in page.resolution],
        "exif": exif.tobytes() if is_worth_keeping else None,
        "xmp": content(XMP),
        "iptc": content(IPTC),
        "comment": None if is_structured(page) else page.description.encode() or None,
    }
    return Metadata.of(info)


def tags_for(metadata: Metadata) -> list[Tag]:
    exif = parse_exif(metadata.exif)
    texts = {code: exif.get(code) for code in (DESCRIPTION, *_DESCRIPTIVE)}
    encoded = {code: text.encode("latin-1", "replace") for code, text in texts.items() if isinstance(text, str)}
    encoded |= {DESCRIPTION: metadata.comment} if metadata.comment else {}
    blobs = (
        (ICC, DATATYPE.UNDEFINED, metadata.icc),
        (XMP, DATATYPE.BYTE, metadata.xmp),
        (IPTC, DATATYPE.UNDEFINED, metadata.iptc),
    )
    return [
        *((code, DATATYPE.ASCII, 0, text, True) for code, text in encoded.items()),
        *((code, kind, len(blob), blob, True) for code, kind, blob in blobs if blob),
        *([(ExifTags.Base.Orientation, DATATYPE.SHORT, 1, metadata.orientation, True)] * (metadata.orientation != 1)),
    ]


def placeholders(directories: dict[int, dict[int, Any]], bigtiff: bool) -> list[Tag]:
    """tifffile writes no EXIF directory, so its tag is held free under the unused number before it."""
    return [(code - 1, DATATYPE.LONG8 if bigtiff else DATATYPE.LONG, 1, 0, True) for code in directories]


def has_placeholder(page: Any) -> bool:
    return any(code - 1 in page.tags for code in _EXIF_DIRECTORIES)


def append_exif(file: BinaryIO, page: Any, directories: dict[int, dict[int, Any]]) -> None:
    """Fill in the placeholders of a page that has been written."""
    order, big = page.parent.byteorder, page.parent.is_bigtiff
    for code, entries in directories.items():
        file.seek(0)
        directory = ImageFileDirectory_v2(file.read(16 if big else 8), group=code)
        directory.update(entries)
        offset = file.seek(0, 2) + file.write(b"\0" * (file.tell() % 2))
        file.write(directory.tobytes(offset))
        file.seek(page.tags[code - 1].offset)
        file.write(struct.pack(order + ("HHQQ" if big else "HHII"), code, page.tags[code - 1].dtype, 1, offset))
