"""The metadata that several formats can hold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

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
