"""Write a file completely or not at all."""

import os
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
