"""What the OME-NGFF metadata say of an image: its axes, its voxel and the levels of its pyramid."""

import json
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._optics import Optics, micrometres, ome_optics, voxel_of
from .level import AXES, Level

_METADATA = "zarr.json", ".zattrs", ".zgroup", ".zmetadata", ".zarray"
_XML = "OME/METADATA.ome.xml"


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in _METADATA)


def enclosing_groups(group: Path) -> Iterator[Path]:
    """The group, and then those that it lies in."""
    return takewhile(is_zarr, (group, *group.parents))


def _attributes(group: Path) -> dict[str, Any]:
    """The OME metadata of a group, in either version of Zarr."""
    if (group / "zarr.json").is_file():
        found = json.loads((group / "zarr.json").read_bytes()).get("attributes", {})
    else:
        found = json.loads((group / ".zattrs").read_bytes()) if (group / ".zattrs").is_file() else {}
    return found.get("ome", found)


def _series(root: Path) -> list[Path]:
    """The images that bioformats2raw has put in a store, in the order of its OME-XML."""
    numbered = takewhile(is_zarr, (root / str(number) for number in range(1 << 31)))
    return [root / name for name in _attributes(root / "OME").get("series", ())] or list(numbered)


def only_image(root: Path) -> Path | None:
    """The group of the one image that a store holds. None for a plate, a collection or any other group."""
    about = _attributes(root)
    series = _series(root) if "bioformats2raw.layout" in about and "plate" not in about else [root]
    return series[0] if len(series) == 1 and "multiscales" in _attributes(series[0]) else None


def ome_xml_of(group: Path) -> tuple[Path, int] | None:
    """The OME-XML that describes an image, and the image's number in it."""
    roots = (root for root in enclosing_groups(group) if (root / _XML).is_file() and group in _series(root))
    return next(((root / _XML, _series(root).index(group)) for root in roots), None)


def _axes(multiscale: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Their letters, and the unit of each. Version 0.2 always has five axes, and 0.3 gives only their names."""
    axes = [each if isinstance(each, dict) else {"name": each} for each in multiscale.get("axes", AXES)]
    letters: list[str] = [
        {"time": "t", "channel": "c"}.get(each.get("type", ""), each["name"].lower()) for each in axes
    ]
    in_space = [index for index, each in enumerate(axes) if each.get("type") == "space"]
    if not {letters[index] for index in in_space} <= set("zyx"):  # names of the writer's own
        letters[in_space[0] : in_space[-1] + 1] = "zyx"[-len(in_space) :]
    letters = [letter if letter in tuple(AXES) else "c" for letter in letters]  # a custom axis stands in that place
    if len(set(letters)) != len(axes) or not {"y", "x"} <= set(letters):
        raise ValueError(f"its axes are {', '.join(each['name'] for each in axes)}: name them t, c, z, y and x")
    return "".join(letters), {letter: each.get("unit") for letter, each in zip(letters, axes, strict=True)}


def _scale(level: Level, *owners: dict[str, Any]) -> np.ndarray:
    """Of each of five axes, under the transformations of a dataset and of its multiscale. NaN if none is stated."""
    steps = [step for owner in owners for step in owner.get("coordinateTransformations") or ()]
    unknown = [np.nan] * len(level.axes)
    scales = [level.in_five_axes(step.get("scale", unknown)) for step in steps if step["type"] == "scale"]
    return np.prod(np.array(scales or [level.in_five_axes(unknown)], np.float64), 0)


def _factors(finer: Level, level: Level, stated: np.ndarray) -> np.ndarray | None:
    """By which one array is a coarser level of another. None if it is none: iohub lists any array as a dataset."""
    fine, coarse = np.array(finer.shape), np.array(level.shape)
    ratios = fine / coarse
    whole = np.rint([*ratios[:3], *[ratios[3 + fine[3:].argmax()]] * 2])  # the longer side shows the factor best
    # Equal scales declare another image, whatever its shape. Without any, only the shapes tell.
    guesses = [whole, ratios] if np.isnan(stated).any() else [whole] * bool(stated[3:].max() > 1)
    for factors in (stated, *guesses) if (fine[:2] == coarse[:2]).all() else ():
        if factors.min() >= 1 and ratios.max() > 1 and (np.abs(fine / factors - coarse) < 1).all():
            return np.where(fine == coarse, 1, factors)
    return None


class CoarserLevel(NamedTuple):
    level: Level
    finer: Level
    factors: np.ndarray


class ZarrImage:
    """One image with its pyramid, alone or as the only one that bioformats2raw has put in a store."""

    def __init__(self, path: Path) -> None:
        self.root = path.resolve()
        self.coarser: list[CoarserLevel] = []
        self.unrelated: list[str] = []  # datasets that are no views of the finest one
        try:
            if (group := only_image(self.root)) is None:
                raise ValueError("it holds no single image: name the folder of one, such as a well's field")
            self.group, multiscales = group, _attributes(group)["multiscales"]
            first, dataset = multiscales[0], multiscales[0]["datasets"][0]
            self.finest = self._level(first, dataset)
            self.scale, self.units = _scale(self.finest, dataset, first), _axes(first)[1]
            for multiscale in multiscales:
                self._find_levels(multiscale)
        except (LookupError, TypeError, AttributeError, json.JSONDecodeError) as error:
            raise ValueError(f"it is no valid OME-Zarr ({error!r})") from error
        if self.finest.array.dtype.kind not in "iuf":
            raise ValueError(f"it holds {self.finest.array.dtype}: save real numbers")

    def _level(self, multiscale: dict[str, Any], dataset: dict[str, Any]) -> Level:
        folder, axes = self.group / dataset["path"], _axes(multiscale)[0]
        if not folder.is_relative_to(self.root) or ".." in folder.parts or not is_zarr(folder):
            raise ValueError(
                f"its metadata name the array {dataset['path']!r}, which is not in it: copy the whole store"
            )
        level = Level(folder, axes, any(each.name.isdigit() and each.is_dir() for each in folder.iterdir()))
        if level.array.ndim != len(axes):
            raise ValueError(f"its array {dataset['path']!r} has {level.array.ndim} axes, but its metadata name {axes}")
        return level

    def _find_levels(self, multiscale: dict[str, Any]) -> None:
        finer, finer_scale = None, np.ones(5)
        for dataset in multiscale["datasets"]:
            level = self._level(multiscale, dataset)
            scale = _scale(level, dataset)
            if level.folder not in (each.folder for each in self.levels):
                if finer is None or (factors := _factors(finer, level, scale / finer_scale)) is None:
                    self.unrelated.append(dataset["path"])
                    continue
                self.coarser.append(CoarserLevel(level, finer, factors))
            finer, finer_scale = level, scale

    @property
    def levels(self) -> list[Level]:
        """The arrays that show the image, the finest first."""
        return [self.finest, *(each.level for each in self.coarser)]

    @property
    def float_dtype(self) -> np.dtype:
        """In which it is restored, and written if it outgrows its integers."""
        return np.dtype("f8" if self.finest.array.dtype.itemsize > 4 else "f4")

    def optics(self, channel: int) -> Optics:
        """The voxel from its scales, and the rest from the OME-XML that bioformats2raw leaves beside it."""
        described = ome_xml_of(self.group)
        stated = ome_optics(described[0].read_bytes(), described[1], channel) if described else {}
        return stated | voxel_of(list(map(micrometres, self.scale[2:], map(self.units.get, "zyx"))))
