"""Draw examples from the data: crops, their simulated degradation, and hidden measurements."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from .._common import ops
from .._layer.restorer import DTVpRestorer
from .._noise.models import Gaussian, MaybePoisson, Poisson
from ..operators import Blur, Operator
from .data import Data
from .loss import Example

SIDES, KERNELS_A_SIDE = {2: 48, 3: 24}, {2: 3, 3: 1}  # the least side of a crop, in pixels and in kernels, by ``dims``
OTHER_BLURS = 0.3  # the share of a network's steps with another blur and noise, lest it forget them
HIDDEN = 0.05  # of the measurements, where there is no reference
STRONG = 0.9  # the quantile from which complex ones are never hidden, since they hold the image's mean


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
    """Draws by torch's generator on the CPU. Clean images are degraded as the layer was at first."""

    def __init__(self, layer: DTVpRestorer, data: Data) -> None:
        self.data, self.layer, self.dims, self.noise = data, layer, layer.settings.dims, copy.deepcopy(layer.noise)
        self.kernel = None if layer.kernel is None else layer.kernel.detach().clone()
        self.sigma = None if layer.sigma is None else layer.sigma.detach().clone()
        is_learned = layer.operator is not None and any(each.requires_grad for each in layer.operator.parameters())
        self.operator = copy.deepcopy(layer.operator) if is_learned else layer.operator
        self.sides = [max(SIDES[self.dims], KERNELS_A_SIDE[self.dims] * size) for size in data.kernel_size]

    def _cropped(self, images: Sequence[Tensor], sides: Sequence[int]) -> list[Tensor]:
        slacks = (max(length - side, 0) for length, side in zip(images[0].shape[2:], sides, strict=True))
        starts = [int(_between(0, slack + 1)) for slack in slacks]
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
        if type(law) not in (Gaussian, MaybePoisson) or self.sigma is None:
            raise ValueError(
                "data holds clean images, but the layer does not say how noisy to make them: "
                "give it sigma= or noise='poisson', pass pairs, or pass reference=False if they are measurements"
            )
        noise = torch.view_as_complex(normal) if measured.is_complex() else normal[..., 0]
        return measured + factor * self.sigma * noise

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
        rims = (max(length - side, 0) // 2 for length, side in zip(scene.shape[2:], sides, strict=True))
        inner = [slice(rim, rim + side) for rim, side in zip(rims, sides, strict=True)]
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
        """A network trains on small crops. Others are twice as large, and so nearer to the images to be restored."""
        (observed, clean, operator), trains_network = self.data[index], is_training and self.layer.network is not None
        sides = self.sides if self.dims == 3 or trains_network else [2 * side for side in self.sides]
        if observed is None:
            assert clean is not None
            if operator is None:
                return self._degraded(clean, sides, trains_network)
            (clean,) = self._cropped([clean], (operator.shape or clean.shape)[-self.dims :])
            with torch.no_grad():
                measured = (self.operator if operator is self.layer.operator and self.operator else operator)(clean)
            return Example(self._noisy(measured, 1, False), clean, operator, {"operator": operator})
        given = [each.to(self.layer.log_betas.device) for each in (observed, clean) if each is not None]
        is_whole = operator is not None or (self.layer.settings.periodic and self.kernel is not None)
        observed, *rest = given if is_whole else self._cropped(given, sides)
        options = {} if operator is None else {"operator": operator}
        return Example(observed, rest[0], operator, options) if rest else self._split(observed, operator)
