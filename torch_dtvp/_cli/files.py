"""Read an image file by what it holds, and write one by its name."""

import io
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from .._ground.storage import atomic_output
from . import jpeg, png, tiff
from .picture import Page, Refused, read_array, write_array

_READERS: dict[bytes, Callable[[Path, float], list[Page]]] = {
    b"\x89PNG": png.read,
    b"\xff\xd8\xff": jpeg.read,
    b"II*\0": tiff.read,
    b"MM\0*": tiff.read,
    b"II+\0": tiff.read,
    b"MM\0+": tiff.read,
    b"\x93NUMPY": read_array,
}
WRITERS: dict[str, Callable[[BinaryIO, list[Page]], None]] = {
    ".png": png.write,
    ".jpg": jpeg.write,
    ".jpeg": jpeg.write,
    ".tif": tiff.write,
    ".tiff": tiff.write,
    ".npy": write_array,
}


def _reader(path: Path) -> Callable[[Path, float], list[Page]] | None:
    with open(path, "rb") as file:
        start = file.read(8)
    return next((reader for magic, reader in _READERS.items() if start.startswith(magic)), None)


def is_image(path: Path) -> bool:
    return _reader(path) is not None


def read(path: Path, limit: float = 1e9) -> list[Page]:
    """Decode a file, unless it declares more than ``limit`` pixels."""
    reader = _reader(path)
    if reader is None:
        raise ValueError("it is not a PNG, JPEG, TIFF or .npy file")
    try:
        return reader(path, limit)
    except Refused:
        raise
    except Exception as error:  # each decoder has its own ways to fail
        raise ValueError(f"it is truncated or damaged ({error})") from error


def read_named(argument: str, path: Path, limit: float = 1e9) -> Page:
    """The only page of the file that an argument names."""
    try:
        pages = read(path, limit)
    except ValueError as error:
        raise ValueError(f"{argument} {path}: {error}") from error
    if len(pages) > 1:
        raise ValueError(f"{argument} {path} has {len(pages)} pages: pass a single image")
    return pages[0]


def check_writable(path: Path, pages: list[Page]) -> None:
    """Find out before the work, from one pixel of each page, whether the format can hold the result."""
    specks = [replace(page, pixels=page.pixels[:1, :1], icc=None, dpi=None, native=None) for page in pages]
    WRITERS[path.suffix.lower()](io.BytesIO(), specks)


def write(path: Path, pages: list[Page], overwrite: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_output(path, overwrite) as file:
        WRITERS[path.suffix.lower()](file, pages)
