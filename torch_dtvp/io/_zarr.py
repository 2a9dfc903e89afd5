"""OME-Zarr, through ngff-zarr. The pixels stay on disk, as Dask arrays."""

import json
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._common.storage import atomic_folder
from ._format import library
from ._optics import Optics, micrometres, ome_optics, voxel_of

METADATA = "zarr.json", ".zattrs", ".zgroup", ".zmetadata", ".zarray"
AXES = "tczyx"


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in METADATA)


def _attributes(group: Path) -> dict[str, Any]:
    """The OME metadata of a group, in either version of Zarr."""
    if (group / "zarr.json").is_file():
        return json.loads((group / "zarr.json").read_bytes()).get("attributes", {}).get("ome", {})
    return json.loads((group / ".zattrs").read_bytes()) if (group / ".zattrs").is_file() else {}


def _reduced(array: Any, shape: tuple[int, ...], factors: list[float]) -> Any:
    """The next level of a pyramid: the means of blocks of about so many pixels along each axis."""
    for axis, (length, factor) in enumerate(zip(shape, factors, strict=True)):
        count, starts = max(round(factor), 1), np.arange(length) * factor
        if length != array.shape[axis]:
            picks = (
                (starts + (tap + 0.5) * factor / count).astype(int).clip(max=array.shape[axis] - 1)
                for tap in range(count)
            )
            array = sum(array[(*[slice(None)] * axis, each)].astype("f4") for each in picks) / count
    return array


class ZarrImage:
    """One image with its pyramid, alone or as the only one that bioformats2raw has put in a store."""

    def __init__(self, path: Path) -> None:
        self.library, self.root = library("ngff_zarr", "zarr"), path.resolve()
        try:
            is_wrapped = "bioformats2raw.layout" in _attributes(path) and not is_zarr(path / "1")
            self.group = self.root / "0" if is_wrapped else self.root
            about = _attributes(self.group)
            if "multiscales" not in about:
                raise ValueError("it holds no single image: name the folder of one, such as a well's field")
            self.version = max(about.get("version") or about["multiscales"][0].get("version", "0.4"), "0.4")
            self.multiscales = self.library.from_ome_zarr(str(self.group))
        except (ValueError, OSError):
            raise
        except Exception as error:  # malformed metadata fail in many ways
            raise ValueError(f"it is no valid OME-Zarr ({error!r})") from error
        self.image = self.multiscales.images[0]
        self.axes = "".join(self.image.dims).lower()
        if not self.axes.endswith("yx") or [axis for axis in AXES if axis in self.axes] != list(self.axes):
            raise ValueError(f"its axes are {', '.join(self.image.dims)}: pass some of t, c and z, and then y and x")

    def pixels(self) -> Any:
        """The finest level, as (T, C, Z, Y, X)."""
        finest = _Level(str(self.group), self.multiscales.metadata.datasets[0].path).lazy()
        return finest[tuple(slice(None) if axis in self.axes else None for axis in AXES)]

    def optics(self, channel: int) -> Optics:
        """The voxel from its scales, and the rest from the OME-XML that bioformats2raw leaves beside it."""
        xml, units = self.group.parent / "OME" / "METADATA.ome.xml", self.image.axes_units or {}
        is_described = xml.is_file() and self.group.name.isdigit()
        stated = ome_optics(xml.read_text("utf-8"), int(self.group.name), channel) if is_described else {}
        return stated | voxel_of([micrometres(self.image.scale.get(axis), units.get(axis)) for axis in "zyx"])

    @contextmanager
    def copy_to(self, target: Path, dtype: np.dtype) -> Iterator["ZarrCopy"]:
        """A store with all but the pixels of this one. It takes its name once the block has filled it."""
        if target.exists() and not is_zarr(target):
            raise ValueError(f"{target} is no OME-Zarr, so it is not replaced: choose another name")
        if self.root in target.resolve().parents or target.resolve() in self.root.parents:
            raise ValueError(f"{target} and its input lie one in the other: choose another name")
        target.parent.mkdir(parents=True, exist_ok=True)
        paths = [dataset.path for dataset in self.multiscales.metadata.datasets]
        with atomic_folder(target.absolute()) as folder:
            group = folder / self.group.relative_to(self.root)
            rewritten = {self.group / name for name in (*METADATA, *(path.split("/")[0] for path in paths))}
            rewritten |= {self.root / ".zmetadata"}
            images = [replace(each, data=each.data.astype(dtype)) for each in self.multiscales.images]
            empty = replace(self.multiscales, images=images)
            self.library.to_ome_zarr(str(group), empty, self.version, metadata_only=True, consolidate_metadata=False)

            def ignored(parent: str, names: list[str]) -> list[str]:
                return [name for name in names if Path(parent, name) in rewritten]

            shutil.copytree(self.root, folder, ignore=ignored, dirs_exist_ok=True)  # labels, tables and OME-XML
            yield ZarrCopy(self, [_Level(str(group), path) for path in paths])


class _Level:
    """An array of a store, which any process that sees its folder can read and write."""

    def __init__(self, group: str, path: str) -> None:
        self.group, self.path = group, path
        array = self._open()
        self.shape, self.dtype, self.ndim = tuple(array.shape), np.dtype(array.dtype), len(array.shape)
        self.chunks = tuple(array.chunks)

    def _open(self) -> Any:
        return library("ngff_zarr", "zarr").open_array(self.group, self.path)

    def lazy(self) -> Any:
        """Its values as a Dask array. Unlike the library's own, this one can be sent to a cluster."""
        import dask.array

        return dask.array.from_array(self, self.chunks, name=False, meta=np.empty(0, self.dtype))

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._open()[index]

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        if self.dtype.kind != "f":
            values = np.rint(values.astype("f8").clip(np.iinfo(self.dtype).min, np.iinfo(self.dtype).max))
        self._open()[index] = np.ascontiguousarray(values, self.dtype)


class ZarrCopy:
    """The levels of a new store, which are filled a few time points at a time."""

    def __init__(self, source: ZarrImage, levels: list[_Level]) -> None:
        self.source, self.levels = source, levels

    @property
    def time_chunk(self) -> int:
        """The time points that must be written together, since they share files."""
        return math.lcm(*(level.chunks[0] for level in self.levels)) if "t" in self.source.axes else 1

    def write(self, pixels: Any, start: int) -> None:
        """Compute a (T, C, Z, Y, X) Dask array into the time points from ``start``, and then the coarser levels."""
        import dask.array

        axes, scales = self.source.axes, [image.scale for image in self.source.multiscales.images]
        region = (slice(start, start + len(pixels)),) if "t" in axes else (slice(None),)
        array = pixels[tuple(slice(None) if axis in axes else 0 for axis in AXES)]
        for index, level in enumerate(self.levels):
            if index:
                array = self.levels[index - 1].lazy()[region]
                factors = [scales[index].get(axis, 1) / scales[index - 1].get(axis, 1) for axis in axes]
                array = _reduced(array, (len(array), *level.shape[1:]) if "t" in axes else level.shape, factors)
            dask.array.store(array.rechunk(level.chunks, method="tasks"), level, lock=False, regions=region)  # type: ignore[arg-type]
