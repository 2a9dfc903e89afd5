"""Read and write image files as the command does, with their depth, alpha, orientation and metadata.

picture = io.read("blurred.png")
sharp = restore(picture.image, kernel)
io.write("sharp.png", sharp, like=picture)
"""

from ._kernel import read_kernel
from ._picture import Picture, read, write

__all__ = ["Picture", "read", "read_kernel", "write"]
