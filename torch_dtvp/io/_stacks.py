"""The volumes in a file's pages, and what the file says of the microscope."""

from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from ._page import Page

MICROMETRES = {"µm": 1.0, "um": 1.0, "\\u00B5m": 1.0, "micron": 1.0, "microns": 1.0, "nm": 1e-3, "mm": 1e3, "m": 1e6}
IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}


class Stack(NamedTuple):
    """The planes of one time point, and of one channel unless each page holds several."""

    indices: list[int]  # of the pages, along z
    channel: int  # of the first band

    def volume(self, pages: list[Page]) -> np.ndarray:
        """(C, D, H, W). The bands of a lone page are its planes."""
        planes = [pages[index].image() for index in self.indices]
        stack = np.ma.stack if any(np.ma.is_masked(plane) for plane in planes) else np.stack
        return planes[0][None] if len(planes) == 1 else stack(planes, axis=1)

    def planes(self, volume: np.ndarray) -> list[np.ndarray]:
        """The inverse."""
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
        key = page.shape, *(item for item in page.position.items() if item[0] not in ("Z" if named else "QI"))
        if key not in growing or page.position.get("Z") == 0:  # another scene has the same positions
            growing[key] = Stack([], page.position.get("C", 0))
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


def _ome_optics(xml: str, channel: int) -> dict[str, Any]:
    root = ElementTree.fromstring(xml)

    def attributes(tag: str, index: int = 0) -> dict[str, str]:
        found = root.findall(f".//{{*}}{tag}")
        return found[index].attrib if index < len(found) else {}

    def number(values: dict[str, str], name: str, unit: str | None = None) -> float | None:
        factor = 1.0 if unit is None else MICROMETRES.get(values.get(f"{name}Unit", unit), 0) / MICROMETRES[unit]
        return factor * float(values.get(name, 0)) or None

    voxel = [number(attributes("Pixels"), f"PhysicalSize{axis}", "µm") for axis in "ZYX"]
    lens = attributes("Objective")
    light = attributes("Channel", channel)
    return {
        "voxel": tuple(voxel) if all(voxel) else None,
        "na": number(lens, "LensNA"),
        "index": number(attributes("ObjectiveSettings"), "RefractiveIndex")
        or IMMERSIONS.get(lens.get("Immersion", "")),
        "wavelength": number(light, "EmissionWavelength", "nm"),
        "excitation": number(light, "ExcitationWavelength", "nm"),
    }


def optics_in(path: Path, channel: int = 0) -> dict[str, Any]:
    """Those arguments of ``kernels.confocal`` that an OME-TIFF or an ImageJ file states."""
    if not _axes(path):
        return {}
    with tifffile.TiffFile(path) as tiff:
        imagej, found = tiff.imagej_metadata or {}, _ome_optics(tiff.ome_metadata, channel) if tiff.ome_metadata else {}
        if "spacing" in imagej and imagej.get("unit") in MICROMETRES and not found.get("voxel"):
            x, y = tiff.pages.first.resolution
            found["voxel"] = tuple(
                MICROMETRES[imagej["unit"]] * size for size in (abs(imagej["spacing"]), 1 / y, 1 / x)
            )
    return {name: value for name, value in found.items() if value}
