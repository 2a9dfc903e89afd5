"""The options of a restoration. ``DTVpRestorer`` documents them, and checks them before they get here."""

from dataclasses import dataclass

from .presets import PRESETS, Preset


@dataclass(frozen=True)
class Settings:
    """Pickled models hold one of these, so a new field needs a default."""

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
    strength: float = 1.0
    read_noise: float | None = None
    penalty_growth: float | None = None

    @property
    def preset(self) -> Preset:
        return PRESETS[self.method]

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def states_objective(self) -> bool:
        """Whether the caller has fixed the strength in terms of the image's own channels and the given sigma."""
        return self.mu is not None or self.tau is not None
