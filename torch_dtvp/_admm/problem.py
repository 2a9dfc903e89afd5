"""What ADMM solves, and the way back to the user's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._noise.data_terms import DataTerm
from .._noise.photons import at_least
from .._noise.whitening import Noise
from .linear_system import Estimate, LinearSystem
from .strength import Strength


class Layout(NamedTuple):
    """How an image's channels become the solver's items and channels."""

    channels: int
    colour: bool = False  # the three may be rotated to a luminance and two chrominances
    per_channel: bool = False  # each channel is an item with maps of its own
    opponent_items: bool = False  # and each three items are the luminance and the chrominances of one image

    def spread(self, tensor: Tensor, batch: int) -> Tensor:
        """Anything that broadcasts to a batch of images, for the solver's items."""
        if not self.per_channel:
            return tensor
        return tensor.expand(batch, self.channels, *tensor.shape[2:]).flatten(0, 1)[:, None]

    def gather(self, tensor: Tensor) -> Tensor:
        """The solver's items as the channels of a batch of images."""
        return tensor.reshape(-1, self.channels, *tensor.shape[2:]) if self.per_channel else tensor

    def to_items(self, image: Tensor) -> Tensor:
        return self.spread(ops.to_opponent(image) if self.opponent_items else image, image.shape[0]).contiguous()

    def from_items(self, items: Tensor) -> Tensor:
        return ops.from_opponent(self.gather(items)) if self.opponent_items else self.gather(items)


class Pilot(NamedTuple):
    """The first estimate: the minimiser of ``weight |D u|^2 + |A u - y|^2``."""

    estimate: Estimate
    weight: Tensor  # of each item
    channel_weights: Tensor  # what each channel would have had with no gain
    dof_fraction: Tensor  # the share of the unknowns that the data determine
    is_weighted: bool = False  # it weighs the data by a map of sigma, and so smooths more where ``local`` is large


class Bounds(NamedTuple):
    """The limits of the image. Each broadcasts to a batch, or is None."""

    lower: Tensor | None = None
    upper: Tensor | None = None
    on_modulus: bool = False  # pairs of channels are complex numbers, and ``upper`` limits their size

    @property
    def are_given(self) -> bool:
        return self.lower is not None or self.upper is not None

    def project(self, image: Tensor) -> Tensor:
        """The nearest image within the bounds."""
        if self.on_modulus and self.upper is not None:
            pairs, precision = image.unflatten(1, (-1, 2)), torch.finfo(image.dtype)
            modulus = torch.complex(*pairs.unbind(2)).abs() + precision.tiny**0.5
            allowed = self.upper * (1 - 8 * precision.eps)  # rounding must not carry it over
            return (pairs * (torch.minimum(modulus, allowed) / modulus)[:, :, None]).flatten(1, 2)
        image = image if self.lower is None else torch.maximum(image, self.lower)
        return image if self.upper is None else torch.minimum(image, self.upper)

    def resized(self, change: Callable[[Tensor], Tensor]) -> "Bounds":
        """With ``change`` applied to those limits that vary from pixel to pixel."""
        lower, upper = (end if end is None or end[0, 0].numel() == 1 else change(end) for end in self[:2])
        return self._replace(lower=lower, upper=upper)


class Constraint(NamedTuple):
    """Bounds on the solver's grid, which ADMM enforces by a split ``v = u``."""

    bounds: Bounds
    penalty: Tensor  # of that split in each channel of u, over beta_t
    floor: Tensor | None  # if the bounds only ask ``u >= floor``, with one value for each item


