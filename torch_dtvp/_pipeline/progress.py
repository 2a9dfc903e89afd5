"""Report how much of a long job is done."""

import sys
import time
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

    start, on_terminal = time.time(), sys.stderr.isatty()
    bars: list[tqdm] = []

    def show(done: float) -> None:
        # A short job makes no bar, since tqdm would draw even a delayed one around other output.
        if not bars and time.time() > start + (PATIENCE if on_terminal else LOG_INTERVAL):
            layout = "{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
            interval = 0.1 if on_terminal else LOG_INTERVAL
            bars.append(
                tqdm(total=1, bar_format=layout, leave=False, smoothing=0, miniters=0, mininterval=interval, delay=1e-9)
            )
            bars[0].start_t = bars[0].last_print_t = start
        for bar in bars:
            bar.update(min(done, 1) - bar.n)

    try:
        yield Meter(show)
    finally:
        for bar in bars:
            bar.close()
