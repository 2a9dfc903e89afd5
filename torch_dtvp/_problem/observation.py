"""What was captured and what is known about it, and the protocol of the forward model that it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._admm.problem import Bounds, Layout, Problem
from .._admm.strength import Strength
from .._maps.estimators import Estimator
from .._noise.impulses import find_impulses
from .._noise.models import Impulse, NoiseModel
from .._noise.photons import Photons
from .._noise.sensor import SensorNoise
from .._noise.whitening import Noise
from .solver import Solver

TRUSTED = 3.0  # a variance up to so many times the level's


class Observation(NamedTuple):
    """A batch of real measurements ``y = A x + noise``, of about unit size. All tensors have as many axes as x."""

    y: Tensor  # zero where missing
    operator: "ForwardModel"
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
    patch_weights: Tensor | None = None  # if the items are patches of one image: the share of it for which each stands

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

    def natural_bounds(self) -> Bounds:
        """Under an operator, what gives counts is not negative, unless the caller has another lower bound."""
        is_open = self.photons is not None and self.bounds.lower is None and not self.is_complex
        return self.bounds._replace(lower=self.y.new_zeros([1] * self.y.dim())) if is_open else self.bounds

    def only(self, mask: Tensor) -> "Observation":
        """The observation with further values left out."""
        return self._replace(mask=mask if self.mask is None else mask & self.mask)

    def without_impulses(self, noise: NoiseModel) -> "Observation":
        if not (isinstance(noise, Impulse) and self.operator.has_data_term(noise)):
            return self
        impulses = find_impulses(self.y, self.weights(), self.sigma)
        y = self.y.masked_fill(impulses, 0)
        return self.only(~impulses)._replace(y=y, inpainting=self.operator.kernel is None, sensor=None)

    def with_data(self, y: Tensor) -> "Observation":
        return self._replace(y=y, operator=self.operator.for_data(y), sensor=None, black_level=None)

    def with_operator(self, **changes: Any) -> "Observation":
        return self._replace(operator=replace(self.operator, **changes))

    def noise_multiplier(self, estimator: Estimator) -> Tensor:
        """The strength takes each item's noise for so many times its level, unless the estimator needs the true one."""
        one = self.y.new_ones(self.y.shape[0], *[1] * (self.y.dim() - 1))
        return one if estimator.knows_noise else (self.strength.factor * one).sqrt()

    def needs_one_level(self, estimator: Estimator) -> bool:
        """Whether all channels get the noise level of the worst, since whitening each would change the objective."""
        has_plain_maps = estimator.in_user_units and not self.operator.is_colour(self.y.shape[1])
        return self.strength.has_explicit_mu_or_tau or has_plain_maps or self.photons is not None or self.is_complex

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
    """The operator A: a picture's blur, a volume's blur, or any linear map."""

    kernel: Tensor | None = None  # if A is one convolution; it sums to one
    is_estimated: bool = False  # the kernel was fitted to these very data
    periodic: bool = False
    channels: str = "auto"  # as the option of that name

    @abstractmethod
    def layout(self, observation: Observation, solver: Solver) -> Layout:
        """Which channels are solved together, and in which colour space."""

    @abstractmethod
    def measure_noise(self, observation: Observation, solver: Solver) -> Noise:
        """The change of units in which the noise is white, with a variance of one."""

    @abstractmethod
    def problem(self, observation: Observation, noise: Noise, solver: Solver, pilot_weights: Tensor | None) -> Problem:
        """The linear system, data term, pilot and bounds, in units of the noise. The pilot's weights may be given."""

    @abstractmethod
    def to_data(self, problem: Problem, residual: Tensor) -> Tensor:
        """One of the problem's residuals as a change of y."""

    @abstractmethod
    def to_residual(self, problem: Problem, change: Tensor) -> Tensor:
        """The inverse of ``to_data``."""

    def has_data_term(self, noise: NoiseModel) -> bool:
        """Whether ``problem`` knows that law. Otherwise its cost is treated as a user's own."""
        return noise._is_built_in

    def for_data(self, y: Tensor) -> "ForwardModel":
        return self

    def as_given(self, y: Tensor) -> tuple[Sequence[int], Tensor]:
        """The shape in which the user gave the measurements, and the factors by which they were multiplied since."""
        return y.shape, y.new_ones(())

    def is_colour(self, count: int) -> bool:
        """Whether so many channels are solved as a luminance and two chrominances, which takes one blur for all."""
        return self.channels == "auto" and count == 3 and (self.kernel is None or self.kernel.shape[1] == 1)

    def kernel_size(self, dims: int) -> Sequence[int]:
        return (1,) * dims if self.kernel is None else self.kernel.shape[2:]
