"""Write a file or a folder completely or not at all."""

import contextlib
import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


class _CheckedFile(io.BufferedRandom):
    """A file that hides its descriptor. Encoders that write to one themselves can miss that the disk is full."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextlib.contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A free path in a hidden folder beside ``target``, which is removed with all that the block leaves in it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".partial", ".", target.parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder, "output").absolute()


def _refuse_to_replace(target: Path, overwrite: bool) -> None:
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists: choose another name, or ask to overwrite it")


@contextlib.contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """A file that takes the name ``path`` only once the block has succeeded and its bytes are on the disk."""
    target = Path(path)
    _refuse_to_replace(target, overwrite)
    with staged(target) as partial:
        with io.FileIO(partial, "w+") as raw, _CheckedFile(raw) as file:
            yield file
            if not file.closed:
                file.flush()
                os.fsync(raw.fileno())
        _refuse_to_replace(target, overwrite)
        os.replace(partial, target)


@contextlib.contextmanager
def atomic_folder(target: Path, overwrite: bool) -> Iterator[Path]:
    """A new path, whose folder takes the place of ``target`` only once the block has succeeded."""
    with staged(target) as partial:
        yield partial
        _refuse_to_replace(target, overwrite)
        replaced = partial.with_name("replaced")
        try:  # no call swaps two folders at once
            if target.exists():
                target.rename(replaced)
            partial.rename(target)
        finally:
            if replaced.exists() and not target.exists():
                replaced.rename(target)
