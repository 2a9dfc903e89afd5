"""The options of a restoration, checked once. ``DTVpRestorer`` documents them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import checks, limits
from .presets import PRESETS, VOLUME_PRESETS, Preset

SCHEDULE_OPTIONS = "beta_t", "beta_r", "iterations", "rounds"


@dataclass(frozen=True)
class Settings:
    """Pickled models hold one of these, so a new field needs a default. None stands for the method's own value."""

    method: str = "ml"
    boundary: str = "unknown"
    channels: str = "auto"
    noise: str = "gaussian"
    gain: float = 1.0
    offset: float | tuple[float, ...] | None = 0.0  # None: a volume's is measured, and any other is zero
    read_noise: float | None = None
    strength: float = 1.0
    mu: float | None = None
    tau: float | None = None
    window: int | None = None
    iterations: int | None = None
    rounds: int | None = None
    beta_t: float | None = None
    beta_r: float | None = None
    penalty_growth: float | None = None
    detach_maps: bool = False
    checkpoint: bool = False
    compile: bool | None = None
    dims: int = 2

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, PRESETS)
        self._check_dims()
        checks.check_boundary(self.boundary)
        checks.check_choice("channels", self.channels, ("auto", "joint", "separate"))
        if self.compile not in (None, True, False):
            raise ValueError(f"compile={self.compile!r}: pass True, False, or None for the default")
        self._check_noise()
        self._check_strength()
        self._check_layers()
        if self.window is not None:
            checks.check_window(self.window)
            if self.preset.likelihood is None or self.preset.likelihood.window is None:
                raise ValueError(f"window={self.window}: method={self.method!r} fits no windows, so leave it out")

    def _check_dims(self) -> None:
        checks.check_dims(self.dims)
        if self.dims == 3 and self.method not in VOLUME_PRESETS:
            raise ValueError(f"method={self.method!r} knows no volumes: with dims=3, choose 'ml' or 'tv'")
        if self.dims == 3 and self.noise == "impulse":
            raise ValueError("noise='impulse' knows no volumes: with dims=3, leave the outliers out by mask=")

    def _check_noise(self) -> None:
        checks.check_choice("noise", self.noise, ("auto", "gaussian", "poisson", "impulse"))
        checks.check_positive("gain", self.gain)
        if self.offset is not None:
            offsets = checks.as_tensor("offset", np.asarray(self.offset, "f8")).squeeze()
            if offsets.dim() > (self.dims == 3) or not offsets.numel() or not offsets.isfinite().all():
                raise ValueError(
                    f"offset={self.offset}: pass the finite value of a pixel with no light, "
                    "or with dims=3 one for each channel"
                )
            object.__setattr__(self, "offset", tuple(offsets.tolist()) if offsets.dim() else offsets.item())
        if self.noise == "auto" and (self.dims == 2 or self.gain != 1 or self.read_noise is not None):
            object.__setattr__(self, "noise", "gaussian" if self.dims == 2 else "poisson")
        if self.noise not in ("poisson", "auto") and (self.gain != 1 or self.offset):
            raise ValueError(f"gain={self.gain} and offset={self.offset} describe photon counts: add noise='poisson'")
        if self.read_noise is not None and (self.noise != "poisson" or not 0 <= self.read_noise < math.inf):
            raise ValueError(f"read_noise={self.read_noise}: pass a standard deviation, along with noise='poisson'")

    def _check_strength(self) -> None:
        for name, value in (("mu", self.mu), ("tau", self.tau)):
            if value is not None:
                checks.check_positive(name, value)
        checks.check_positive("strength", self.strength)
        if self.mu is not None and self.tau is not None:
            raise ValueError(f"mu={self.mu} and tau={self.tau} both set the strength: pass one of them")
        if self.mu is not None and self.strength != 1:
            raise ValueError(f"mu={self.mu} and strength={self.strength} both set the strength: pass one of them")
        if self.preset.has_network and self.tau is not None:
            raise ValueError(f"tau={self.tau}: method='learned' sets its own strength, so pass strength= instead")

    def _check_layers(self) -> None:
        for name, value in (("beta_t", self.beta_t), ("beta_r", self.beta_r)):
            if value is not None:
                checks.check_positive(name, value)
        if self.preset.has_network and (
            self.layers != self.preset.iterations
            or self.rounds not in (None, self.preset.rounds)
            or (self.beta_t, self.beta_r) != (None, None)
        ):
            raise ValueError("method='learned' comes with its iterations, rounds and betas: leave them out")
        checks.check_count("iterations", self.layers, 0)
        limits.check_at_most("iterations", self.layers, limits.ITERATIONS)
        if self.rounds is not None:
            checks.check_count("rounds", self.rounds, 1)
            if self.rounds > max(self.layers, 1):
                raise ValueError(f"rounds={self.rounds} exceeds iterations={self.layers}: each round needs a layer")
        if self.penalty_growth is not None and not 1 <= self.penalty_growth <= 2:
            raise ValueError(f"penalty_growth={self.penalty_growth}: pass a factor from 1, for fixed penalties, to 2")

    @property
    def preset(self) -> Preset:
        return (VOLUME_PRESETS if self.dims == 3 else PRESETS)[self.method]

    @property
    def layers(self) -> int:
        return self.preset.iterations if self.iterations is None else self.iterations

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    def given_schedule(self) -> str:
        """Those options for the number and the size of the steps that the user set, as they would write them."""
        return ", ".join(
            f"{name}={getattr(self, name):g}" for name in SCHEDULE_OPTIONS if getattr(self, name) is not None
        )

    def initial_log_betas(self) -> Tensor:
        """The logarithms of each layer's two betas, before any training."""
        pair = self.beta_t or self.preset.beta_t, self.beta_r or self.preset.beta_r
        return torch.tensor([math.log(beta) for beta in pair]).repeat(self.layers, 1)


def typical_value(name: str, value: Any) -> Any:
    """The number that stands in the settings for a tensor, which itself goes with the call."""
    if not isinstance(value, Tensor | np.ndarray | list | tuple):
        return value
    values = checks.as_tensor(name, value).detach().cpu().double()
    checks.require(values.isfinite() & (values > 0), name, values, "pass positive, finite values")
    return float(values.mean())
