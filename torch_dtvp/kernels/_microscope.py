"""The PSF of a microscope, by Richards and Wolf's (1959) vectorial integral for unpolarised light.

A sample whose index is not the immersion's refracts the light as in Török, Varga, Laczik and Booth (1995).
Lengths are in micrometres, but for wavelengths, which are in nanometres.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.checks import check_positive
from .._common.limits import DEPTH, LEAST_NA

WIDEFIELD_REACH, CONFOCAL_REACH = (20, 24), (4, 3)  # in index * wavelength / NA^2 along z, and wavelength / NA across
FARTHEST = 64, 96  # voxels
FINENESS = 64  # radial samples in wavelength / NA
PINHOLES = 0.1, 20.0  # Airy units. A smaller one acts as a point, and a larger one as none
SAMPLING = 1 / 400, 30.0  # a voxel, over the width of the focus: no instrument is beyond these


def confocal_defaults(wavelength: float, excitation: float | None, pinhole: float | None) -> tuple[float, float]:
    """The exciting wavelength and the pinhole's size, where they are not given. Two photons need no pinhole."""
    excitation = excitation or 0.93 * wavelength
    return excitation, pinhole or (math.inf if excitation > wavelength else 1.0)


def _likely_unit(value: float, usual: float, units: dict[str, float]) -> str:
    """Of the units, each given with its size, the one in which the value is nearest to the usual one."""
    return min(units, key=lambda name: abs(math.log(value * units[name] / usual)))


def check_wavelength(name: str, value: float) -> None:
    check_positive(name, value)
    if not 200 <= value <= 2000:
        unit = _likely_unit(value, 550, {"metres": 1e9, "millimetres": 1e6, "micrometres": 1e3, "ångströms": 0.1})
        raise ValueError(f"{name}={value:g} looks like {unit}: pass it in nanometres, such as 520")


