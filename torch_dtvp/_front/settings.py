"""Check the options of a restorer, alone and against an observation."""

import math

from .._ground.operators import weighted_mean
from .._solver.observation import Observation
from .._solver.settings import Settings  # released pickles look for it here
from . import checks

MOSTLY = 0.9


def check_settings(settings: Settings) -> None:
    checks.check_choice("boundary", settings.boundary, ("unknown", "periodic"))
    checks.check_choice("channels", settings.channels, ("auto", "joint", "separate"))
    checks.check_choice("noise", settings.noise, ("gaussian", "poisson", "impulse"))
    checks.check_count("rounds", settings.rounds, 1)
    checks.check_positive("gain", settings.gain)
    for name, value in (("mu", settings.mu), ("tau", settings.tau)):
        if value is not None:
            checks.check_positive(name, value)
    if settings.mu is not None and settings.tau is not None:
        raise ValueError(f"mu={settings.mu} and tau={settings.tau} both set the strength: pass one of them")
    checks.check_positive("strength", settings.strength)
    if settings.mu is not None and settings.strength != 1:
        raise ValueError(f"mu={settings.mu} and strength={settings.strength} both set the strength: pass one of them")
    if not math.isfinite(settings.offset):
        raise ValueError(f"offset={settings.offset}: pass the finite value of a pixel with no light")
    if settings.noise != "poisson" and (settings.gain, settings.offset) != (1, 0):
        raise ValueError(
            f"gain={settings.gain} and offset={settings.offset} describe photon counts: add noise='poisson'"
        )
    if settings.read_noise is not None and (settings.noise != "poisson" or not 0 <= settings.read_noise < math.inf):
        raise ValueError(f"read_noise={settings.read_noise}: pass a standard deviation, along with noise='poisson'")
    if settings.penalty_growth is not None and not 1 <= settings.penalty_growth <= 2:
        raise ValueError(f"penalty_growth={settings.penalty_growth}: pass a factor from 1, for fixed penalties, to 2")
    if settings.compile not in (None, True, False):
        raise ValueError(f"compile={settings.compile!r}: pass True, False, or None to decide by size")
    if settings.window is not None:
        checks.check_window(settings.window)
        likelihood = settings.preset.likelihood
        if likelihood is None or likelihood.window is None:
            raise ValueError(f"window={settings.window}: method={settings.method!r} fits no windows, so leave it out")
    if settings.preset.has_network and settings.tau is not None:
        raise ValueError(f"tau={settings.tau}: method='learned' sets its own strength, so pass strength= instead")


def check_against(settings: Settings, observation: Observation, values: bool) -> None:
    if settings.noise != "poisson":
        return
    if observation.sigma is not None:
        raise ValueError("noise='poisson' takes its level from the counts: leave sigma out, and set gain= if need be")
    under = (observation.image < settings.offset).to(observation.image.dtype)
    if values and (weighted_mean(under, observation.weights()) > MOSTLY).any():
        raise ValueError(
            f"offset={settings.offset:g} lies above most of the image, but photon counts cannot be negative: "
            "pass the value of a pixel with no light"
        )
