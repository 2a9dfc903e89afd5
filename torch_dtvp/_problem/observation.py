"""What was captured and what is known about it, and the protocol of the forward model that it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._admm.problem import Bounds, Layout, Problem
from .._admm.step import State
from .._common.checks import ArrayLike
from .._defects.find import Defects
from .._maps.estimators import Likelihood, MapEstimator
from .._noise.photons import Photons
from .._noise.sensor import SensorNoise
from .._noise.whitening import Noise
from .findings import Indicators, Outcome, Reviewed, VolumeIndicators
from .plan import Effort, Plan, Shortcuts, Tiling
from .settings import Settings

TRUSTED = 3.0  # a variance up to so many times the level's


class Strength(NamedTuple):
    """How strongly the caller wants to smooth. Tensors hold one value for each item."""

    factor: Tensor | float = 1.0
    mu: Tensor | None = None
    tau: float | None = None

    @property
    def states_objective(self) -> bool:
        """Whether the strength is fixed in terms of the image's own channels and the given sigma."""
        return self.mu is not None or self.tau is not None


class Observation(NamedTuple):
    """A batch of real measurements ``y = A x + noise``, of about unit size. All tensors have as many axes as x."""

    y: Tensor  # zero where missing
    model: "ForwardModel"
    sigma: Tensor | None = None  # of each item
    mask: Tensor | None = None  # True where a value was observed
    precision: Tensor | None = None  # from a map of sigma: each value's inverse variance, times sigma^2
    inpainting: bool = False  # pixels may be missing all over, and there is no blur to tie them to the data
    is_complex: bool = False  # the channels of x are real and imaginary parts in turn
    photons: Photons | None = None  # the camera, if the noise is or may be that of photons
    scale: Tensor | float = 1.0  # of each item: one unit here, in the user's. Only maps and mu stay in the user's

    # What the caller asks of the image
    strength: Strength = Strength()
    maps: Any = None  # ``Fields`` or ``VolumeFields``
    bounds: Bounds = Bounds()
    init: Tensor | None = None

    # What has been measured already
    sensor: SensorNoise | None = None
    black_level: Tensor | None = None

    bypass: Tensor | None = None  # zeros that are added to the result, for the sake of their gradient
    shares: Tensor | None = None  # if the items are patches of one image: the share of it for which each stands

    def in_unit(self, scale: Tensor) -> "Observation":
        """The observation with each item divided by its scale, so that no constant further in has a unit."""
        given = {name: getattr(self, name) for name in ("y", "sigma", "bounds", "init", "photons")}
        return self._replace(scale=self.scale * scale, **tree_map_only(Tensor, lambda each: each / scale, given))

    def weights(self) -> Tensor | None:
        """``mask`` as ones and zeros."""
        return None if self.mask is None else self.mask.to(self.y.dtype)

    def trust(self) -> Tensor | None:
        """``mask`` as ones and zeros, but less than one where a map of sigma says that the noise is strong."""
        if self.precision is None:
            return self.weights()
        trust = (TRUSTED * self.precision).clamp_max(1)
        return trust if self.mask is None else trust * self.mask

    def only(self, mask: Tensor) -> "Observation":
        """The observation with further values left out."""
        return self._replace(mask=mask if self.mask is None else mask & self.mask)

    def without(self, defects: Defects | None) -> "Observation":
        """The observation of a single item, with its defects left out or subtracted."""
        if defects is None:
            return self
        usable = self.only(~defects.unusable[None, None]) if defects.unusable.any() else self
        y = self.y.clone() if defects.glow is None else self.y - defects.glow[None]
        return usable._replace(y=y.masked_fill_(defects.unusable, 0), black_level=None)

    def items(self, first: int, count: int = 1) -> "Observation":
        return tree_map_only(Tensor, lambda each: each[first : first + count] if len(each) > 1 else each, self)

    def channels(self, first: int, count: int = 1) -> "Observation":
        return tree_map_only(Tensor, lambda each: each[:, first : first + count] if each.shape[1] > 1 else each, self)

    def part(self, cut: Callable[[Tensor], Tensor]) -> "Observation":
        """The observation of the region that ``cut`` takes out of an image."""
        names = "y", "mask", "precision", "maps", "bounds", "init"
        return self._replace(sensor=None, **tree_map_only(Tensor, cut, {name: getattr(self, name) for name in names}))


