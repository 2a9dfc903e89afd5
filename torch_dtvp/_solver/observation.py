"""What was captured, and what is known about it."""

from typing import NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._ground.maps import Fields


class Observation(NamedTuple):
    """In the image's own units, and in float32 or float64. Leading axes of all but the image may have length one."""

    image: Tensor  # g, (B, C, H, W); zero where not seen
    kernel: Tensor | None  # sums to one
    sigma: Tensor | None  # (B, 1, 1, 1)
    seen: Tensor | None  # boolean
    maps: Fields | None  # supplied by the caller
    inpainting: bool = False  # pixels may be missing all over, and there is no blur to tie them to the data
    estimated_kernel: bool = False

    def weights(self) -> Tensor | None:
        """``seen`` as ones and zeros."""
        return None if self.seen is None else self.seen.to(self.image.dtype)

    def only(self, seen: Tensor) -> "Observation":
        """With further pixels left out."""
        return self._replace(seen=seen if self.seen is None else seen & self.seen)

    def items(self, first: int, count: int) -> "Observation":
        return tree_map_only(Tensor, lambda part: part if len(part) == 1 else part[first : first + count], self)

    def part(self, rows: Tensor, columns: Tensor) -> "Observation":
        def cut(tensor: Tensor) -> Tensor:
            return tensor.expand(-1, -1, *self.image.shape[2:])[..., rows[:, None], columns]

        image, seen, maps = tree_map_only(Tensor, cut, (self.image, self.seen, self.maps))
        return self._replace(image=image, seen=seen, maps=maps)
