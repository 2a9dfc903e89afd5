"""The geometry of tiles: boxes that cover the last axes of an image, each with a halo around it."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Span(NamedTuple):
    """The extent of a tile along one axis of ``length`` pixels."""

    start: int
    stop: int
    length: int
    halo: int = 0
    alignment: int = 1  # the halo is widened so that it starts at a multiple of this
    periodic: bool = False  # the halo wraps around the ends of the axis

    @property
    def source(self) -> range:
        """The pixels of the tile and its halo. On a periodic axis they may lie beyond its ends."""
        first, last = (self.start - self.halo) // self.alignment * self.alignment, self.stop + self.halo
        return range(first, last) if self.periodic else range(max(first, 0), min(last, self.length))

    @property
    def selection(self) -> slice | np.ndarray:
        """``source`` as an index into the axis."""
        first, last = self.source.start, self.source.stop
        return slice(first, last) if first >= 0 and last <= self.length else np.arange(first, last) % self.length

    def weights(self, pixels: range) -> np.ndarray:
        """The tile's share of those pixels. Neighbours cross-fade over the inner halves of their halos."""
        centres = np.array(pixels, np.float32) + 0.5
        rise, fall = (((centres - edge) / self.halo + 0.5).clip(0, 1) for edge in (self.start, self.stop))
        return (rise if self.start else 1) - fall * (self.stop < self.length)


def spans(sizes: Sequence[int], halo: int, alignment: int = 1, periodic: bool = False) -> list[Span]:
    """Consecutive tiles of those sizes along one axis."""
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [Span(start, stop, sum(sizes), halo, alignment, periodic) for start, stop in edges]


def even_sizes(length: int, count: int) -> list[int]:
    return np.diff(length * np.arange(count + 1) // count).tolist()


def regular_sizes(length: int, side: int) -> list[int]:
    """All of that side, but for the last."""
    return [min(side, length - at) for at in range(0, length, side)]


class Tile(NamedTuple):
    spans: tuple[Span, ...]

    @staticmethod
    def whole(shape: Sequence[int]) -> "Tile":
        return Tile(tuple(Span(0, length, length) for length in shape))

    @property
    def own(self) -> Any:
        """The index of the tile in the image, without its halo."""
        return ..., *(slice(span.start, span.stop) for span in self.spans)

    @property
    def inner(self) -> Any:
        """The index of the tile in what ``cut`` returns."""
        return ..., *(slice(span.start - span.source.start, span.stop - span.source.start) for span in self.spans)

    def seen_from(self, origins: Sequence[int]) -> "Tile":
        """The tile within a region that starts there."""
        pairs = zip(self.spans, origins, strict=True)
        return Tile(tuple(span._replace(start=span.start - at, stop=span.stop - at) for span, at in pairs))

    def cut(self, array: Any) -> Any:
        """The tile and its halo, out of a tensor or an array. An axis of length one broadcasts, and stays."""
        for later, span in enumerate(reversed(self.spans)):
            array = array[..., span.selection, *[slice(None)] * later] if array.shape[-1 - later] > 1 else array
        return array

    def blend_into(self, result: Any, piece: Any) -> None:
        """Add the weighted ``piece``, which covers this tile and its halo, to a tensor that covers the image."""
        inside = [range(max(span.source.start, 0), min(span.source.stop, span.length)) for span in self.spans]
        window = functools.reduce(np.multiply.outer, map(Span.weights, self.spans, inside))
        firsts = [own.start - span.source.start for own, span in zip(inside, self.spans, strict=True)]
        part = piece[..., *(slice(first, first + len(own)) for first, own in zip(firsts, inside, strict=True))]
        result[..., *(slice(own.start, own.stop) for own in inside)] += part * piece.new_tensor(window)


def tiles(axes: Sequence[Sequence[Span]]) -> list[Tile]:
    """Every combination of one span from each axis."""
    return [Tile(each) for each in itertools.product(*axes)]


def blocks(shape: Sequence[int], sides: Sequence[int], halo: int) -> list[Tile]:
    """Boxes with those sides, which cover the last axes."""
    return tiles([spans(regular_sizes(*pair), halo) for pair in zip(shape[-len(sides) :], sides, strict=True)])
