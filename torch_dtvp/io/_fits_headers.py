"""Which parts of a FITS file are pictures, from its headers alone."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from ._format import library
from ._page import check_declared_size

BLOCK = 2880
# Whole words of an extension's name, or of what it declares itself to be. The first kind that a file has is restored.
SCIENCE = {"SCI", "DATA", "IMAGE"}
MODELS = {"BACKGROUND", "BKG", "BKGD", "BACK", "SKY", "PSF", "EXP", "EXPOSURE", "EXPTIME", "EXPMAP", "AREA"}
ERRORS = {
    *("ERR", "ERRS", "ERROR", "ERRORS", "STDERR", "STD", "STDDEV", "STDEV", "SIG", "SIGMA", "RMS", "NOISE", "STAT"),
    *("VAR", "VARIANCE", "IVAR", "INVVAR", "COV", "COVARIANCE", "UNC", "UNCERT", "UNCERTAINTY"),
    *(
        "WHT",
        "WGT",
        "WEIGHT",
        "WEIGHTS",
        "WMAP",
        "CTX",
        "CON",
        "CONTEXT",
        "SEG",
        "SEGMAP",
        "SEGMENTATION",
        "SAMP",
        "TIME",
    ),
    *("MASK", "MASKS", "DQ", "PIXELDQ", "GROUPDQ", "FLAG", "FLAGS", "QUAL", "QUALITY", "BPM", "BADPIX"),
}
COORDINATES = {"WAVE", "WAVELENGTH", "LAMBDA", "WCS", "WCSDVARR", "IMARR", "DIST", "DISTORTION"}


class Unit(NamedTuple):
    """A header, and the shape of its image."""

    header: Any
    shape: tuple[int, ...]  # empty for a table

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "" if "XTENSION" in self.header else "PRIMARY")).upper()

    @property
    def rank(self) -> int:
        """The lower, the surer that it is the picture. ESO declares that in HDUCLAS2, and Rubin in EXTTYPE."""
        declared = str(self.header.get("HDUCLAS2", self.header.get("EXTTYPE", ""))).upper()
        if declared in SCIENCE or self.name == "SCI":
            return 0
        words = set(re.findall("[A-Z]+", f"{declared} {self.name}"))
        kinds = enumerate((MODELS, ERRORS, COORDINATES), 2)
        return max((rank for rank, kind in kinds if words & kind), default=1)


def _axes(header: Any, prefix: str = "") -> tuple[int, ...]:
    return tuple(header[f"{prefix}NAXIS{axis}"] for axis in range(header.get(f"{prefix}NAXIS", 0), 0, -1))


def read_units(file: Any, limit: float) -> tuple[list[Unit], int]:
    """The headers, and where the last one's data end. A file with too many pixels is refused before they are read."""
    fits, start, end = library("astropy.io.fits", "fits"), 0, 0
    units: list[Unit] = []
    while file.seek(start) == start and file.read(8) == (b"XTENSION" if units else b"SIMPLE  "):
        file.seek(start)
        header = fits.Header.fromfile(file)
        is_image = header.get("XTENSION", "IMAGE") in ("IMAGE", "IUEIMAGE") and not header.get("GROUPS")
        shape = _axes(header, "Z") if header.get("ZIMAGE") else _axes(header) if is_image else ()
        check_declared_size(math.prod(shape), limit)
        units.append(Unit(header, shape))
        values = math.prod(_axes(header)[: -1 if header.get("GROUPS") else None]) if _axes(header) else 0
        end = file.tell() + abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + values)
        start = end + -end % BLOCK
    check_declared_size(sum(math.prod(units[index].shape) for index in science(units)), limit)
    return units, end


def _images(units: list[Unit]) -> list[int]:
    return [index for index, unit in enumerate(units) if len(unit.shape) >= 2 and all(unit.shape)]


def science(units: list[Unit]) -> list[int]:
    """The numbers of those to restore."""
    best = min((units[index].rank for index in _images(units)), default=0)
    return [index for index in _images(units) if units[index].rank == best]


def choice_made(units: list[Unit]) -> tuple[str, ...]:
    def named(indices: Iterable[int]) -> str:
        return ", ".join(dict.fromkeys(units[index].name or f"number {index}" for index in indices))

    copied = [index for index in _images(units) if index not in science(units)]
    rest = f", and copying {named(copied)}" if copied else ""
    return (f"of its extensions, restoring {named(science(units))}{rest}",) * (len(units) > 1)
