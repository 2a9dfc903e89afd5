"""Write a file or a folder completely or not at all."""

import contextlib
import io
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")


class _CheckedFile(io.BufferedRandom):
    """A file that hides its descriptor. Encoders that write to one themselves can miss that the disk is full."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Hold a lock that ends with this process. It yields False if another process holds it."""
    if sys.platform == "win32":  # where an open file cannot be removed anyway
        yield True
        return
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_free = True
        except OSError as error:  # some network file systems have no locks
            is_free = not isinstance(error, BlockingIOError)
        yield is_free
    finally:
        os.close(descriptor)


def _beside(target: Path, kind: str = "partial") -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.{kind}")


@contextlib.contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """A file that takes the name ``path`` only once the block has succeeded and its bytes are on the disk."""
    target = Path(path)

    def refuse_to_replace() -> None:
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists: choose another name, or ask to overwrite it")

    refuse_to_replace()
    partial = _beside(target)
    try:
        with io.FileIO(partial, "w+") as raw, _locked(partial), _CheckedFile(raw) as file:
            yield file
            if not file.closed:
                file.flush()
                os.fsync(raw.fileno())
        refuse_to_replace()
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """A new path, whose folder takes the place of ``target`` only once the block has succeeded."""
    partial, replaced = _beside(target), _beside(target, "replaced")
    partial.mkdir()
    try:
        with _locked(partial):
            yield partial / target.name
        if target.exists():
            target.rename(replaced)
        (partial / target.name).rename(target)
        shutil.rmtree(replaced, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def remove_partial_outputs(folder: Path) -> None:
    """Remove what killed processes have left half written in a folder. What a live one is writing stays."""
    for path in filter(lambda each: PARTIAL.fullmatch(each.name), folder.glob(".*.partial")):
        with contextlib.suppress(OSError), _locked(path) as is_abandoned:
            if is_abandoned:
                (shutil.rmtree if path.is_dir() else os.unlink)(path)
