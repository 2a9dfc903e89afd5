"""Decide which file goes where, and share the files among the ranks of torchrun."""

import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch.distributed as dist

from ..io._formats import WRITERS

Value = TypeVar("Value")


class Task(NamedTuple):
    source: Path
    target: Path


def _expand(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(
        entry
        for entry in path.iterdir()
        if entry.suffix.lower() in WRITERS and not entry.name.startswith(".") and not entry.is_dir()
    )
    if not found:
        raise ValueError(f"{path} holds no {', '.join(WRITERS)} file: name a folder of images")
    return found


def _identity(path: Path) -> str:
    """Equal for two names that some file systems take for one."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def plan(inputs: list[Path], output: str) -> list[Task]:
    sources = list({path.resolve(): path for each in inputs for path in _expand(each)}.values())
    target = Path(output)
    names_folder = target.is_dir() or output.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and target.suffix and not names_folder:
        if target.suffix.lower() not in WRITERS:
            raise ValueError(f"-o {output}: end a file in one of {', '.join(WRITERS)}, or a folder in /")
        return [Task(sources[0], target)]
    if not names_folder and (target.suffix.lower() in WRITERS or target.exists()):
        raise ValueError(f"-o {output} names a file, but several inputs need a folder")

    tasks = [Task(source, target / source.name) for source in sources]
    taken: dict[str, Path] = {}
    for source, destination in tasks:
        other = taken.setdefault(_identity(destination), source)
        if other != source:
            raise ValueError(f"{other} and {source} would both become {destination}: restore them to different folders")
    return tasks


class Ranks(NamedTuple):
    """This process among those of torchrun, or on its own."""

    rank: int
    size: int

    def gather(self, value: Value) -> list[Value]:
        if self.size == 1:
            return [value]
        values = [value] * self.size
        dist.all_gather_object(values, value)
        return values


@contextmanager
def ranks() -> Iterator[Ranks]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "MASTER_ADDR" not in os.environ:
        yield Ranks(0, 1)
        return
    # Only file names and reports travel, and one rank may finish long before another.
    dist.init_process_group("gloo", timeout=timedelta(days=7))
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
