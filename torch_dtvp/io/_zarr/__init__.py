"""OME-Zarr, versions 0.2 to 0.5. Zarr reads and writes the pixels, and everything else is copied as files."""

from .image import ZarrImage, is_zarr, only_image
from .level import Level
from .output import Output, output_for

__all__ = ["Level", "Output", "ZarrImage", "is_zarr", "only_image", "output_for"]
