"""Write a file completely or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """A file that takes the name ``path`` only once the block has succeeded."""
    target = Path(path)

    def refuse_to_replace() -> None:
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists: choose another name, or ask to overwrite it")

    refuse_to_replace()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "w+b") as file:
            yield file
        refuse_to_replace()
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """The path for a folder that takes the place of ``target`` only once the block has succeeded."""
    partial, replaced = (target.with_name(f".{uuid.uuid4().hex}.{kind}") for kind in ("partial", "replaced"))
    try:
        yield partial
        if target.exists():
            target.rename(replaced)
        partial.rename(target)
        shutil.rmtree(replaced, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
