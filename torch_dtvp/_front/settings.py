"""The options of a restorer, checked."""

import math
from dataclasses import dataclass

from . import checks
from .presets import PRESETS


@dataclass(frozen=True)
class Settings:
    """``DTVpRestorer`` documents each of these."""

    method: str
    boundary: str
    channels: str
    noise: str
    gain: float
    offset: float
    mu: float | None
    tau: float | None
    window: int | None
    rounds: int
    detach_maps: bool
    checkpoint: bool
    compile: bool | None
    strength: float = 1.0  # pickles from before it existed lack it

    def __post_init__(self) -> None:
        checks.check_choice("boundary", self.boundary, ("unknown", "periodic"))
        checks.check_choice("channels", self.channels, ("auto", "joint", "separate"))
        checks.check_choice("noise", self.noise, ("gaussian", "poisson", "impulse"))
        checks.check_count("rounds", self.rounds, 1)
        checks.check_positive("gain", self.gain)
        for name, value in (("mu", self.mu), ("tau", self.tau)):
            if value is not None:
                checks.check_positive(name, value)
        if self.mu is not None and self.tau is not None:
            raise ValueError(f"mu={self.mu} and tau={self.tau} both set the strength: pass one of them")
        checks.check_positive("strength", self.strength)
        if self.mu is not None and self.strength != 1:
            raise ValueError(f"mu={self.mu} and strength={self.strength} both set the strength: pass one of them")
        if not math.isfinite(self.offset):
            raise ValueError(f"offset={self.offset}: pass the finite value of a pixel with no light")
        if self.noise != "poisson" and (self.gain, self.offset) != (1, 0):
            raise ValueError(f"gain={self.gain} and offset={self.offset} describe photon counts: add noise='poisson'")
        if self.compile not in (None, True, False):
            raise ValueError(f"compile={self.compile!r}: pass True, False, or None to decide by size")
        if self.window is not None:
            checks.check_window(self.window)
            likelihood = PRESETS[self.method].likelihood
            if likelihood is None or likelihood.window is None:
                raise ValueError(f"window={self.window}: method={self.method!r} fits no windows, so leave it out")
        if self.method == "learned" and self.noise != "gaussian":
            raise ValueError(f"method='learned' was not trained for noise={self.noise!r}: use method='ml'")
        if self.method == "learned" and self.tau is not None:
            raise ValueError(f"tau={self.tau}: method='learned' sets its own strength, so pass strength= instead")

    def check_against(self, inputs: checks.Inputs, values: bool) -> None:
        if self.noise != "poisson":
            return
        if inputs.sigma is not None:
            raise ValueError(
                "noise='poisson' takes its level from the counts: leave sigma out, and set gain= if need be"
            )
        if values:
            counted = inputs.image >= self.offset
            remedy = f"photon counts cannot be negative, so clamp the image or lower offset={self.offset:g}"
            checks.require(counted if inputs.seen is None else counted | ~inputs.seen, "image", inputs.image, remedy)
