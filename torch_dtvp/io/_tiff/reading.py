"""Find the pages of a TIFF file among its directories."""

import io
import math
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC

from .._metadata import ORIENTATION
from .._page import Native, Page, Refused, check_declared_size
from . import micromanager, tags
from .layout import Directory, Layout, walk
from .pixels import interpreted
from .views import link_views

_LOSSLESS = "NONE", "LZW", "ADOBE_DEFLATE", "PACKBITS", "ZSTD", "LZMA"


def _check_whole(tiff: Any, pages: list[Any]) -> None:
    """tifffile only logs a broken chain of pages or a lost tag or strip, and goes on with the rest."""

    def number_at(offset: int, layout: str) -> int:
        tiff.filehandle.seek(offset)
        return struct.unpack(layout, tiff.filehandle.read(struct.calcsize(layout)))[0]

    if not pages or number_at(tiff.pages.next_page_offset, tiff.tiff.offsetformat):
        raise OSError(f"its pages break off after {len(tiff.pages)}")
    for page in pages:
        has_all_tags = len(page.tags) >= number_at(page.offset, tiff.tiff.tagnoformat)
        if not has_all_tags or len(page.dataoffsets) < math.prod(page.chunked):
            raise OSError("a page lacks some of its tags or pixels")


def _stacked_planes(tiff: Any) -> dict[int, int]:
    """For each directory that stands for a whole stack, by its offset: the number of planes."""
    beyond_pages = (tiff.imagej_metadata or {}).get("images", 1) > len(tiff.pages)
    if not (tiff.is_stk or beyond_pages or any(each.get("truncated") for each in tiff.shaped_metadata or ())):
        return {}
    stacks = [series for series in tiff.series if series.is_truncated]
    if beyond_pages and not stacks:
        raise OSError("it holds fewer planes than it declares")
    if any(not series.keyframe.is_final for series in stacks):
        raise Refused("it is a compressed stack in one directory: save it as an ordinary multi-page TIFF")
    return {series.keyframe.offset: series.size // series.keyframe.size for series in stacks}


def _positions(tiff: Any) -> dict[int, tuple[int, list[dict[str, int]]]]:
    """For each directory by its offset: its series, and where its planes lie along the axes that the file names."""
    if not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return {}
    positions: dict[int, tuple[int, list[dict[str, int]]]] = {}
    for scene, series in enumerate(tiff.series):
        axes = {axis: size for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"}
        places = [dict(zip(axes, index, strict=True)) for index in np.ndindex(*axes.values())]
        each = len(places) // len(series)
        with suppress(IndexError):  # tifffile cannot list a series that lies in subdirectories
            pages = ((at, page) for at, page in enumerate(series) if page is not None)
            positions |= {page.offset: (scene, places[at * each : (at + 1) * each]) for at, page in pages}
    return positions


def _samples(page: Any, planes: int) -> np.ndarray:
    """(planes, H, W, C)."""
    if page.dtype is None or page.dtype.kind not in "biuf":
        raise Refused("it holds complex or unknown values: save real numbers")
    if planes == 1:
        stored = page.asarray(squeeze=False)[None]
    else:
        stored = page.parent.filehandle.read_array(
            page.parent.byteorder + page.dtype.char, planes * page.size, page.dataoffsets[0]
        ).reshape(planes, *page.shaped)
    return np.moveaxis(stored, 1, -1).reshape(-1, *page.shaped[2:4], page.samplesperpixel)


def _options(page: Any, photometric: PHOTOMETRIC, channels: int) -> dict[str, Any]:
    lossless = COMPRESSION(page.compression).name in _LOSSLESS
    options = {
        "photometric": photometric,
        "colormap": page.colormap if photometric == PHOTOMETRIC.PALETTE else None,
        "planarconfig": None if channels == 1 else "separate" if page.shaped[0] > 1 else "contig",
        "extrasamples": page.extrasamples or None,
        "compression": page.compression if lossless else COMPRESSION.ADOBE_DEFLATE,
        "predictor": page.predictor != 1 and page.compression != COMPRESSION.NONE,
        "tile": page.tile[-2:] if page.is_tiled else None,
        "subfiletype": page.subfiletype,
    }
    if all(page.tags.valueof(name, (0, 0))[1] for name in ("XResolution", "YResolution")):
        options["resolution"] = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        options["resolutionunit"] = page.resolutionunit
    return options


def _directory(page: Any, data: bytes, stacked: dict[int, int], is_level: bool = False) -> Directory:
    samples, exif = _samples(page, stacked.get(page.offset, 1)), tags.exif_in(page, io.BytesIO(data))
    if page.subfiletype & FILETYPE.MASK:
        planes, photometric = [Page(samples[0].astype(bool), "grey")], PHOTOMETRIC.MASK
    else:
        in_stack = len(samples) > 1 or len(page.parent.pages) > 1
        found = [interpreted(page, plane, in_stack) for plane in samples]
        details: dict[str, Any] = {
            "orientation": int(page.tags.valueof(ORIENTATION, 1)),
            "metadata": tags.metadata(page, exif),
        }
        planes, photometric = [replace(plane, **details) for plane, _ in found], found[0][1]
    options, copied = _options(page, photometric, planes[0].pixels.shape[2]), tags.copied(page)
    if page.photometric != photometric or planes[0].pixels.dtype != samples.dtype or page.bitspersample < 8:
        stale: tuple[int, ...] = 280, 281, tags.NODATA
        if page.photometric == PHOTOMETRIC.PALETTE and tags.is_structured(page):  # it describes one sample a pixel
            stale += (tags.DESCRIPTION,)
            planes = [replace(plane, unwritable_metadata=tuple(tags.descriptions(page))) for plane in planes]
        copied = [tag for tag in copied if tag[0] not in stale] + tags.nodata_tag(planes[0].nodata)
    in_place = page.is_final and page.photometric == photometric and page.imagedepth == 1
    restored = not (is_level or page.subfiletype & (FILETYPE.MASK | FILETYPE.REDUCEDIMAGE))
    directory = Directory(
        planes, options, copied, exif, page.dataoffsets[0] if in_place else None, restored, address=page.offset
    )
    # OME-TIFF keeps its subdirectories for the levels of a pyramid, marked or not.
    directory.children = [_directory(child.aspage(), data, stacked, page.parent.is_ome) for child in page.pages or ()]
    return directory


def _with_masks(pages: list[Page], directories: list[Directory]) -> list[Page]:
    masks = [
        each.planes[0].pixels[..., 0] for each in walk(directories) if each.options["photometric"] == PHOTOMETRIC.MASK
    ]
    masks = [mask for mask in masks if mask.shape == pages[0].pixels.shape[:2]]
    return [replace(pages[0], absent=~masks[0]), *pages[1:]] if masks else pages


def _declared_pixels(page: Any) -> int:
    is_colour = page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE) and page.samplesperpixel <= 5
    return math.prod(page.shaped[1:4]) * (1 if is_colour else page.samplesperpixel)


def read(path: Path, limit: float) -> list[Page]:
    with tifffile.TiffFile(path, _multifile=False) as tiff:
        stored = list(tags.all_pages(tiff.pages))
        _check_whole(tiff, stored)
        check_declared_size(_declared_pixels(stored[0]) * (tiff.imagej_metadata or {}).get("images", 1), limit)
        stacked = _stacked_planes(tiff)
        check_declared_size(sum(_declared_pixels(page) * stacked.get(page.offset, 1) for page in stored), limit)
        data = path.read_bytes()
        directories = [_directory(page.aspage(), data, stacked) for page in tiff.pages]
        notes, positions, everything = link_views(directories), _positions(tiff), list(walk(directories))
        pages = [
            replace(plane, position=places[index] if len(places) == len(each.planes) else {}, scene=scene)
            for each, scene, places in (
                (each, *positions.get(each.address, (0, []))) for each in everything if each.restored
            )
            for index, plane in enumerate(each.planes)
        ]
        in_place = all(each.offset is not None for each in everything if each.restored or each.view_of is not None)
        tied = [f"{maker} tags" for page in stored for code, maker in tags.TIED.items() if code in page.tags]
        tied = list(dict.fromkeys(tied + ["Micro-Manager index"] * bool(tiff.is_ndtiff)))
        header = micromanager.header_in(data, tiff.byteorder) if in_place else None
        layout = Layout(
            directories,
            tiff.byteorder,
            tiff.is_bigtiff,
            tiff.is_imagej,
            data if in_place else None,
            tuple(tied),
            header,
        )
        holds = [name for page in stored for name in tags.names(page)] + tied
        holds += ["overviews, thumbnails or masks"] * any(not each.restored for each in everything)
        holds += ["LUT"] * any(each.options["colormap"] is not None for each in everything)
        native = Native("TIFF", layout, tuple(dict.fromkeys(holds)))
    return [replace(page, native=native, notes=tuple(notes)) for page in _with_masks(pages, directories)]
