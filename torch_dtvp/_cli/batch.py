"""Decide which file goes where."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..io._formats import BY_SUFFIX, suffix_of
from ..io._zarr import is_zarr, only_image

MOST_NAMES = 20


class Task(NamedTuple):
    source: Path
    target: Path


def _is_image(entry: Path) -> bool:
    return is_zarr(entry) or (bool(suffix_of(entry)) and not entry.is_dir())


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def _entries(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))


def images_in(path: Path) -> list[Path]:
    if not _is_folder(path):
        return [path]
    found = list(filter(_is_image, _entries(path)))
    if not found:
        raise ValueError(f"{path} holds no {', '.join(BY_SUFFIX)} file: name a folder of images")
    return found


def left_out(inputs: list[Path], output: str) -> Iterator[str]:
    """A note for each folder that holds more than images."""
    for folder in filter(_is_folder, inputs):
        others = [entry for entry in _entries(folder) if not _is_image(entry) and entry != Path(output)]
        names = [entry.name + "/" * entry.is_dir() for entry in others[:MOST_NAMES]]
        more = f" and {len(others) - len(names)} more" if len(others) > len(names) else ""
        if names:
            yield f"{folder}: left out {', '.join(names)}{more}, which are folders or have no known image extension"


def _identity(path: Path) -> str:
    """Equal for two names that some file systems take for one."""
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()


def plan(inputs: list[Path], output: str) -> list[Task]:
    # A file that is named twice counts once, but a link to it has a name, and so an output, of its own.
    paths = (path for each in inputs for path in images_in(each))
    sources = list({(os.path.realpath(path.parent), path.name): path for path in paths}.values())
    target = Path(output)
    if len(inputs) == 1 and is_zarr(inputs[0]) and (target.suffix.lower() == ".zarr" or only_image(target)):
        return [Task(sources[0], target)]
    if target.suffix.lower() == ".zarr" or (len(inputs) == 1 and is_zarr(inputs[0]) and suffix_of(target)):
        raise ValueError(f"-o {output}: a name in .zarr serves one OME-Zarr, which is written in no other format")
    names_folder = target.is_dir() or output.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and target.suffix and not names_folder:
        if not suffix_of(target):
            raise ValueError(f"-o {output}: end a file in one of {', '.join(BY_SUFFIX)}, or a folder in /")
        return [Task(sources[0], target)]
    if not names_folder and (suffix_of(target) or target.exists()):
        raise ValueError(f"-o {output} names a file, but several inputs need a folder")

    tasks = [Task(source, target / source.name) for source in sources]
    taken: dict[str, Path] = {}
    for source, destination in tasks:
        other = taken.setdefault(_identity(destination), source)
        if other != source:
            raise ValueError(f"{other} and {source} would both become {destination}: restore them to different folders")
    return tasks