@dataclass(frozen=True)
class ForwardModel(ABC):
    """All that depends on how the data came about. Every call takes one route, whose stages ask the model:

        check the call -> set defects aside -> measure the noise -> pilot -> maps and ADMM -> check the result

    Every model has the abstract methods. The others serve ``restore``, and by default do nothing.
    """

    kernel: Tensor | None = None  # if A is one convolution; it sums to one
    is_estimated: bool = False  # the kernel was fitted to these very data
    refusals: ClassVar[dict[str, str]] = {}  # options that the model cannot honour, each with what to do instead
    is_convolution: ClassVar[bool]  # the network, and the paper's start at the data, know no other model

    def require(self, option: str, value: object) -> None:
        """Raise if the model cannot honour the option."""
        if option in self.refusals:
            raise ValueError(f"{option}={value!r} {self.refusals[option]}")

    @abstractmethod
    def layout(self, observation: Observation, settings: Settings) -> Layout:
        """Which channels are solved together, and in which colour space."""

    @abstractmethod
    def estimator(
        self, observation: Observation, settings: Settings, effort: Effort, adjust: Callable[[Likelihood], Likelihood]
    ) -> tuple[MapEstimator, int]:
        """The maximum-likelihood estimator of the maps and its usual rounds. ``adjust`` applies the call's options."""

    @abstractmethod
    def measure_noise(self, observation: Observation, plan: Plan) -> Noise:
        """The change of units in which the noise is white, with a variance of one."""

    @abstractmethod
    def problem(self, observation: Observation, noise: Noise, plan: Plan, pilot_weights: Tensor | None) -> Problem:
        """The linear system, data term, pilot and bounds, in units of the noise. The pilot's weights may be given."""

    @abstractmethod
    def with_margin(self, problem: Problem, u: Tensor, settings: Settings) -> Tensor:
        """The result, with as much of the scene beyond its borders as the data hold."""

    @abstractmethod
    def uncertainty(self, observation: Observation, settings: Settings, noise: Noise, image: Tensor) -> Tensor:
        """The standard deviation of each pixel of a restored image."""

    def beyond_training(self, observation: Observation) -> str | None:
        """How the data lie outside the range for which the network was trained, if they do."""
        return None

    def misfit(self, observation: Observation, problem: Problem, u: Tensor) -> str | None:
        """A warning, if the result does not explain the data and the model itself may be to blame."""
        return None

    def shortcuts(self, observation: Observation, settings: Settings) -> Shortcuts:
        """What ``restore`` may do faster, or must do for longer, than the layer."""
        return Shortcuts()

    def group(self, observation: Observation, settings: Settings, tiled: bool) -> tuple[int, int]:
        """How many items, and how many of their channels, ``restore`` solves at a time."""
        return observation.y.shape[0], observation.y.shape[1]

    def tiling(self, observation: Observation) -> Tiling | None:
        """How the image may be cut. None if each measurement can depend on all of it."""
        return None

    def read_sensor(self, observation: Observation, plan: Plan) -> Observation:
        """The observation with what both the search for defects and the noise estimate need."""
        return observation

    def find_defects(self, observation: Observation, settings: Settings) -> Defects | None:
        """The values of a single item that the model does not explain."""
        return None

    def find_dazzle(self, observation: Observation) -> tuple[Tensor, Tensor] | None:
        """The pixels of a single item that outshine all the rest, and those that their light reaches."""
        return None

    def indicators(self, problem: Problem, state: State) -> Indicators | VolumeIndicators | None:
        """What ``review`` needs to know of the last iteration."""
        return None

    def review(
        self, observation: Observation, settings: Settings, outcome: Outcome, defects: Defects | None
    ) -> Reviewed:
        """The result for a single item, with any harm undone that can be, and what remains wrong with it."""
        return outcome.image, []

    def sigma_flaws(self, observation: Observation) -> list[str]:
        """Warnings about the given sigma, if they need no result."""
        return []

    def kernel_flaws(self, kernel: ArrayLike) -> list[str]:
        """Warnings about the kernel as the caller gave it."""
        return []
