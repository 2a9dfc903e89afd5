"""Report how much of a long job is done."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

PATIENCE = 2.0  # seconds before a bar appears
LOG_INTERVAL = 10.0  # seconds between its lines, where there is no terminal


class Meter(NamedTuple):
    """A stretch of a job. Call it with the share of that stretch that is done."""

    report: Callable[[float], object] | None = None
    start: float = 0.0
    length: float = 1.0

    def __call__(self, share: float) -> None:
        if self.report is not None:
            self.report(self.start + share * self.length)

    def part(self, index: float, count: float, length: float = 1.0) -> "Meter":
        return Meter(self.report, self.start + self.length * index / count, self.length * length / count)


@contextmanager
def metered(progress: bool | Callable[[float], object]) -> Iterator[Meter]:
    """True draws a bar with the time left on standard error."""
    if progress is not True:
        yield Meter(progress or None)
        return
    from tqdm import tqdm

    wait = PATIENCE if sys.stderr.isatty() else LOG_INTERVAL
    layout = "{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    options = {"leave": False, "smoothing": 0, "miniters": 0, "mininterval": 0.1 if sys.stderr.isatty() else wait}
    with tqdm(total=1.0, bar_format=layout, delay=wait, **options) as bar:
        yield Meter(lambda done: bar.update(min(done, 1.0) - bar.n))
