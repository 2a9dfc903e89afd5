"""The processes of torchrun.

They only exchange a few values, and do so through torchrun's key-value store. A process group would add threads and
connections whose shutdown can fail a process after all its work is done.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch.distributed as dist

from .batch import Task


class Ranks:
    """This process among those of torchrun, or on its own."""

    def __init__(self, store: Any = None, rank: int = 0, size: int = 1) -> None:
        self._store, self._round, self.rank, self.size = store, 0, rank, size

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, which JSON must be able to hold."""
        if self._store is None:
            return [value]
        self._round += 1
        self._store.set(f"{self._round}/{self.rank}", json.dumps(value))
        return [json.loads(self._store.get(f"{self._round}/{rank}")) for rank in range(self.size)]

    def tasks_of_first(self, tasks: list[Task]) -> list[Task]:
        """The first rank's tasks, on every rank."""
        if self._store is None:
            return tasks
        return [Task(*map(Path, task)) for task in self.gather([list(map(str, task)) for task in tasks])[0]]


@contextmanager
def ranks() -> Iterator[Ranks]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "MASTER_ADDR" not in os.environ:
        yield Ranks()
        return
    # One rank may finish long before another.
    store, rank, size = next(dist.rendezvous("env://", timeout=timedelta(days=7)))
    own = dist.PrefixStore(f"dtvp/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    yield Ranks(own, rank, size)
    own.set(f"done/{rank}", "")
    if rank == 0:  # it may be the store's host, and so leaves last
        own.wait([f"done/{other}" for other in range(size)])
