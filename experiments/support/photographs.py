"""The photographs that the scripts use: a user's folder, or those that scikit-image bundles."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data
from skimage.util import img_as_float32
from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

# All CC0 or public domain.
TRAINING = "astronaut", "camera", "coffee", "rocket", "brick", "grass", "hubble_deep_field", "retina"
VALIDATION = "chelsea", "gravel"


def _as_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.atleast_3d(img_as_float32(array))).permute(2, 0, 1).contiguous()


def bundled(name: str) -> Tensor:
    """(C, H, W) in [0, 1]."""
    picture = getattr(data, name)()
    return _as_tensor(picture[0] if isinstance(picture, tuple) else picture)


def read(path: Path) -> Tensor:
    with Image.open(path) as picture:
        return _as_tensor(np.array(picture if picture.mode in ("L", "I;16") else picture.convert("RGB")))


def load(folder: Path | None, default: Iterable[str]) -> dict[str, Tensor]:
    if folder is None:
        return {name: bundled(name) for name in default}
    paths = sorted(
        path for path in folder.glob("*") if path.suffix.lower() in (".png", ".jpg", ".jpeg", ".tif", ".tiff")
    )
    if not paths:
        raise SystemExit(f"--images {folder} holds no PNG, JPEG or TIFF file: name a folder of pictures")
    return {path.name: read(path) for path in paths}


def grey(image: Tensor) -> Tensor:
    """(C, H, W) to (H, W)."""
    return rgb_to_grayscale(image)[0]


def centre(image: Tensor, side: int) -> Tensor:
    top, left = (max(0, (length - side) // 2) for length in image.shape[-2:])
    return image[..., top : top + side, left : left + side]
