"""What a file says of its microscope, as arguments of ``kernels.confocal``. What it does not state is left out."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tifffile
from lxml import etree

Optics = dict[str, Any]
MICROMETRES = {"pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
MICROMETRES |= dict.fromkeys(("µm", "μm", "um", "\\u00b5m", "micron", "micrometer"), 1.0)
MICROMETRES |= {"picometer": 1e-6, "nanometer": 1e-3, "millimeter": 1e3, "centimeter": 1e4, "meter": 1e6}
IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
Element = Any
ABSENT = etree.Element("absent")


def _positive(value: object) -> float | None:
    try:
        number = abs(float(str(value).replace(",", ".")))  # some locales write a decimal comma
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def micrometres(value: object, unit: object) -> float | None:
    """A length in micrometres, or None if it or its unit is not known."""
    number, name = _positive(value), str(unit).strip().lower().replace("metre", "meter").removesuffix("s")
    return number * MICROMETRES[name] if number and name in MICROMETRES else None


def voxel_of(sizes: Sequence[float | None]) -> Optics:
    return {"voxel": tuple(sizes)} if all(sizes) else {}


def _child(parent: Element, tag: str) -> Element:
    return next(iter(parent.findall(f"{{*}}{tag}")), ABSENT)


def _objective(root: Element, image: Element) -> Element:
    """The one that the image names; or else the only one that its instrument, or the file, has."""
    name, instrument = _child(image, "ObjectiveSettings").get("ID"), _child(image, "InstrumentRef").get("ID")
    instruments = root.findall("{*}Instrument")
    instruments = [each for each in instruments if each.get("ID") == instrument] or instruments
    lenses = [lens for each in instruments for lens in each.findall("{*}Objective") if name in (None, lens.get("ID"))]
    return lenses[0] if len(lenses) == 1 else ABSENT


def ome_optics(xml: bytes, scene: int, channel: int, name: str | None = None) -> Optics:
    """For one channel of one of the images in OME-XML. A ``name`` that only one image has overrules its number."""
    root = etree.fromstring(xml, etree.XMLParser(recover=True, resolve_entities=False))
    if root is None:
        return {}
    images = root.findall("{*}Image")
    named = [each for each in images if each.get("Name") == name]
    image = named[0] if name and len(named) == 1 else [*images[scene:], ABSENT][0]
    pixels, settings, lens = _child(image, "Pixels"), _child(image, "ObjectiveSettings"), _objective(root, image)
    light = [*pixels.findall("{*}Channel")[channel:], ABSENT][0]

    def length(element: Element, attribute: str, unit: str) -> float | None:
        found = micrometres(element.get(attribute), element.get(f"{attribute}Unit", unit))
        return found and found / MICROMETRES[unit]

    found = {
        "na": _positive(lens.get("LensNA")),
        "index": _positive(settings.get("RefractiveIndex"))
        or IMMERSIONS.get(settings.get("Medium", ""))
        or IMMERSIONS.get(lens.get("Immersion", "")),
        "wavelength": length(light, "EmissionWavelength", "nm"),
        "excitation": length(light, "ExcitationWavelength", "nm"),
        "is_multiphoton": light.get("AcquisitionMode") == "MultiPhotonMicroscopy",
    }
    voxel = voxel_of([length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX"])
    return {key: value for key, value in found.items() if value} | voxel


def _imagej_voxel(tiff: Any) -> Optics:
    """ImageJ leaves out a spacing of 1, and the units of y and z where they are that of x."""
    about, tags = tiff.imagej_metadata or {}, tiff.pages.first.tags
    fractions = (tags.valueof(name, (0, 0)) for name in ("YResolution", "XResolution"))
    sizes = about.get("spacing", 1), *(pixels and units / pixels for pixels, units in fractions)
    units = (about.get(name, about.get("unit")) for name in ("zunit", "yunit", "unit"))
    return voxel_of(list(map(micrometres, sizes, units)))


def optics_in(path: Path, scene: int = 0, channel: int = 0) -> Optics:
    """For one channel of one image of an OME-TIFF or an ImageJ file. Any other file states nothing."""
    try:
        with tifffile.TiffFile(path) as tiff:
            xml, name = tiff.ome_metadata, tiff.series[scene].name if scene < len(tiff.series) else None
            return _imagej_voxel(tiff) | (ome_optics(xml.encode(), scene, channel, name) if xml else {})
    except tifffile.TiffFileError:
        return {}
