"""Turn the user's data into what the layer is given, and into the loss of what it returns."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from .._common import checks, ops
from .._layer.restorer import DTVpRestorer
from .._noise.models import Gaussian, Poisson
from ..operators import Blur, Operator

SMALLEST = {2: 16, 3: 4}  # the side of an image, by ``dims``
SIDES = {2: 48, 3: 24}  # of a crop, if the kernel is small
KERNELS_A_SIDE = 3
OTHER_BLURS = 0.3  # the share of a network's steps with another blur and noise, lest it forget them
HIDDEN = 0.05  # of the measurements, where there is no reference
STRONG = 0.9  # the quantile from which complex ones are never hidden, since they hold the image's mean


class Item(NamedTuple):
    """One of the data, as a batch of one."""

    observed: Tensor | None
    clean: Tensor | None
    operator: Operator | None


class Example(NamedTuple):
    observed: Tensor  # what the layer is given
    target: Tensor  # the clean image, or else all the measurements
    model: Operator | None  # if the forward model is known
    options: dict[str, Any]  # of the layer's call
    hidden: Tensor | None = None  # those measurements by which the result is judged

    def errors(self, layer: DTVpRestorer, with_model: bool = False) -> Tensor:
        """The logarithm of each item's mean squared error. ``with_model`` adds that of the layer's forward model."""
        result = layer(self.observed, **self.options)
        if self.hidden is not None:
            return _log_error(self._measured(layer, result), self.target, self.hidden)
        if result.shape != self.target.shape:
            found, wanted = tuple(result.shape[1:]), tuple(self.target.shape[1:])
            raise ValueError(f"the layer gives {found}, but a clean image of data is {wanted}: match them")
        result = result if self.target.is_complex() or not result.is_complex() else result.abs()
        loss = _log_error(result, self.target, self._scored(layer))
        # The first term alone has local minima, in which a kernel hardly deblurs.
        return loss + _log_error(self._measured(layer, self.target), self.observed) if with_model else loss

    @torch.no_grad()
    def _scored(self, layer: DTVpRestorer) -> Tensor | None:
        """A reference that is zero where no measurement sees it, as beyond the reach of any coil, says nothing."""
        if self.model is None:
            return None
        shaped = self.model._shaped_for(self.observed, layer.settings.dims)
        seen = shaped.adjoint(self.observed.reshape(shaped.measurement_shape).clone())
        return (seen != 0) | (self.target != 0) if seen.shape == self.target.shape else None

    def _measured(self, layer: DTVpRestorer, image: Tensor) -> Tensor:
        if self.model is not None:
            shaped = self.model._shaped_for(self.observed, layer.settings.dims)  # which has a gradient, even in NumPy
            return shaped.forward(image.to(shaped.unknown.dtype)).reshape(self.observed.shape)
        return image if layer.kernel is None else Blur(layer.kernel, layer.settings.boundary)(image)


def _log_error(found: Tensor, wanted: Tensor, counted: Tensor | None = None) -> Tensor:
    unit = ops.nearest_power_of_two(wanted)
    squares = ((found - wanted) / unit).abs().square()
    mean = ops.weighted_mean(squares, None if counted is None else counted.expand_as(squares).to(squares.dtype))
    return ((mean + 1e-12).log() + 2 * unit.log()).flatten()


def _is_array(part: Any) -> bool:
    """And neither an operator nor a label."""
    return not isinstance(part, Operator | int | str) and getattr(part, "ndim", None) != 0


def _between(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand((), device="cpu"))


def _other_blur() -> Tensor | None:
    makers = (
        lambda: None,
        lambda: kernels.gaussian(_between(0.5, 2)),
        lambda: kernels.disk(_between(1, 3.5)),
        *[lambda: kernels.motion(_between(3, 11), _between(0, 180))] * 2,
    )
    return makers[int(_between(0, len(makers)))]()


class Examples:
    """Draws from the data by torch's generator on the CPU. Clean images are degraded as the layer was at first."""

    def __init__(self, layer: DTVpRestorer, data: Any, reference: bool) -> None:
        if isinstance(data, str) or not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
            raise TypeError(f"data is a {type(data).__name__}: pass a tensor, a list, or a Dataset with a length")
        if isinstance(data, tuple) and len(data) == 2 and reference:
            if len(data[0]) != len(data[1]):
                raise ValueError(f"data has {len(data[0])} observed images and {len(data[1])} clean ones: match them")
            data = list(zip(*data, strict=True))
        self.data, self.reference, self.layer, self.dims = data, reference, layer, layer.settings.dims
        self.kernel, self.sigma = (
            None if each is None else each.detach().clone() for each in (layer.kernel, layer.sigma)
        )
        is_learned = layer.operator is not None and any(each.requires_grad for each in layer.operator.parameters())
        self.operator, self.noise = (
            copy.deepcopy(layer.operator) if is_learned else layer.operator,
            copy.deepcopy(layer.noise),
        )
        sizes: Sequence[int] = [1] * self.dims if self.kernel is None else self.kernel.shape[-self.dims :]
        self.least = [max(SMALLEST[self.dims], size) for size in sizes]
        self.sides = [max(SIDES[self.dims], (KERNELS_A_SIDE if self.dims == 2 else 1) * size) for size in sizes]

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

    def item(self, index: int) -> Item:
        parts = list(entry) if isinstance(entry := self.data[index], tuple | list) else [entry]
        operator = next((each for each in parts if isinstance(each, Operator)), self.layer.operator)
        first, *rest = filter(_is_array, parts)
        if self.reference and not rest:
            found = Item(None, self._tensor(first, index, True), operator)
        else:
            clean = self._tensor(rest[0], index, True) if self.reference else None
            found = Item(self._tensor(first, index, operator is None), clean, operator)
        shapes = [tuple(each.shape[1:]) for each in found[:2] if isinstance(each, Tensor)]
        if operator is None and shapes[0] != shapes[-1]:
            raise ValueError(f"data[{index}] is a pair of {shapes[0]} and {shapes[1]}: pass images of one shape")
        if operator is None and any(length < least for length, least in zip(shapes[0][1:], self.least, strict=True)):
            raise ValueError(
                f"data[{index}] has shape {shapes[0]}, which is too small: pass at least {tuple(self.least)}"
            )
        return found

    def _cropped(self, images: Sequence[Tensor], sides: Sequence[int]) -> list[Tensor]:
        starts = [
            int(_between(0, max(length - side, 0) + 1)) for length, side in zip(images[0].shape[2:], sides, strict=True)
        ]
        window = [slice(start, start + side) for start, side in zip(starts, sides, strict=True)]
        return [each[:, :, *window].to(self.layer.log_betas.device) for each in images]

    def _noisy(self, measured: Tensor, factor: float, is_image: bool) -> Tensor:
        law, normal = self.noise, torch.randn(*measured.shape, 2, device="cpu").to(measured.real)
        if type(law) is Poisson:
            offset = torch.as_tensor(0.0 if law.offset is None else law.offset).to(measured)
            offset = offset.view(-1, *[1] * self.dims) if isinstance(law.offset, tuple) else offset
            black = offset * is_image  # under an operator the offset is a background of counts
            light = measured - offset if is_image else measured + offset
            photons = torch.poisson((light / law.gain).clamp_min(0).cpu()).to(measured)
            return law.gain * photons + black + (law.read_noise or 0) * normal[..., 0]
        if type(law) is not Gaussian or self.sigma is None:
            raise ValueError(
                "data holds clean images, but the layer does not say how noisy to make them: "
                "give it sigma= or noise='poisson', pass pairs, or pass reference=False if they are measurements"
            )
        return measured + factor * self.sigma * (
            torch.view_as_complex(normal) if measured.is_complex() else normal[..., 0]
        )

    @torch.no_grad()
    def _degraded(self, clean: Tensor, sides: Sequence[int], may_vary: bool) -> Example:
        kernel, factor, options = self.kernel, 1.0, dict[str, Any]()
        if may_vary and self.sigma is not None and _between(0, 1) < OTHER_BLURS:
            kernel, factor = _other_blur(), math.exp(_between(-1, 0.7))
            kernel = (torch.ones(1, 1) if kernel is None else kernel).to(self.sigma)
            options = {"kernel": kernel, "sigma": factor * self.sigma}
        # What the image has beyond the crop is blurred into it, as in a camera.
        sizes = [0] * self.dims if kernel is None or self.layer.settings.periodic else kernel.shape[-self.dims :]
        (scene,) = self._cropped([clean], [side + size // 2 * 2 for side, size in zip(sides, sizes, strict=True)])
        blurred = scene if kernel is None else Blur(kernel, self.layer.settings.boundary)(scene)
        inner = [
            slice(rim := max(length - side, 0) // 2, rim + side)
            for length, side in zip(scene.shape[2:], sides, strict=True)
        ]
        return Example(self._noisy(blurred[:, :, *inner], factor, True), scene[:, :, *inner], None, options)

    def _split(self, y: Tensor, operator: Operator | None) -> Example:
        """Hide a few measurements. All channels or coils lose the same, or the others would give them away."""
        axes = min(self.dims, max(y.dim() - 2, 1))
        sizes = y.abs().reshape(-1, *y.shape[-axes:]).amax(0)
        hidden = (torch.rand(sizes.shape, device="cpu") < HIDDEN).to(y.device)
        if operator is None:  # a mask would put the layer to inpainting, so neighbours stand in (Krull et al., 2019)
            neighbours = [y.roll(step, axis) for axis in range(2, y.dim()) for step in (-1, 1)]
            return Example(torch.where(hidden, neighbours[int(_between(0, len(neighbours)))], y), y, None, {}, hidden)
        if y.is_complex():
            hidden &= (sizes > 0) & (sizes < ops.few_of(sizes[sizes > 0]).quantile(STRONG))
        return Example(y, y, operator, {"operator": operator, "mask": ~hidden}, hidden)

    def draw(self, index: int, is_training: bool) -> Example:
        """Crops that are held back are twice as large, and so nearer to the images that the layer will meet."""
        (observed, clean, operator), device = self.item(index), self.layer.log_betas.device
        sides = [
            side * (1 if self.dims == 3 or (is_training and self.layer.network is not None) else 2)
            for side in self.sides
        ]
        if observed is None:
            assert clean is not None
            if operator is None:
                return self._degraded(clean, sides, is_training and self.layer.network is not None)
            (clean,) = self._cropped([clean], (operator.shape or clean.shape)[-self.dims :])
            with torch.no_grad():
                measured = (self.operator if operator is self.layer.operator and self.operator else operator)(clean)
            return Example(self._noisy(measured, 1, False), clean, operator, {"operator": operator})
        given = [observed] if clean is None else [observed, clean]
        given = self._cropped(given, sides) if operator is None else [each.to(device) for each in given]
        return (
            self._split(given[0], operator)
            if clean is None
            else Example(given[0], given[1], operator, {"operator": operator})
        )
