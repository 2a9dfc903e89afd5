"""What was captured, and what is known about it."""

from typing import NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_map_only

from ._prox.fields import Fields
from .operators._matrix import Matrix


class Observation(NamedTuple):
    """A blurred or noisy picture, in its own units. Leading axes of all but the image may have length one."""

    image: Tensor  # g, (B, C, H, W); zero where missing
    kernel: Tensor | None  # sums to one
    sigma: Tensor | None  # (B, 1, 1, 1)
    mask: Tensor | None  # True where a pixel was observed
    maps: Fields | None  # supplied by the caller
    inpainting: bool = False  # pixels may be missing all over, and there is no blur to tie them to the data
    estimated_kernel: bool = False

    def weights(self) -> Tensor | None:
        """``mask`` as ones and zeros."""
        return None if self.mask is None else self.mask.to(self.image.dtype)

    def only(self, mask: Tensor) -> "Observation":
        """With further pixels left out."""
        return self._replace(mask=mask if self.mask is None else mask & self.mask)

    def items(self, first: int, count: int) -> "Observation":
        return tree_map_only(Tensor, lambda part: part if len(part) == 1 else part[first : first + count], self)

    def part(self, rows: Tensor, columns: Tensor) -> "Observation":
        def cut(tensor: Tensor) -> Tensor:
            return tensor.expand(-1, -1, *self.image.shape[2:])[..., rows[:, None], columns]

        image, mask, maps = tree_map_only(Tensor, cut, (self.image, self.mask, self.maps))
        return self._replace(image=image, mask=mask, maps=maps)


class Measurements(NamedTuple):
    """The same for a general operator. A complex measurement counts as two real ones."""

    values: Tensor  # (B, N); zero where missing
    matrix: Matrix
    sigma: Tensor | None  # (B, 1, 1, 1)
    mask: Tensor | None  # (B, N), ones and zeros
    maps: Fields | None
