"""Read an image file by what it holds, and write one by its name."""

import shutil
from pathlib import Path

from .._common.storage import atomic_output
from ._bmp import BMP
from ._fits import FITS
from ._format import Format
from ._jpeg import JPEG
from ._modern import AVIF, HEIC, WEBP
from ._npy import NPY
from ._page import Page, Refused
from ._png import PNG
from ._tiff import TIFF

FORMATS = PNG, JPEG, TIFF, FITS, WEBP, AVIF, HEIC, BMP, NPY
BY_SUFFIX = {suffix: each for each in FORMATS for suffix in each.suffixes}


def suffix_of(path: Path) -> str | None:
    """Its known suffix, which may have two parts."""
    return next((suffix for suffix in BY_SUFFIX if path.name.lower().endswith(suffix)), None)


def _held_in(path: Path) -> Format | None:
    with open(path, "rb") as file:
        start = file.read(1024)
    return next((each for each in FORMATS if each.recognises(start)), None)


def _asked_by(path: Path) -> tuple[Format, str]:
    suffix = suffix_of(path)
    if suffix is None:
        raise ValueError(f"{path} has no known extension: end its name in one of {', '.join(BY_SUFFIX)}")
    return BY_SUFFIX[suffix], suffix


def is_image(path: Path) -> bool:
    return _held_in(path) is not None


def read(path: Path, limit: float = 1e9) -> list[Page]:
    """Decode a file, unless it declares more than ``limit`` pixels."""
    held = _held_in(path)
    if held is None:
        raise ValueError(f"it is not a {', '.join(each.name for each in FORMATS[:-1])} or .npy file")
    try:
        return held.read(path, limit)
    except (Refused, MemoryError):
        raise
    except Exception as error:  # each decoder has its own ways to fail
        raise ValueError(f"it is truncated or damaged ({error})") from error


def holds_floats(path: Path) -> bool:
    return _asked_by(path)[0].bits is None


def loss_in(path: Path, pages: list[Page]) -> str | None:
    """Find out before the work what the output would not keep. If that is any of the picture itself, raise."""
    lost = _asked_by(path)[0].losses(pages)
    return f"{path.name} will not keep its {', '.join(lost)}" if lost else None


def write(path: Path, pages: list[Page], overwrite: bool) -> None:
    """Of pages that have passed ``loss_in``."""
    asked, suffix = _asked_by(path)
    with atomic_output(path, overwrite) as file:
        asked.write(file, [asked.fitted(page) for page in pages], suffix)


def copies_as_it_is(source: Path, target: Path) -> bool:
    """Whether the source is in the format that the target's name asks for."""
    asked, suffix = _asked_by(target)
    return _held_in(source) is asked and (asked is not FITS or suffix_of(source) == suffix)


def copy(source: Path, target: Path, overwrite: bool) -> None:
    with atomic_output(target, overwrite) as file, open(source, "rb") as original:
        shutil.copyfileobj(original, file)
