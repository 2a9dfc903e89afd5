"""Read and check the user's data."""

from typing import Any, NamedTuple

from torch import Tensor

from .._common import checks
from .._layer.restorer import DTVpRestorer
from ..operators import Operator

SMALLEST = {2: 16, 3: 4}  # the side of an image, by ``dims``
CHECKED_FIRST = 200  # items, before any training. The others are checked as they are drawn


class Item(NamedTuple):
    """One of the data, as a batch of one."""

    observed: Tensor | None
    clean: Tensor | None
    operator: Operator | None


def _is_array(part: Any) -> bool:
    """And neither an operator nor a label."""
    return not isinstance(part, Operator | int | str) and getattr(part, "ndim", None) != 0


class Data:
    def __init__(self, layer: DTVpRestorer, data: Any, reference: bool) -> None:
        if isinstance(data, str) or not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
            raise TypeError(f"data is a {type(data).__name__}: pass a tensor, a list, or a Dataset with a length")
        if isinstance(data, tuple) and len(data) == 2 and reference:
            if len(data[0]) != len(data[1]):
                raise ValueError(f"data has {len(data[0])} observed images and {len(data[1])} clean ones: match them")
            data = list(zip(*data, strict=True))
        if len(data) < 2:
            raise ValueError(f"data holds {len(data)} of the images: pass at least 2, since some are held back")
        self.entries, self.reference, self.layer, self.dims = data, reference, layer, layer.settings.dims
        self.kernel_size = [1] * self.dims if layer.kernel is None else list(layer.kernel.shape[-self.dims :])
        for index in range(min(len(data), CHECKED_FIRST)):
            self.__getitem__(index)

    def __len__(self) -> int:
        return len(self.entries)

    def _tensor(self, value: Any, index: int, is_image: bool) -> Tensor:
        name, like = f"data[{index}]", self.layer.log_betas
        if type(value).__module__.startswith("PIL"):
            value = checks.channels_first(name, value, -1)
        tensor = checks.as_tensor(name, value, allow_complex=True).detach()
        dtype = checks.working_dtype(like)
        tensor = tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)
        checks.require(tensor.isfinite(), name, tensor.real, "pass finite values")
        if not is_image:
            return tensor[None]
        if not self.dims <= tensor.dim() <= self.dims + 1:
            wanted = "(C, D, H, W)" if self.dims == 3 else "(C, H, W)"
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}: pass one image, {wanted}")
        return tensor[(None,) * (self.dims + 2 - tensor.dim())]

    def __getitem__(self, index: int) -> Item:
        parts = list(entry) if isinstance(entry := self.entries[index], tuple | list) else [entry]
        operator = next((each for each in parts if isinstance(each, Operator)), self.layer.operator)
        if not (arrays := list(filter(_is_array, parts))):
            raise TypeError(f"data[{index}] is {entry!r}, and holds no image: pass tensors or arrays")
        is_clean = self.reference and len(arrays) == 1
        observed = None if is_clean else self._tensor(arrays[0], index, operator is None)
        clean = self._tensor(arrays[0 if is_clean else 1], index, True) if self.reference else None
        shapes = [tuple(each.shape[1:]) for each in (observed, clean) if each is not None]
        least = tuple(max(SMALLEST[self.dims], size) for size in self.kernel_size)
        if operator is None and shapes[0] != shapes[-1]:
            raise ValueError(f"data[{index}] is a pair of {shapes[0]} and {shapes[1]}: pass images of one shape")
        if operator is None and any(length < side for length, side in zip(shapes[0][1:], least, strict=True)):
            raise ValueError(f"data[{index}] has shape {shapes[0]}, which is too small: pass at least {least}")
        return Item(observed, clean, operator)
