"""Sizes past any real use. They are refused before memory is taken. ``docs/api.md`` lists them."""

import math
from collections.abc import Sequence

import torch

KERNEL_SIDE = 2001  # pixels
DISK_RADIUS = 500  # pixels, each of which is sampled 225 times
ITERATIONS = 10_000  # layers
WINDOW = 101  # pixels
VALUES = 10**10  # of an array in memory
PSF_VALUES = 2 * 10**8  # of a resampled PSF
LEAST_NA = 0.01
DEPTH = 2000.0  # micrometres
RESAMPLING = 40  # the factor between two voxel sizes
JPEG_PIXELS_A_BYTE = 1024  # Huffman's code needs a bit for each block of 64


def check_at_most(name: str, value: float, most: float) -> None:
    if value > most:
        raise ValueError(f"{name}={value:g} is past any real size: pass at most {most:g}")


def check_values(
    name: str, shape: Sequence[int], most: int = VALUES, remedy: str = "pass a crop, or give restore a Dask array"
) -> None:
    # Under torch.export a size may be a symbol, which a comparison would constrain.
    if not torch.compiler.is_compiling() and math.prod(shape) > most:
        raise ValueError(f"{name} has shape {tuple(shape)}, which is over {most:.0e} values: {remedy}")
