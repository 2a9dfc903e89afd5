"""The metadata that several formats can hold."""

import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import ExifTags, Image

ORIENTATION = ExifTags.Base.Orientation
EXIF_MARK = b"Exif\0\0"
NAMES = {
    "icc": "colour profile",
    "dpi": "resolution",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "comment": "comment",
}


def parse_exif(data: bytes | None) -> Image.Exif:
    """A damaged block counts as empty, for the picture is still sound."""
    exif = Image.Exif()
    try:
        exif.load(data or b"")
    except Exception:
        return Image.Exif()
    return exif


def with_pixel_type(xml: bytes, dtype: np.dtype, image: int | None = None) -> bytes:
    """OME-XML in which one image, or each, has that type. Every other byte stays, as it would not under a parser."""
    name, numbers = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name).encode(), itertools.count()

    def changed(tag: re.Match[bytes]) -> bytes:
        new = re.sub(rb"""(?<=\sType=["'])\w+""", name, tag[0]) if image in (None, next(numbers)) else tag[0]
        return new if new == tag[0] else re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", new)

    return re.sub(rb"<(\w+:)?Pixels\s[^>]*>", changed, xml)


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None  # starts with EXIF_MARK
    xmp: bytes | None = None
    iptc: bytes | None = None
    comment: bytes | None = None

    @staticmethod
    def of(info: Mapping[Any, Any]) -> "Metadata":
        """From what Pillow calls an image's info."""
        exif, dpi = info.get("exif"), info.get("dpi")
        return Metadata(
            icc=info.get("icc_profile"),
            dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
            exif=EXIF_MARK + exif.removeprefix(EXIF_MARK) if exif else None,
            xmp=info.get("xmp"),
            iptc=info.get("iptc"),
            comment=info.get("comment"),
        )

    def for_pillow(self) -> dict[str, bytes]:
        named = {"icc_profile": self.icc, "exif": self.exif, "xmp": self.xmp}
        return {name: value for name, value in named.items() if value}

    def without(self, names: Iterable[str]) -> "Metadata":
        return replace(self, **dict.fromkeys(names))

    @property
    def orientation(self) -> int:
        value = parse_exif(self.exif).get(ORIENTATION, 1)
        return value if isinstance(value, int) and 1 <= value <= 8 else 1

    def with_orientation(self, orientation: int) -> "Metadata":
        if orientation == self.orientation:
            return self
        exif = parse_exif(self.exif)
        exif[ORIENTATION] = orientation
        return replace(self, exif=exif.tobytes())
