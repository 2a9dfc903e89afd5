"""Read an image file by what it holds, and write one by its name."""

import io
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from .._ground.storage import atomic_output
from . import _jpeg, _npy, _png, _tiff
from ._page import Page, Refused

_READERS: dict[bytes, Callable[[Path, float], list[Page]]] = {
    b"\x89PNG": _png.read,
    b"\xff\xd8\xff": _jpeg.read,
    b"II*\0": _tiff.read,
    b"MM\0*": _tiff.read,
    b"II+\0": _tiff.read,
    b"MM\0+": _tiff.read,
    b"\x93NUMPY": _npy.read,
}
WRITERS: dict[str, Callable[[BinaryIO, list[Page]], None]] = {
    ".png": _png.write,
    ".jpg": _jpeg.write,
    ".jpeg": _jpeg.write,
    ".tif": _tiff.write,
    ".tiff": _tiff.write,
    ".npy": _npy.write,
}


def _reader(path: Path) -> Callable[[Path, float], list[Page]] | None:
    with open(path, "rb") as file:
        start = file.read(8)
    return next((reader for magic, reader in _READERS.items() if start.startswith(magic)), None)


def _writer(path: Path) -> Callable[[BinaryIO, list[Page]], None]:
    if path.suffix.lower() not in WRITERS:
        raise ValueError(f"{path} has no known extension: end its name in one of {', '.join(WRITERS)}")
    return WRITERS[path.suffix.lower()]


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


def check_writable(path: Path, pages: list[Page]) -> None:
    """Find out before the work, from one pixel of each page, whether the format can hold the result."""
    specks = [replace(page, pixels=page.pixels[:1, :1], icc=None, dpi=None, native=None) for page in pages]
    _writer(path)(io.BytesIO(), specks)


def write(path: Path, pages: list[Page], overwrite: bool) -> None:
    check_writable(path, pages)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_output(path, overwrite) as file:
        _writer(path)(file, pages)


def copies_as_it_is(source: Path, target: Path) -> bool:
    """Whether the source is in the format that the target's name asks for."""
    reader = _reader(source)
    return reader is not None and reader.__module__ == _writer(target).__module__


def copy(source: Path, target: Path, overwrite: bool) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic_output(target, overwrite) as file, open(source, "rb") as original:
        shutil.copyfileobj(original, file)
