"""What the check of a result reads, and what it reports."""

from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from .._noise.whitening import Noise
from .._problem.observation import Observation


class Indicators(NamedTuple):
    """Figures by which a run is judged without the truth, one for each item. In brackets is what a good run gives."""

    residual: Tensor  # its root mean square, in units of the noise (up to 1)
    primal_residual: Tensor  # the gap between the gradient and its auxiliary variable, relative (under 0.15)
    roughness: Tensor  # of the result's quieter pixels, relative to the pilot's (under 1)
    patchiness: Tensor  # the residual's energy, over that in its quieter parts (1 to 3)


class VolumeIndicators(NamedTuple):
    """Figures by which a volume is judged. Both measure the residual's local mean, which a good fit absorbs."""

    smooth_residual: Tensor  # its energy, over that which the noise has there (about 0.5)
    relative_residual: Tensor  # its root mean square, over the contrast of the data


class Outcome(NamedTuple):
    """What is kept of a solution."""

    image: Tensor
    noise: Noise
    indicators: Indicators | VolumeIndicators | None
    converged: bool


class Cause(Enum):
    SIGMA = auto()
    SOLVER = auto()
    STRENGTH = auto()
    BOUNDARY = auto()
    SHARPER_THAN_KERNEL = auto()
    PARTLY_SHARP = auto()
    RINGING = auto()
    PATTERN = auto()
    NO_KERNEL = auto()


class Diagnostic(NamedTuple):
    cause: Cause
    message: str


Reviewed = tuple[Tensor, list[Diagnostic]]  # an image, and what is wrong with it


def check_sigma(single: Observation, found: float, least: float, most: float, remark: str = "") -> list[Diagnostic]:
    """The warning about an item whose given sigma lies outside what its data allow. All are in its units."""
    if single.sigma is None or least <= (sigma := float(single.sigma)) <= most:
        return []
    scale, word = float(single.scale), "low" if sigma < least else "high"
    verdict = f"sigma={scale * sigma:.3g} looks too {word}: the noise is about {scale * found:.3g}{remark}"
    return [Diagnostic(Cause.SIGMA, f"{verdict}. Leave sigma out to measure it.")]
