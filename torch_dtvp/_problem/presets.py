"""The methods: each picks an estimator of the maps, and defaults for the one solver."""

from typing import NamedTuple

from .._maps.estimators import Likelihood
from .._maps.local_fit import NOISE_FLOOR
from .._maps.network import ROUNDS

PAPER_P_RANGE = 0.1, 2.0
# Of each layer, from experiments/training/betas.py.
_BETA_T = 0.27, 0.3, 0.346, 0.391, 0.553, 0.203, 0.917, 0.611, 0.389, 0.316, 0.456, 0.237, 0.244, 1.573
_BETA_R = 2.46, 7.45, 5.82, 3.25, 8.13, 18.55, 0.74, 1.17, 2.06, 1.24, 3.94, 2.74, 0.66, 0.48


class Preset(NamedTuple):
    likelihood: Likelihood | None  # None: TV, or the network
    iterations: int
    beta_t: float
    beta_r: float
    rounds: int = 1
    relaxation: float = 1.0
    tau: float | None = 1.0
    tv_pilot: int = 0
    converge: bool = True  # whether restore goes on to the stopping rule
    posterior: Likelihood | None = None  # for a general operator: fitted to the image and a sample of its uncertainty
    schedule: tuple[tuple[float, float], ...] = ()  # learned betas, with which restore needs fewer layers


def _from_the_paper(likelihood: Likelihood) -> Preset:
    return Preset(likelihood, iterations=40, beta_t=3.0, beta_r=3.0, tv_pilot=5)


PRESETS = {
    "ml": Preset(
        Likelihood(7, (1.0, 2.0), cells=True, floor=NOISE_FLOOR, stride=3, rounds=3, follows_noise=True),
        iterations=40,
        beta_t=0.7,
        beta_r=2.0,
        rounds=2,
        relaxation=1.6,
        tau=None,
        converge=False,
        posterior=Likelihood(5, (1.0, 2.0), floor=NOISE_FLOOR, stride=2, rounds=3),
        schedule=tuple(zip(_BETA_T, _BETA_R, strict=True)),
    ),
    "learned": Preset(
        None, iterations=10, beta_t=1.5, beta_r=1.0, rounds=ROUNDS, relaxation=1.6, tau=None, converge=False
    ),
    "tv": Preset(None, iterations=40, beta_t=1.0, beta_r=2.5, relaxation=1.7),
    "paper": _from_the_paper(Likelihood(7, PAPER_P_RANGE, weighted=False)),
    "tvp": _from_the_paper(Likelihood(None, PAPER_P_RANGE, directional=False, weighted=False)),
    "tvp-sv": _from_the_paper(Likelihood(7, PAPER_P_RANGE, directional=False)),
}


VOLUME_PRESETS = {
    "ml": Preset(None, iterations=96, beta_t=1.0, beta_r=0.06, rounds=6, relaxation=1.6, tau=None, converge=False),
    "tv": Preset(None, iterations=96, beta_t=1.0, beta_r=0.3, relaxation=1.6, tau=None, converge=False),
}
