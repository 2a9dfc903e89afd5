"""Write pages as the TIFF file that they came from, or as a new one."""

import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from .._metadata import parse_exif, with_pixel_type
from .._page import Page
from . import micromanager, tags
from .layout import Directory, Layout, walk
from .micromanager import Tag
from .pixels import PHOTOMETRICS
from .views import redrawn

Contents = list[tuple[Directory, list[Page]]]


def _new_directory(page: Page) -> Directory:
    options = {
        "photometric": PHOTOMETRICS[page.model],
        "planarconfig": "contig" if page.pixels.shape[2] > 1 else None,
        "extrasamples": None if page.alpha is None else ["unassalpha"],
        "compression": COMPRESSION.ADOBE_DEFLATE,
        "resolution": page.metadata.dpi,
    }
    exif = tags.exif_directories(parse_exif(page.metadata.exif))
    return Directory([page], options, tags.tags_for(page.metadata) + tags.nodata_tag(page.nodata), exif)


def _contents(directories: list[Directory], pages: list[Page]) -> Contents:
    remaining = iter(pages)

    def planes(directory: Directory) -> list[Page]:
        if directory.restored:
            return [next(remaining) for _ in directory.planes]
        return (
            directory.planes if directory.view_of is None else [redrawn(directory.planes[0], pages[directory.view_of])]
        )

    return [(directory, planes(directory)) for directory in walk(directories)]


def _stored(page: Page, directory: Directory) -> np.ndarray:
    planar = directory.options["planarconfig"]
    return (
        page.pixels[..., 0]
        if planar is None
        else np.moveaxis(page.pixels, 2, 0)
        if planar == "separate"
        else page.pixels
    )


def _fits_in_place(layout: Layout, pages: list[Page]) -> bool:
    planes = (plane for each in walk(layout.directories) if each.restored for plane in each.planes)
    alike = all(new.pixels.dtype == old.pixels.dtype for new, old in zip(pages, planes, strict=True))
    return alike and layout.original is not None


def _needs_bigtiff(pages: list[Page]) -> bool:
    return sum(page.pixels.nbytes for page in pages) > 3e9


def losses(pages: list[Page]) -> list[str]:
    layout = pages[0].native_to("TIFF")
    if layout is None or _fits_in_place(layout, pages):
        return []
    has_lut = any(each.options["colormap"] is not None for each in walk(layout.directories))
    too_large = layout.micromanager is not None and _needs_bigtiff(pages)
    return [
        *layout.tied,
        *["Micro-Manager header"] * too_large,
        *["LUT"] * (has_lut and pages[0].pixels.dtype.kind == "f"),
    ]


def _write_in_place(file: BinaryIO, layout: Layout, contents: Contents) -> None:
    """Every other byte stays as it was."""
    file.write(layout.original or b"")
    for directory, planes in contents:
        if directory.offset is not None and planes is not directory.planes:
            file.seek(directory.offset)
            for plane in planes:
                file.write(
                    _stored(plane, directory).astype(plane.pixels.dtype.newbyteorder(layout.byteorder)).tobytes()
                )


def _updated(tag: Tag, dtype: np.dtype) -> Tag:
    """A description that knows that the planes now have directories of their own, and may hold floats."""
    if tag[0] != tags.DESCRIPTION:
        return tag
    text = re.sub(rb', "truncated": true', b"", tag[3])
    text = with_pixel_type(text, dtype) if dtype.kind == "f" else text
    return tag[0], tag[1], len(text), text, True


def _calls(layout: Layout, contents: Contents) -> Iterator[dict[str, Any]]:
    """The arguments of each call of TiffWriter.write."""
    for directory, planes in contents:
        pixels = planes[0].pixels
        options = directory.options | {"subifds": len(directory.children) or None}
        if options.get("colormap") is not None and pixels.dtype.kind == "f":
            options |= {"colormap": None, "photometric": PHOTOMETRIC.MINISBLACK}
        if planes[0].bits:  # tifffile packs only what it does not compress
            options |= {"bitspersample": planes[0].bits, "compression": None, "predictor": None, "tile": None}
        extratags = [_updated(tag, pixels.dtype) for tag in directory.tags]
        options["extratags"] = extratags + tags.placeholders(directory.exif, layout.bigtiff)
        for index, plane in enumerate(planes):
            yield options | {"data": _stored(plane, directory)} | ({"extratags": []} if index else {})


def write(file: BinaryIO, pages: list[Page], _: str) -> None:
    layout = pages[0].native_to("TIFF") or Layout([_new_directory(page) for page in pages], "<", False, False, None, ())
    contents = _contents(layout.directories, pages)
    if _fits_in_place(layout, pages):
        return _write_in_place(file, layout, contents)
    layout = layout._replace(bigtiff=layout.bigtiff or _needs_bigtiff(pages))
    if layout.micromanager is not None and not layout.bigtiff:
        planes = (
            (each.address, page.pixels, [_updated(tag, page.pixels.dtype) for tag in each.tags], each.options)
            for each, (page,) in contents
        )
        return micromanager.write(file, layout.micromanager, planes, layout.byteorder)
    with tifffile.TiffWriter(file, bigtiff=layout.bigtiff, byteorder=layout.byteorder) as tiff:
        for arguments in _calls(layout, contents):
            # ImageJ reads the planes of an uncompressed stack as one block.
            one_block = layout.imagej and arguments["compression"] == COMPRESSION.NONE and not arguments["tile"]
            tiff.write(metadata=None, software=False, contiguous=one_block and len(pages) > 1, **arguments)
    if any(directory.exif for directory, _ in contents):
        file.seek(0)
        with tifffile.TiffFile(file) as written:
            waiting = [page for page in tags.all_pages(written.pages) if tags.has_placeholder(page)]
        for page, exif in zip(waiting, (each.exif for each, _ in contents if each.exif), strict=False):
            tags.append_exif(file, page, exif)