@dataclass(frozen=True)
class Objective:
    """A lens that is focused on a point at ``depth`` in the sample."""

    na: float
    index: float
    sample_index: float
    depth: float

    def __post_init__(self) -> None:
        check_positive("na", self.na)
        for name, value in (("index", self.index), ("sample_index", self.sample_index)):
            if not 1 <= value <= 2.5:
                raise ValueError(f"{name}={value}: pass a refractive index, such as 1.333 for water or 1.515 for oil")
        if not LEAST_NA <= self.na <= 2:
            guess = " looks like a magnification or an angle in degrees" if self.na > 2 else ""
            raise ValueError(
                f"na={self.na:g}{guess}: pass the numerical aperture, which has no unit, from {LEAST_NA} to 2"
            )
        if self.na >= self.index:
            raise ValueError(
                f"na={self.na} is not under index={self.index}: pass that of the immersion, such as 1.515 for oil"
            )
        if not abs(self.depth) <= DEPTH:
            raise ValueError(f"depth={self.depth:g} looks like nanometres: pass micrometres, up to {DEPTH:g}")

    def focus_size(self, wavelength: float) -> tuple[float, float]:
        """The scales of the focus, along the axis and across it."""
        across = wavelength / 1000 / self.na
        return across * self.index / self.na, across

    def check_voxel(self, voxel: Sequence[float], wavelength: float) -> None:
        along, across = self.focus_size(wavelength)
        for size, focus in zip(voxel, (along, across, across), strict=True):
            if not SAMPLING[0] <= size / focus <= SAMPLING[1]:
                unit = _likely_unit(size, focus / 4, {"metres": 1e6, "millimetres": 1e3, "nanometres": 1e-3})
                raise ValueError(
                    f"voxel={tuple(voxel)} looks like {unit}, since the focus is about {across / 2:.2g} micrometres "
                    "wide: pass micrometres"
                )

    def intensity(self, wavelength: float, heights: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The image of the point, (heights, radii). A height is the lens's travel from the focus on the cover glass."""
        from scipy import special

        k, aperture, depth = 2000 * math.pi / wavelength, math.asin(self.na / self.index), abs(self.depth)

        def rays(count: int, heights: np.ndarray) -> tuple[np.ndarray, ...]:
            """Gauss-Legendre weights, the rays' sines and cosines, their cosines in the sample, and their paths."""
            nodes, weights = special.roots_legendre(count)
            sine, cosine = np.sin(aperture * (nodes + 1) / 2), np.cos(aperture * (nodes + 1) / 2)
            inside = np.sqrt(1 - (sine * self.index / self.sample_index) ** 2 + 0j)  # past the critical angle it decays
            return (
                weights,
                sine,
                cosine,
                inside,
                depth * self.sample_index * inside - np.outer(heights, self.index * cosine),
            )

        phase = k * (self.na * radii.max() + np.abs(np.diff(rays(64, heights[[0, -1]])[-1].real)).sum(1).max())
        weights, sine, cosine, cosine_in, path = rays(64 + math.ceil(phase / 2), heights)
        sine_in = sine * self.index / self.sample_index
        across = 2 * self.index * cosine / (self.index * cosine + self.sample_index * cosine_in)  # Fresnel's s and p
        within = 2 * self.index * cosine / (self.sample_index * cosine + self.index * cosine_in)
        waves, arguments = weights * cosine**0.5 * sine * np.exp(1j * k * path), k * self.index * np.outer(sine, radii)
        first, second = special.j0(arguments), special.j1(arguments)
        third = 2 * second / np.maximum(arguments, 1e-9) - first * (arguments > 0)  # J2, by its recurrence
        terms = (across + within * cosine_in, first), (2**0.5 * within * sine_in, second)
        return np.sum(
            [np.abs(waves * part @ bessel) ** 2 for part, bessel in (*terms, (across - within * cosine_in, third))], 0
        )

    def focus(self, wavelength: float) -> tuple[float, float]:
        """The height at which the point is brightest, and how far its aberration spreads it along the axis."""
        if self.sample_index == self.index or not self.depth:
            return abs(self.depth), 0.0
        along, paraxial = self.focus_size(wavelength)[0], abs(self.depth) * self.index / self.sample_index
        reach = 3 * along + 3 * abs(paraxial - abs(self.depth))
        heights = paraxial + np.linspace(-reach, reach, 2001)
        on_axis = self.intensity(wavelength, heights, np.zeros(1))[:, 0]
        peak = heights[on_axis.argmax()]
        return peak, np.abs(heights[on_axis > 0.05 * on_axis.max()] - peak).max()


def _through_pinhole(
    objective: Objective, wavelength: float, heights: np.ndarray, radii: np.ndarray, size: float
) -> np.ndarray:
    """The light that a pinhole of that size in Airy units gathers from a point at each height and radius."""
    if size > PINHOLES[1]:
        return np.ones(1)
    radius = 0.61 * objective.focus_size(wavelength)[1] * max(size, PINHOLES[0])
    rings = np.arange(radii[1] / 2, radii[-1] + radius, radii[1])[:, None]
    arcs = np.arccos(((rings**2 + radii**2 - radius**2) / (2 * rings * radii + 1e-30)).clip(-1, 1))
    return objective.intensity(wavelength, heights, rings[:, 0]) @ (rings * arcs)


def computed(
    objective: Objective, wavelength: float, voxel: Sequence[float], confocal: tuple[float, float] | None
) -> np.ndarray:
    """A (d, h, w) PSF with its peak at the centre. ``confocal`` is the exciting wavelength and the pinhole's size."""
    check_wavelength("wavelength", wavelength)
    objective.check_voxel(voxel, wavelength)
    longest = wavelength if confocal is None else max(wavelength, confocal[0])
    (along, across), (peak, spread) = objective.focus_size(longest), objective.focus(longest)
    along_z, along_r = CONFOCAL_REACH if confocal else WIDEFIELD_REACH
    planes = min(math.ceil(max(along_z * along, spread) / voxel[0]), FARTHEST[0])
    rows, columns = (min(math.ceil(along_r * across / size), FARTHEST[1]) for size in voxel[1:])
    heights = peak + np.arange(-planes, planes + 1) * voxel[0] * math.copysign(1, objective.depth)
    radii = np.arange(0, math.hypot((rows + 1) * voxel[1], (columns + 1) * voxel[2]) + across, across / FINENESS)
    if confocal is None:
        profile = objective.intensity(wavelength, heights, radii)
    else:
        excitation, pinhole = confocal
        photons = 2 if excitation > wavelength else 1
        profile = objective.intensity(excitation, heights, radii) ** photons
        profile = profile * _through_pinhole(objective, wavelength, heights, radii, pinhole)
    # A pixel gathers light over its area.
    count = 2 * math.ceil(4 * max(voxel[1:]) / across) + 1
    y, x = (
        ((np.arange((2 * reach + 1) * count) + 0.5) / count - reach - 0.5) * size
        for reach, size in zip((rows, columns), voxel[1:], strict=True)
    )
    distances, shape = np.hypot(y[:, None], x), (2 * rows + 1, count, 2 * columns + 1, count)
    return np.stack([np.interp(distances, radii, line).reshape(shape).sum((1, 3)) for line in profile])
