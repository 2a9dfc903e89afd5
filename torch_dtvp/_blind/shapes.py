"""Fit a Gaussian, a disk or a straight streak to a picture's spectrum, by Whittle's likelihood."""

import math
from itertools import product

from ..kernels._shapes import SHAPES
from .canvas import Plane
from .spectrum import Spectrum

OWN_SOFTNESS = 0.3  # pixels: even a sharp photograph is a little soft


def fit_shape(plane: Plane, name: str, largest: int) -> dict[str, float]:
    """The parameters of the most likely kernel of that shape."""
    shape, spectrum = SHAPES[name], Spectrum(plane, flexible=False)
    top = max((largest - 2) / shape.across, 0.6)

    def cost(values: tuple[float, ...]) -> float:
        return spectrum.cost(shape.make(*values)) if 0.3 <= values[0] <= top else math.inf

    # A disk's rings make its likelihood narrow.
    ratio = 1.06 if name == "disk" else 1.3
    starts: list[tuple[float, ...]] = [(0.5 * ratio**step,) for step in range(int(math.log(top / 0.5, ratio)) + 1)]
    if name == "motion":
        starts = [(1.0, 0.0), *product((3.0, 5.0, 8.0), range(0, 180, 30)), *spectrum.streaks(max(top, 4))]
    least, best = min((cost(start), start) for start in starts)
    step = 0.15
    while step > 0.004:
        moves: list[tuple[float, ...]] = [(best[0] * math.exp(sign * step), *best[1:]) for sign in (1, -1)]
        if name == "motion":
            moves += [(best[0], best[1] + sign * 50 * step) for sign in (1, -1)]
        found, move = min((cost(move), move) for move in moves)
        least, best, step = (found, move, step) if found < least - 1e-7 else (least, best, step / 2)
    if name == "gaussian":
        best = (max(best[0] ** 2 - OWN_SOFTNESS**2, 0.01) ** 0.5,)
    return dict(zip(shape.names, (round(best[0], 2), *(round(angle % 180, 1) for angle in best[1:])), strict=True))
