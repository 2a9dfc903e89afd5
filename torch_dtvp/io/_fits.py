"""FITS, through astropy. Each plane of a science image is a page, with its rows as they are stored."""

import gzip
import io
import math
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ._fits_headers import BLOCK, choice_made, read_units, science
from ._format import ALL_MODELS, Format, library
from ._npy import check_alike
from ._page import Native, Page, Refused

_SHIFTED = {"u1": (-128, "i1"), "i2": (2**15, "u2"), "i4": (2**31, "u4"), "i8": (2**63, "u8")}  # BZERO changes the sign
_GZIP = b"\x1f\x8b"
_SCALING = "BSCALE", "BZERO", "BLANK"


def _recognises(start: bytes) -> bool:
    if start.startswith(_GZIP):
        try:
            start = zlib.decompressobj(wbits=31).decompress(start, 80)
        except zlib.error:
            return False
    return start.startswith(b"SIMPLE")


def _opened(data: bytes) -> Any:
    return library("astropy.io.fits", "fits").open(io.BytesIO(data), do_not_scale_image_data=True, lazy_load_hdus=False)


def _flip_sign(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Between integers of one size with and without a sign, as adding half of their range does."""
    unsigned = values.view(f"u{values.itemsize}")
    return (unsigned ^ unsigned.dtype.type(1 << 8 * values.itemsize - 1)).view(dtype)


def _pages(hdu: Any, native: Native) -> list[Page]:
    factor, zero, blank = hdu.header.get("BSCALE", 1), hdu.header.get("BZERO", 0), hdu.header.get("BLANK")
    data = hdu.data.astype(hdu.data.dtype.newbyteorder("="))
    shift, dtype = _SHIFTED.get(data.dtype.str[1:], (None, None))
    if (factor, zero) == (1, shift):
        data, blank, zero = _flip_sign(data, dtype), None if blank is None else blank + zero, 0
    details: dict[str, Any] = {
        "scale": None if (factor, zero) == (1, 0) else (factor, zero),
        "nodata": None if data.dtype.kind == "f" else blank,
        "native": native._replace(holds=native.holds + ("blank value",) * (blank is not None)),
    }
    return [Page(plane, "grey", **details) for plane in data.reshape(-1, *data.shape[-2:], 1)]


class _Source(NamedTuple):
    data: bytes
    science: list[int]
    checksum: bool | str  # as astropy's writeto takes it


def read(path: Path, limit: float) -> list[Page]:
    with open(path, "rb") as stored, warnings.catch_warnings(action="ignore"):
        file = gzip.GzipFile(fileobj=stored) if stored.peek(2).startswith(_GZIP) else stored
        units, end = read_units(file, limit)
        file.seek(0)
        data = file.read()
    if len(data) < end:
        raise OSError(f"it lacks its last {end - len(data):,} bytes")
    if len(data) < end + -end % BLOCK:
        warnings.warn("the file lacks its last padding, but all its pixels are there", stacklevel=2)
        data = data.ljust(end + -end % BLOCK, b"\0")
    if not science(units):
        raise Refused("it holds no image: pass a FITS file with an array of two axes or more")
    keys = {key for unit in units for key in unit.header}
    source = _Source(data, science(units), "CHECKSUM" in keys or ("DATASUM" in keys and "datasum"))
    native = Native("FITS", source, ("FITS header",) + ("other extensions",) * (len(units) > len(source.science)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(truncated|Error validating header)")
        with _opened(data) as hdus:
            pages = [page for index in source.science for page in _pages(hdus[index], native)]
    notes = choice_made(units)
    return [replace(page, notes=notes) for page in pages]


def _compressed(fits: Any, data: np.ndarray, header: Any = None) -> Any:
    """Without loss, which for floats rules out the usual quantising."""
    method = "RICE_1" if data.dtype.kind != "f" and data.itemsize < 8 else "GZIP_2"
    return fits.CompImageHDU(data, header, compression_type=method, quantize_level=0.0)


def _refilled(fits: Any, hdu: Any, pages: list[Page]) -> Any:
    data, header = np.stack([page.pixels for page in pages]).reshape(hdu.shape), hdu.header.copy()
    scaling = {key: header.pop(key) for key in _SCALING if key in header}
    if data.dtype.kind == "f" and pages[0].scale is None:
        data, scaling = data if pages[0].nodata is None else np.where(data == pages[0].nodata, np.nan, data), {}
    elif data.dtype.kind != hdu.data.dtype.kind:
        data = _flip_sign(data, hdu.data.dtype.newbyteorder("="))
    for key in ("CHECKSUM", "DATASUM") if isinstance(hdu, fits.CompImageHDU) else ():  # of the pixels that were there
        header.remove(key, ignore_missing=True)
    for key, bound in (("DATAMIN", np.min), ("DATAMAX", np.max)):
        if key in header and (bounds := [bound(page.image()) for page in pages if not page.is_empty]):
            header[key] = float(bound(bounds))
    new = _compressed(fits, data, header) if isinstance(hdu, fits.CompImageHDU) else type(hdu)(data, header)
    new.header.update(scaling)
    for key in ("SIMPLE", "XTENSION", "BITPIX", "NAXIS", "NAXIS1", "NAXIS2", "NAXIS3", *scaling):
        if key in hdu.header and key in new.header:  # astropy writes these cards in its own words
            new.header.comments[key] = hdu.header.comments[key]
    if "EXTEND" in header:
        new.header.set("EXTEND", header["EXTEND"], header.comments["EXTEND"], after=f"NAXIS{data.ndim}")
    return new


def _check(pages: list[Page]) -> list[str]:
    library("astropy.io.fits", "fits")
    return [] if pages[0].native_to("FITS") else check_alike(pages, "FITS")


def write(file: BinaryIO, pages: list[Page], suffix: str) -> None:
    fits, source, output = library("astropy.io.fits", "fits"), pages[0].native_to("FITS"), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a header's quirks are copied as they are
        if source is None:
            stack = np.stack([np.moveaxis(page.pixels, 2, 0) for page in pages])
            data = stack.squeeze(tuple(axis for axis in (0, 1) if stack.shape[axis] == 1))
            data = data.astype(np.float32) if data.dtype == np.float16 else data
            hdus = fits.HDUList(
                [fits.PrimaryHDU(), _compressed(fits, data)] if "fz" in suffix else fits.PrimaryHDU(data)
            )
        else:
            hdus = _opened(source.data)
            for index in source.science:
                count = math.prod(hdus[index].shape[:-2])
                hdus[index], pages = _refilled(fits, hdus[index], pages[:count]), pages[count:]
        hdus.writeto(output, output_verify="ignore", checksum=source is not None and source.checksum)
    file.write(gzip.compress(output.getvalue(), 6, mtime=0) if suffix.endswith(".gz") else output.getvalue())


FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fz"),
    _recognises,
    read,
    write,
    models=ALL_MODELS,
    alpha=False,
    pages=True,
    check=_check,
)
