"""What became of one item of a batch."""

import logging
from collections.abc import Iterable, Sequence
from statistics import mean
from typing import NamedTuple

import torch
from torch import Tensor

from .._blind.search import Estimate
from .._checks.findings import Diagnostic


class Item(NamedTuple):
    image: Tensor  # with no batch axis, in the observation's units
    sigma: float  # in the user's
    method: str | None  # None: it was left as it is
    diagnostics: list[Diagnostic]
    estimate: Estimate | None = None  # of its kernel
    notes: Sequence[str] = ()  # what was set aside or corrected
    offsets: Sequence[float] = ()  # of each channel, if they were measured
    std: Tensor | None = None  # of each pixel, if that was asked for and the item was restored

    def error_bars(self, scale: float = 1.0) -> Tensor:
        """``std``; or for an item that was left as it is, its noise. ``scale`` is the observation's."""
        return torch.full_like(self.image, self.sigma / scale) if self.std is None else self.std

    @staticmethod
    def of_channels(parts: Sequence["Item"]) -> "Item":
        """The item whose channels were restored as those parts."""
        return Item(
            image=torch.cat([part.image for part in parts]),
            sigma=mean(part.sigma for part in parts),
            method=next((part.method for part in parts if part.method), None),
            diagnostics=[found for part in parts for found in part.diagnostics],
            notes=numbered_notes((part.notes for part in parts), "channel"),
            std=None if all(part.std is None for part in parts) else torch.cat([part.error_bars() for part in parts]),
            offsets=[offset for part in parts for offset in part.offsets],
        )


def numbered_notes(notes: Iterable[Iterable[str]], noun: str) -> list[str]:
    """The notes of several items, each once. One that only some have begins with the noun and their numbers."""
    numbers: dict[str, list[str]] = {}
    for index, own in enumerate(notes := list(notes)):
        for note in dict.fromkeys(own):
            numbers.setdefault(note, []).append(str(index))
    return [note if len(own) == len(notes) else f"{noun} {', '.join(own)}: {note}" for note, own in numbers.items()]


def log_notes(items: Sequence[Item]) -> None:
    """Tell the user what was set aside. These are no warnings, since the result can be trusted."""
    for note in numbered_notes((item.notes for item in items), "item"):
        logging.getLogger("torch_dtvp").warning(note)
