"""One array of a store, and how a coarser level of a pyramid is downsampled from it."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.tiles import Tile, blocks
from .._format import library
from .._page import largest

AXES = "tczyx"
BLOCK_VALUES = 1 << 20  # that are written at a time, unless one file of the store holds more


def metadata_file(folder: Path) -> Path:
    return folder / "zarr.json" if (folder / "zarr.json").is_file() else folder / ".zarray"


@dataclass(frozen=True)
class Level:
    """An array, seen as (T, C, Z, Y, X). Any process that sees its folder can read and write it."""

    folder: Path
    axes: str  # as they are stored
    is_nested: bool = False  # its chunks lie in subfolders. Early stores of version 0.2 do not say so themselves

    @cached_property
    def array(self) -> Any:
        zarr, metadata = library("zarr", "zarr"), json.loads(metadata_file(self.folder).read_bytes())
        if self.is_nested and metadata["zarr_format"] == 2:
            metadata["dimension_separator"] = "/"
        # With no fill value, a chunk that is left out would be undefined.
        config = {"write_empty_chunks": metadata.get("fill_value") is None}
        return zarr.Array(
            zarr.AsyncArray(metadata, zarr.storage.StorePath(zarr.storage.LocalStore(self.folder)), config)
        )

    def in_five_axes(self, sizes: Sequence[Any]) -> tuple[Any, ...]:
        stored = dict(zip(self.axes, sizes, strict=True))
        return tuple(stored.get(axis, 1) for axis in AXES)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.in_five_axes(self.array.shape)

    def _stored(self, index: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(index[AXES.index(axis)] for axis in self.axes)

    def __getitem__(self, index: Sequence[Any]) -> np.ndarray:
        """For five slices, or arrays of indices."""
        values = self.array.oindex[self._stored(index)]
        values = values.transpose([self.axes.index(axis) for axis in AXES if axis in self.axes])
        values = values[tuple(slice(None) if axis in self.axes else None for axis in AXES)]
        return np.ascontiguousarray(values, values.dtype.newbyteorder("="))

    def __setitem__(self, index: Sequence[slice], values: np.ndarray) -> None:
        if (dtype := self.array.dtype).kind != "f":
            values = np.rint(values.astype("f8").clip(np.iinfo(dtype).min, largest(dtype)))
        order = [AXES.index(axis) for axis in self.axes]
        values = values.transpose(order + [axis for axis in range(5) if axis not in order])
        self.array[self._stored(index)] = values.reshape(values.shape[: len(order)]).astype(dtype)

    def blocks(self) -> Iterator[Tile]:
        """Boxes that cover it and share no file, so that they can be written at the same time."""
        sides = list(self.in_five_axes(self.array.shards or self.array.chunks))
        for axis in reversed(range(5)):
            sides[axis] = min(sides[axis] * max(BLOCK_VALUES // math.prod(sides), 1), self.shape[axis])
        return iter(blocks(self.shape, sides, 0))

    def downsample(self, block: Tile, finer: "Level", factors: np.ndarray) -> None:
        """Fill a block with the means of about so many pixels of a finer level along each axis."""
        picks = []
        for span, factor, length in zip(block.spans, factors, finer.shape, strict=True):
            count = max(round(factor), 1)
            centres = np.arange(span.start, span.stop)[:, None] + (np.arange(count) + 0.5) / count
            picks.append((centres * factor).astype(int).clip(max=length - 1))
        values = finer[[slice(each.min(), each.max() + 1) for each in picks]]
        for axis, own in enumerate(picks):
            if factors[axis] != 1:
                values = np.ma.masked_invalid(values.take(own - own.min(), axis)).mean(axis + 1).filled(np.nan)
        self[block.own[1:]] = values