class Problem(NamedTuple):
    """``min_u R(D u) + mu cost(A u - y)``, with noise of unit variance and u in channels of equal contrast."""

    system: LinearSystem
    pilot: Pilot

    # The data term
    data: DataTerm
    radius: Tensor  # the norm of the residual that the discrepancy principle asks for
    least_smoothing: Tensor | float  # bounds beta_r: what the data miss moves only as fast as beta_t / beta_r allows

    # The way back
    noise: Noise
    layout: Layout
    unit: Tensor  # one unit of u in the user's, for each item
    data_unit: Tensor  # the same for the residual that mu weighs. Its square may be beyond float32

    # What the maps' estimators may need
    span: Tensor  # the image's range
    mask: Tensor | None = None  # of the observed pixels, on the grid
    local: Tensor | None = None  # the noise's variance at each pixel, where it is not even
    inpainting: bool = False
    maps: Any = None  # the caller's own, in the user's units
    strength: Strength = Strength()

    scale: Tensor | float = 1.0  # one of the observation's units in the user's
    log_mu: Tensor | None = None  # None: from the estimator, or from the discrepancy principle
    constraint: Constraint | None = None
    may_end_early: bool = False  # each step takes several products, and no stated objective asks for exactness
    bypass: Tensor | None = None  # zeros that are added to the result, for their straight-through gradient
    black_level: Tensor | None = None  # what falls under it is made good from the pixels nearby

    def spread(self, tensor: Tensor) -> Tensor:
        """Anything that broadcasts to the user's batch, for the solver's items."""
        return self.layout.spread(tensor, self.noise.mean.shape[0])

    def image(self, u: Tensor) -> Tensor:
        """The unknown in the observation's units and channels, still on the grid."""
        return self.noise.unwhiten(self.layout.from_items(self.system.to_channels(u)))

    def unknown(self, image: Tensor) -> Tensor:
        """The u of an image in the observation's units and channels."""
        return self.system.from_channels(self.layout.to_items(self.noise.whiten(image)))

    def starting_at(self, image: Tensor | None, around: Tensor | None = None) -> Estimate:
        """The unknown for a user's image, or else the pilot. What is unseen follows ``around``, or the pilot."""
        if image is None:
            return self.pilot.estimate
        around = self.pilot.estimate.u if around is None else around
        change, background = self.system.extend(self.unknown(image) - self.system.crop(around)), self.system.background
        return self.system.at(around + (change if background is None else change * ~background))

    def project(self, u: Tensor) -> Tensor:
        """The nearest u within the bounds, as the constraint's penalties measure distance."""
        if self.constraint is None:
            return u
        if self.constraint.floor is not None:
            return torch.maximum(u, self.constraint.floor)
        image = self.image(u)
        return u + self.unknown(self.constraint.bounds.project(image) - image + self.noise.mean)

    def result(self, u: Tensor, cropped: bool = True) -> Tensor:
        """What the user gets: within the bounds, without the margin, and with no negative count of photons."""
        image, bounds = self.image(u), Bounds() if self.constraint is None else self.constraint.bounds
        image = image if self.bypass is None else image + ops.grow(self.bypass, self.system.grid.shape)
        if self.system.background is not None:  # held at zero in the iterations, it would drag the object's rim down
            image = image.masked_fill(self.system.background, 0)
        if cropped:
            image, bounds = self.system.crop(image).contiguous(), bounds.resized(self.system.crop)
        return bounds.project(image if self.black_level is None else at_least(image, self.black_level))

    def within(self, bounds: Bounds, penalty: Tensor | float) -> "Problem":
        """The problem with bounds on its image, whose split has ``penalty`` times beta_t."""
        if not bounds.are_given:
            return self
        lower, is_rotated = bounds.lower, self.system.grid.colour or self.layout.opponent_items
        weights, floor = torch.ones_like(self.unit), None
        if is_rotated or bounds.on_modulus:  # the projection mixes channels, and is the nearest only in this metric
            whitened = self.noise.unit(per_channel=True) if self.noise.opponent or not is_rotated else 1
            gains = whitened * (self.system.gains if self.system.grid.colour else torch.ones_like(self.noise.mean))
            weights = self.spread(gains / gains.amax(1, keepdim=True)).square()
        elif bounds.upper is None and lower is not None and lower[0, 0].numel() == 1:
            floor = self.unknown(lower)
        return self._replace(constraint=Constraint(bounds.resized(self.system.extend), penalty * weights, floor))
