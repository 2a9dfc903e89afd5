"""TIFF, through tifffile."""

from .._format import ALL_MODELS, Format
from .._metadata import NAMES
from .reading import read
from .writing import losses, write

TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".stk"),
    lambda start: start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    read,
    write,
    keeps=tuple(NAMES),
    models=ALL_MODELS,
    pages=True,
    largest_dpi=2**32 - 1,
    check=losses,
)
