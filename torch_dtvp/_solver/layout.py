"""How an image's channels become the solver's items and channels."""

from typing import NamedTuple

from torch import Tensor

from .._ground import operators as ops
from .observation import Observation
from .settings import Settings


def is_colour(observation: Observation, settings: Settings) -> bool:
    # A change of colour basis commutes only with a blur that the channels share.
    one_blur = observation.kernel is None or observation.kernel.shape[1] == 1
    return settings.channels == "auto" and observation.image.shape[1] == 3 and one_blur


class Layout(NamedTuple):
    channels: int
    apart: bool  # each channel is an item with maps of its own
    opponent_items: bool  # and each three items are the luminance and the chrominances of one image

    @staticmethod
    def of(observation: Observation, settings: Settings) -> "Layout":
        image, seen, maps = observation.image, observation.seen, observation.maps
        own_maps = settings.preset.has_network if maps is None else maps.p.shape[1] > 1
        apart = image.shape[1] > 1 and (own_maps or settings.channels == "separate")
        mixable = (seen is None or seen.shape[1] == 1) and (settings.noise == "gaussian" or settings.preset.has_network)
        return Layout(image.shape[1], apart, apart and mixable and is_colour(observation, settings))

    def spread(self, tensor: Tensor, batch: int) -> Tensor:
        """Anything that broadcasts to the image, for the solver's items."""
        return tensor.expand(batch, self.channels, -1, -1).flatten(0, 1)[:, None] if self.apart else tensor

    def gather(self, tensor: Tensor) -> Tensor:
        """The inverse of ``spread``."""
        return tensor.reshape(-1, self.channels, *tensor.shape[2:]) if self.apart else tensor

    def to_items(self, image: Tensor) -> Tensor:
        return self.spread(ops.to_opponent(image) if self.opponent_items else image, len(image)).contiguous()

    def from_items(self, items: Tensor) -> Tensor:
        return ops.from_opponent(self.gather(items)) if self.opponent_items else self.gather(items)
