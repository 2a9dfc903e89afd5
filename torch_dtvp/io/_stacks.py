"""The volumes in a file's pages."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from ._page import Page


class Stack(NamedTuple):
    """The planes of one time point, and of one channel unless each page holds several."""

    indices: list[int]  # of the pages, along z
    channel: int  # of the first band
    scene: int  # which of the file's images it belongs to

    def volume(self, pages: list[Page]) -> np.ndarray:
        """(C, D, H, W). The bands of a lone page are its planes."""
        planes = [pages[index].image() for index in self.indices]
        stack = np.ma.stack if any(np.ma.is_masked(plane) for plane in planes) else np.stack
        return planes[0][None] if len(planes) == 1 else stack(planes, axis=1)

    def planes(self, volume: np.ndarray) -> list[np.ndarray]:
        """The image of each of the stack's pages, out of a (C, D, H, W) volume."""
        return [volume[0]] if len(self.indices) == 1 else list(volume.swapaxes(0, 1))


def stacks_in(pages: list[Page], path: Path) -> list[Stack]:
    """Along the axis that the file calls Z; or, if it names none, along its pages."""
    named = {axis for page in pages for axis in page.position} - set("QI")
    if named and "Z" not in named:
        raise ValueError(f"its pages run along {' and '.join(sorted(named))}, not along Z: save it as a z-stack")
    if not named and sum(axis in "QI" for axis in _axes(path)) > 1:
        raise ValueError("it has several axes with no name: save it as an ImageJ hyperstack or an OME-TIFF")
    stacks, growing = [], {}
    for index, page in enumerate(pages):
        key = (
            page.shape,
            page.scene,
            *(item for item in page.position.items() if item[0] not in ("Z" if named else "QI")),
        )
        if key not in growing or page.position.get("Z") == 0:  # another scene has the same positions
            growing[key] = Stack([], page.position.get("C", 0), page.scene)
            stacks.append(growing[key])
        growing[key].indices.append(index)
    if any(len(stack.indices) == 1 and (len(pages) > 1 or pages[0].model != "bands") for stack in stacks):
        raise ValueError("it holds a single plane, which is no volume: pass a 2-D kernel, and leave --dims 3 out")
    return stacks


def _axes(path: Path) -> str:
    try:
        with tifffile.TiffFile(path) as tiff:
            return tiff.series[0].axes
    except tifffile.TiffFileError:
        return ""
