"""The options of a restoration, checked once. ``DTVpRestorer`` documents them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._common import checks, limits
from .._noise.models import Gaussian, NoiseModel, Offset, noise_model
from .presets import PRESETS, VOLUME_PRESETS, Preset

SCHEDULE_OPTIONS = "beta_t", "beta_r", "iterations", "rounds"


class Trained(NamedTuple):
    """What a layer has learned, for ``restore`` to use."""

    log_betas: Tensor
    network: nn.Module | None


@dataclass(frozen=True)
class Settings:
    """None stands for the method's own value."""

    method: str = "ml"  # with an estimator of the user's, the one whose defaults it takes
    estimator: Callable[..., Any] | None = None
    noise: NoiseModel = field(default_factory=Gaussian)
    boundary: str = "unknown"
    channels: str = "auto"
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
    trained: Trained | None = None

    @staticmethod
    def of(
        method: Any = "ml",
        noise: str | NoiseModel = "gaussian",
        gain: float = 1.0,
        offset: Offset = 0.0,
        read_noise: float | None = None,
        **options: Any,
    ) -> "Settings":
        """From the keywords of ``DTVpRestorer``."""
        if isinstance(method, type):
            raise TypeError(f"method={method.__name__} is a class: pass an instance of it")
        method, estimator = ("ml", method) if callable(method) else (method, None)
        return Settings(
            method, estimator, noise_model(noise, gain, offset, read_noise, options.get("dims", 2)), **options
        )

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, PRESETS)
        self._check_dims()
        checks.check_boundary(self.boundary)
        checks.check_choice("channels", self.channels, ("auto", "joint", "separate"))
        if self.compile not in (None, True, False):
            raise ValueError(f"compile={self.compile!r}: pass True, False, or None for the default")
        self._check_strength()
        self._check_layers()
        if self.window is not None:
            checks.check_window(self.window)
            if self.preset.likelihood is None or self.preset.likelihood.window is None:
                raise ValueError(f"window={self.window}: method={self.name} fits no windows, so leave it out")

    def _check_dims(self) -> None:
        checks.check_dims(self.dims)
        if self.dims == 3 and self.method not in VOLUME_PRESETS:
            raise ValueError(f"method={self.method!r} knows no volumes: with dims=3, choose 'ml' or 'tv'")

    def _check_strength(self) -> None:
        for name, value in (("mu", self.mu), ("tau", self.tau)):
            if value is not None:
                checks.check_positive(name, value)
        checks.check_positive("strength", self.strength)
        if self.mu is not None and self.tau is not None:
            raise ValueError(f"mu={self.mu} and tau={self.tau} both set the strength: pass one of them")
        if self.mu is not None and self.strength != 1:
            raise ValueError(f"mu={self.mu} and strength={self.strength} both set the strength: pass one of them")
        if self.method == "learned" and self.tau is not None:
            raise ValueError(f"tau={self.tau}: method='learned' sets its own strength, so pass strength= instead")

    def _check_layers(self) -> None:
        for name, value in (("beta_t", self.beta_t), ("beta_r", self.beta_r)):
            if value is not None:
                checks.check_positive(name, value)
        if self.method == "learned" and (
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
        preset = (VOLUME_PRESETS if self.dims == 3 else PRESETS)[self.method]
        return preset if self.estimator is None else preset._replace(likelihood=None, schedule=())

    @property
    def name(self) -> str:
        """Of the method, as the user gave it."""
        return repr(self.method) if self.estimator is None else type(self.estimator).__name__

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
    if (values := checks.as_tensor(name, value)).is_meta:
        return 1.0
    values = values.detach().cpu().double()
    checks.require(values.isfinite() & (values > 0), name, values, "pass positive, finite values")
    return float(values.mean())
