"""Restoration as a torchvision v2 transform."""

from typing import Any

import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from ._common.checks import ArrayLike, Level
from ._pipeline.model import layer_of
from ._pipeline.pipeline import Pipeline
from ._pipeline.restore import restore

__all__ = ["Restore"]

_OF_A_CALL = "mask", "maps", "operator", "bounds", "init"
SMALLEST_SIDE = 5  # boxes and key points have at most four columns


class Restore(v2.Transform):
    """A torchvision transform that restores the images and videos of a sample.

    Labels, boxes and masks pass through. An image keeps its shape, type and dtype, so integers are rounded and clipped.

    Args:
        kernel: the blur, (h, w), or one for each channel. "auto" estimates it for each image, and None denoises.
        sigma: the noise's standard deviation, in the units that images have at this point of the pipeline.
            None estimates it.
        **options: any other argument of ``torch_dtvp.restore``, such as ``method``, ``model`` or ``strength``.

    Raises:
        ValueError: if an option is not valid. That is found here, and not later in a data loader's worker.

    Example:
        >>> import torch
        >>> from torch_dtvp.transforms import Restore
        >>> Restore(sigma=10)(torch.zeros(3, 16, 16, dtype=torch.uint8)).dtype
        torch.uint8
    """

    _transformed_types = (
        tv_tensors.Image,
        tv_tensors.Video,
        PIL.Image.Image,
        lambda value: type(value) is Tensor,
    )

    def __init__(self, kernel: ArrayLike | None = None, sigma: Level | None = None, **options: Any) -> None:
        super().__init__()
        if options.get("return_std"):
            raise ValueError("return_std=True, but a transform gives one image: call torch_dtvp.restore")
        options |= {} if options.get("model") is None else {"model": layer_of(options["model"])}  # read once
        # Bad options fail here, not later in a data loader's worker.
        Pipeline(**{name: value for name, value in options.items() if name not in _OF_A_CALL})
        self.kernel, self.sigma, self.options = kernel, sigma, options

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        """Torchvision takes the first plain tensor for the image, though it may be a label."""
        planes = [each for each in flat_inputs if type(each) is Tensor and each.dim() >= 2]
        images = [each for each in planes if min(each.shape[-2:]) >= SMALLEST_SIDE] or planes
        others = [type(each) is Tensor and not any(each is image for image in images) for each in flat_inputs]
        return super()._needs_transform_list(
            [None if other else each for each, other in zip(flat_inputs, others, strict=True)]
        )

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Restore one image or video. Torchvision calls this for each one in a sample.

        Args:
            inpt: a tensor of (..., C, H, W), or a PIL image.
            params: torchvision's random parameters, of which this transform has none.

        Returns:
            The restored image, of the same shape, type and dtype.

        Raises:
            ValueError: if a PIL image has another mode than "L", "RGB" or "F".

        Example:
            >>> import torch
            >>> from torch_dtvp.transforms import Restore
            >>> Restore(sigma=0.1).transform(torch.rand(1, 16, 16), {}).shape
            torch.Size([1, 16, 16])
        """
        if isinstance(inpt, PIL.Image.Image):
            if inpt.mode not in ("L", "RGB", "F"):
                raise ValueError(f"the image has mode {inpt.mode!r}: convert it to 'L', 'RGB' or 'F' first")
            pixels = self._restore(v2.functional.pil_to_tensor(inpt))
            return PIL.Image.fromarray(pixels.movedim(0, -1).squeeze(-1).numpy())
        restored = self._restore(inpt.as_subclass(Tensor))
        return tv_tensors.wrap(restored, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else restored

    def _restore(self, image: Tensor) -> Tensor:
        batch = image.flatten(0, -4) if image.dim() > 4 else image
        restored = restore(batch, self.kernel, self.sigma, **self.options).reshape(image.shape)
        if image.is_floating_point():
            return restored
        limits = torch.iinfo(image.dtype)
        top = limits.max - (limits.max >> 24)  # the largest that float32 holds; any above would round up, and wrap
        return restored.round().clamp(float(limits.min), float(top)).to(image.dtype)
