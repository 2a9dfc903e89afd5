"""Read and write image files as the command does, with their depth, alpha, orientation and metadata."""

from ._kernel import read_kernel
from ._picture import Picture, read, write

__all__ = ["Picture", "read", "read_kernel", "write"]
