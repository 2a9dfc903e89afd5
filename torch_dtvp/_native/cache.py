"""Keep compiled loops on disk.

Numba's own cache is keyed on a loop's file alone, though helpers from other files are compiled into it, and it loads
whatever it finds. This one is keyed on all the sources, and a file counts only if its checksum is right.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize

CHECKSUM = 32  # bytes


@functools.cache
def _version() -> str:
    """A digest of all that a compiled loop depends on, but for its signature and the processor."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources + f"{numba.__version__} {llvmlite.__version__}".encode()).hexdigest()[:16]


class _Files:
    """One file for each signature of a loop, in place of Numba's index and its data files."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.name}.{_version()}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def load(self, key: Any) -> Any:
        """The compiled loop, or None if it must be compiled anew."""
        try:
            content = (path := self._path(key)).read_bytes()
        except OSError:
            return None
        checksum, data = content[:CHECKSUM], content[CHECKSUM:]
        return pickle.loads(data) if checksum == hashlib.sha256(path.name.encode() + data).digest() else None

    def save(self, key: Any, compiled: Any) -> None:
        path, data, partial = self._path(key), serialize.dumps(compiled), self.folder / f"{uuid.uuid4().hex}.partial"
        with contextlib.suppress(OSError):  # on a full disk the loop runs all the same
            try:
                partial.write_bytes(hashlib.sha256(path.name.encode() + data).digest() + data)
                os.replace(partial, path)
            finally:
                partial.unlink(missing_ok=True)
            for other in self.folder.glob(f"{self.name}.*"):
                if _version() not in other.name:
                    other.unlink()


def enable_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give a Numba function the cache, unless no folder can be written."""
    with contextlib.suppress(RuntimeError, OSError):
        cache: Any = caching.FunctionCache(function)
        tag = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}"
        cache._cache_file = _Files(cache.cache_path, tag)
        dispatcher._cache = cache
