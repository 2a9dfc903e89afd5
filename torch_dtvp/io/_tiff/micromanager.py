"""Micro-Manager's header: a summary after TIFF's own, and an index that says which plane each directory holds.

Its readers expect the pixels at a fixed distance behind each directory, so tifffile cannot write such a file.
"""

import re
import struct
from collections.abc import Iterable
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from tifffile import DATATYPE, TIFF

INDEX_MARK, START = 54773648, 8
PIXELS_AT = 162  # bytes behind the start of a directory of 13 tags
Tag = tuple[int, Any, int, Any, bool]  # as tifffile writes it


class Header(NamedTuple):
    marks: tuple[int, ...]  # before the offsets of the three blocks, and before the summary's length
    summary: bytes
    blocks: tuple[bytes, ...]  # the index, the display settings and the comments, each with its own mark and count


def header_in(data: bytes, order: str) -> Header | None:
    numbers = struct.unpack_from(order + "8I", data[: START + 32].ljust(START + 32), START)
    if numbers[0] != INDEX_MARK:
        return None

    def block(offset: int, item_size: int) -> bytes:
        if not 0 < offset <= len(data) - 8:  # an acquisition that was cut short
            return b""
        return data[offset : offset + 8 + item_size * struct.unpack_from(order + "I", data, offset + 4)[0]]

    blocks = block(numbers[1], 20), block(numbers[3], 1), block(numbers[5], 1)
    return Header(numbers[::2], data[START + 32 : START + 32 + numbers[7]], blocks)


def _as_float(text: bytes) -> bytes:
    """The summary, or the metadata of a plane."""
    text = re.sub(rb'("PixelType":\s*)"GRAY\d+"', rb'\1"GRAY32"', text)
    return re.sub(rb'("IJType":\s*)\d+', rb"\g<1>2", text)


def _pixel_tags(pixels: np.ndarray, offset: int, options: dict[str, Any]) -> list[Tag]:
    """Compression is left at its default, which makes room for the sample format."""
    (height, width, samples), long, short = pixels.shape, DATATYPE.LONG, DATATYPE.SHORT
    values = {
        256: (long, [width]),
        257: (long, [height]),
        258: (short, [8 * pixels.itemsize] * samples),
        262: (short, [2 if samples == 3 else 1]),
        273: (long, [offset]),
        277: (short, [samples]),
        278: (long, [height]),
        279: (long, [pixels.nbytes]),
        339: (short, [" uif".index(pixels.dtype.kind)] * samples),
    }
    tags: list[Tag] = [(code, kind, len(numbers), numbers, True) for code, (kind, numbers) in values.items()]
    if "resolution" in options:
        tags += [(code, DATATYPE.RATIONAL, 1, each, True) for code, each in enumerate(options["resolution"], 282)]
        tags.append((296, short, 1, [options["resolutionunit"]], True))
    return tags


def _write_plane(file: BinaryIO, pixels: np.ndarray, tags: list[Tag], options: dict[str, Any], order: str) -> int:
    """Its directory, its pixels and its longer values. Returns where the address of the next directory belongs."""
    address = file.seek(0, 2)
    link = address + 2 + 12 * (len(tags) + len(_pixel_tags(pixels, 0, options)))
    offset = max(link + 4, address + PIXELS_AT)
    entries, values = [], pixels.astype(order + pixels.dtype.char).tobytes()
    for code, kind, _, value, _ in sorted(tags + _pixel_tags(pixels, offset, options), key=lambda tag: tag[0]):
        layout = TIFF.DATA_FORMATS[kind]
        content = value if isinstance(value, bytes) else struct.pack(f"{order}{len(value)}{layout[-1]}", *value)
        content = _as_float(content) if kind == DATATYPE.ASCII and pixels.dtype.kind == "f" else content
        entry = struct.pack(order + "HHI", code, kind, len(content) // struct.calcsize(order + layout))
        if len(content) > 4:
            content, values = struct.pack(order + "I", offset + len(values)), values + content + bytes(len(content) % 2)
        entries.append(entry + content.ljust(4, b"\0"))
    file.writelines([struct.pack(order + "H", len(entries)), *entries, bytes(offset - link), values])
    return link


def write(
    file: BinaryIO, header: Header, planes: Iterable[tuple[int, np.ndarray, list[Tag], dict[str, Any]]], order: str
) -> None:
    """Each plane comes as its directory's old address, its (H, W, C) floats, its other tags and its options."""

    def point(at: int) -> None:
        end = file.seek(0, 2)
        file.seek(at)
        file.write(struct.pack(order + "I", end))

    summary, link, moved = _as_float(header.summary), 4, {}
    numbers = (number for pair in zip(header.marks, (0, 0, 0, len(summary)), strict=True) for number in pair)
    file.write((b"II" if order == "<" else b"MM") + struct.pack(order + "H9I", 42, 0, *numbers))
    file.write(summary + bytes(len(summary) % 2))
    for address, pixels, tags, options in planes:
        point(link)
        moved[address] = file.seek(0, 2)
        link = _write_plane(file, pixels, tags, options, order)
    index = np.frombuffer(header.blocks[0][8:], order + "u4").reshape(-1, 5).copy()
    index[:, 4] = [moved.get(int(address), 0) for address in index[:, 4]]
    for number, block in enumerate((header.blocks[0][:8] + index.tobytes(), *header.blocks[1:])):
        if block:
            point(START + 4 + 8 * number)
            file.seek(0, 2)
            file.write(block)
    file.write(bytes(PIXELS_AT))  # readers take a last plane that ends the file for a truncated one
