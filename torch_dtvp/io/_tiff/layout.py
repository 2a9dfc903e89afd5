"""How a TIFF file was laid out, so that its restored copy can be laid out alike."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from .._page import Page
from .micromanager import Header, Tag


@dataclass
class Directory:
    """One image file directory. It holds pages to restore, a smaller view of one, or something to copy."""

    planes: list[Page]  # as they were read
    options: dict[str, Any]  # of TiffWriter.write
    tags: list[Tag]
    exif: dict[int, dict[int, Any]]  # the directories that it points to, by tag
    offset: int | None = None  # of its pixels, if the file holds them just as the planes do
    restored: bool = True
    view_of: int | None = None  # the number of that page
    address: int = 0  # of the directory itself
    children: list["Directory"] = field(default_factory=list)


class Layout(NamedTuple):
    directories: list[Directory]
    byteorder: Literal["<", ">"]
    bigtiff: bool
    imagej: bool
    original: bytes | None  # the file, if new pixels can take the place of the old ones
    tied: tuple[str, ...]  # what survives only in that way
    micromanager: Header | None = None


def walk(directories: list[Directory]) -> Iterator[Directory]:
    for directory in directories:
        yield directory
        yield from walk(directory.children)
