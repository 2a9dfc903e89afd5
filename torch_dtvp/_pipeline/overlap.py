"""Tiles that overlap and are blended, for volumes and for lazy arrays."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Span(NamedTuple):
    """A tile along one axis. The weights of all tiles sum to one."""

    source: slice
    weights: np.ndarray


def spans(lengths: Sequence[int], halo: int) -> list[Span]:
    """For consecutive tiles of those lengths. The outer half of each halo is not used."""
    edges, place = np.cumsum([0, *lengths]), np.arange(sum(lengths)) + 0.5
    risen = [((place - edge) / halo + 0.5).clip(0, 1) for edge in edges[1:-1]]
    risen = [np.ones_like(place), *risen, np.zeros_like(place)]
    found = []
    for (start, stop), (before, after) in zip(itertools.pairwise(edges), itertools.pairwise(risen), strict=True):
        source = slice(max(int(start) - halo, 0), min(int(stop) + halo, len(place)))
        found.append(Span(source, (before - after)[source].astype(np.float32)))
    return found


def window(tile: Sequence[Span]) -> np.ndarray:
    return functools.reduce(np.multiply.outer, (span.weights for span in tile))


def sources(tile: Sequence[Span]) -> tuple[Any, ...]:
    return (..., *(span.source for span in tile))
