"""What ``dtvp restore`` prints about each input."""

import json
import sys
from collections.abc import Iterable
from statistics import median
from typing import Any

from tqdm import tqdm

from .._pipeline.item import Item
from .batch import Task

Report = dict[str, Any]


def print_line(text: str, stream: Any) -> None:
    # One write for each line keeps those of several ranks apart.
    tqdm.write(f"{text}\n", stream, end="")
    stream.flush()


def print_report(report: Report, as_json: bool) -> None:
    for message in report["warnings"]:
        print_line(f"dtvp: warning: {report['input']}: {message}", sys.stderr)
    if report["status"] == "failed":
        print_line(f"dtvp: {report['input']}: {report['error']}", sys.stderr)
    if as_json:
        print_line(json.dumps(report), sys.stdout)
    elif report["status"] == "restored":
        found = report.get("kernel")
        kernel = "".join(f"  {name} {value}" for name, value in found.items()) if isinstance(found, dict) else ""
        kernel += "  offset " + ",".join(f"{each:.4g}" for each in report["offset"]) if "offset" in report else ""
        text = "{input} -> {output}  {method}  sigma {sigma:.4g}{}  {seconds:.1f} s"
        print_line(text.format(kernel.replace("size", "kernel"), **report), sys.stdout)
    elif report["status"] == "declined":
        print_line("{input} -> {output}  unchanged".format(**report), sys.stdout)
    elif report["status"] == "skipped":
        print_line("{input} skipped: {output} exists".format(**report), sys.stdout)


def print_notes(task: Task, notes: list[str]) -> list[str]:
    """Print notes about an input at once, and return them for its report."""
    for note in notes:
        print_line(f"dtvp: {task.source}: {note}", sys.stderr)
    return notes


def measured_offsets(items: Iterable[tuple[int, Item]]) -> Report:
    """Each channel's median offset, from items that come with their first channel. Gaussian noise shows none."""
    found: dict[int, list[float]] = {}
    for first, item in items:
        for channel, offset in enumerate(item.offsets, first):
            found.setdefault(channel, []).append(offset)
    offsets = [median(found[channel]) for channel in sorted(found)]
    return {"offset": offsets} if offsets and min(offsets) >= 0 else {}
