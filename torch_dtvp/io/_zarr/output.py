"""The restored store: a copy of every file of its input, but for the chunks of the image."""

import json
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.storage import atomic_folder
from .._format import library
from .._metadata import with_pixel_type
from .image import CoarserLevel, ZarrImage, enclosing_groups, ome_xml_of, only_image
from .level import AXES, Level, metadata_file

_CHUNK = re.compile(r"c|(c\.)?\d+(\.\d+)*")  # a file or a folder, within an array's own


def _copy(source: Path, target: Path, emptied: set[Path]) -> None:
    """``shutil.copytree`` would also copy the permissions of a read-only input."""
    if not source.is_dir():
        shutil.copyfile(source, target)
        return
    target.mkdir()
    for entry in source.iterdir():
        if not (source in emptied and _CHUNK.fullmatch(entry.name)):
            _copy(entry, target / entry.name, emptied)


def _codecs_for(codecs: list[dict[str, Any]], dtype: np.dtype) -> list[dict[str, Any]]:
    """The codecs of Zarr 3, for floats. A filter that names a type would cast them back."""
    kept = [codec for codec in codecs if "dtype" not in codec.get("configuration", {})]
    for codec in kept:
        if codec["name"] == "bytes":
            codec.setdefault("configuration", {}).setdefault("endian", "little")
        elif codec["name"] == "blosc":
            codec["configuration"]["typesize"] = dtype.itemsize
        elif codec["name"] == "sharding_indexed":
            codec["configuration"]["codecs"] = _codecs_for(codec["configuration"]["codecs"], dtype)
    return kept


def _declare_floats(file: Path, dtype: np.dtype) -> None:
    metadata = json.loads(file.read_bytes())
    if metadata["zarr_format"] == 2:
        metadata |= {"dtype": dtype.str, "filters": None}
    else:
        metadata |= {"data_type": dtype.name, "codecs": _codecs_for(metadata["codecs"], dtype)}
    file.write_text(json.dumps(metadata, indent=2))


def _update_parent_metadata(group: Path, dtype: np.dtype) -> None:
    """Renew what the enclosing groups repeat of an image's arrays."""
    if described := ome_xml_of(group):
        described[0].write_bytes(with_pixel_type(described[0].read_bytes(), dtype, described[1]))
    for each in enclosing_groups(group):
        file = each / "zarr.json"
        is_inline = file.is_file() and json.loads(file.read_bytes()).get("consolidated_metadata")
        if is_inline or any(each.glob("*zmetadata")):
            with warnings.catch_warnings(action="ignore"):  # of files that are no arrays, and of Zarr 3's standard
                library("zarr", "zarr").consolidate_metadata(each, zarr_format=3 if is_inline else 2)
        if (each / "zmetadata").is_file():  # as ome-zarr-py's stores name it under Zarr 2
            shutil.copyfile(each / ".zmetadata", each / "zmetadata")


class Output:
    """The store while it is written. The restored values wait as floats, since they decide its type."""

    def __init__(self, image: ZarrImage, folder: Path) -> None:
        self.image, self.folder, self.dtype = image, folder, image.finest.array.dtype

    def _moved(self, path: Path) -> Path:
        return self.folder / path.relative_to(self.image.root)

    def scratch(self, tile: Sequence[int]) -> Level:
        """An array for the restored values, with a file for each tile of (Z, Y, X)."""
        path, layout = self.folder.with_name("scratch"), {"shards": (1, 1, *tile), "chunks": (1, 1, 1, *tile[1:])}
        shape, dtype = self.image.finest.shape, self.image.float_dtype
        library("zarr", "zarr").create_array(path, shape=shape, dtype=dtype, **layout)
        return Level(path, AXES)

    def declare_floats(self) -> None:
        self.dtype = self.image.float_dtype
        for level in self.image.levels:
            _declare_floats(metadata_file(self._moved(level.folder)), self.dtype)
        _update_parent_metadata(self._moved(self.image.group), self.dtype)

    def pyramid_tasks(self, scratch: Level) -> Iterator[list[Callable[[], None]]]:
        """For each level in turn, the tasks that fill it. Those of one level may run at the same time."""
        moved = {each.folder: replace(each, folder=self._moved(each.folder)) for each in self.image.levels}
        for level, finer, factors in (CoarserLevel(self.image.finest, scratch, np.ones(5)), *self.image.coarser):
            level, finer = moved[level.folder], moved.get(finer.folder, scratch)
            yield [partial(level.downsample, block, finer, factors) for block in level.blocks()]


@contextmanager
def output_for(image: ZarrImage, target: Path, overwrite: bool) -> Iterator[Output]:
    """A store with all but the pixels of the image. It takes its name once the block has filled it."""
    if target.exists() and only_image(target) is None:
        raise ValueError(f"{target} is no single OME-Zarr image, so it is not replaced: choose another name")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"{target} is read-only, so it is not replaced: choose another name")
    if image.root in target.resolve().parents or target.resolve() in image.root.parents:
        raise ValueError(f"{target} and its input lie one in the other: choose another name")
    with atomic_folder(target, overwrite) as folder:
        _copy(image.root, folder, {level.folder for level in image.levels})
        yield (output := Output(image, folder))
    if len(list(enclosing_groups(target.resolve()))) > 1:  # such as a field of a plate
        _update_parent_metadata(target.resolve(), output.dtype)
