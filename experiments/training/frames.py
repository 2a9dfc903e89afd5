"""Training patches cut from simulated captures, as the tiles of a large picture are.

The noise and the pilot's weight are measured on the whole frame, by the code that ``restore`` uses. So the network
learns what those measurements mean on data that do not fit the model.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_dtvp._common.tiles import Span, Tile
from torch_dtvp._layer.method import set_up
from torch_dtvp._maps.estimators import Predicted
from torch_dtvp._maps.weights import pretrained_network
from torch_dtvp._noise.whitening import Noise
from torch_dtvp._problem.observation import Observation
from torch_dtvp._problem.picture.model import PictureBlur
from torch_dtvp._problem.settings import Settings
from torch_dtvp._problem.solver import Solver

from ..support import blurs
from . import cameras, documents
from .patches import Patches
from .scenes import log_uniform

SIDE, MEMORY = 200, 12  # of a frame; so many of each kind's last frames are cut up


class Kind(NamedTuple):
    """What the frames of one batch have in common. Every kind costs about the same, so no rank waits for another."""

    channels: int
    kernel: int  # its largest size; 1 is none
    side: int
    crops: int
    masked: bool = False
    estimated: bool = False
    printed: bool = False  # the scene is a page of print


class Frame(NamedTuple):
    truth: Tensor
    observation: Observation
    noise: Noise
    pilot_weights: Tensor


def _kernel(rng: np.random.Generator, size: int, shaken: bool) -> Tensor:
    if shaken:
        shake = blurs.shake(rng, 2 * int(rng.integers(size // 4, size // 2 + 1)) + 1)
        return F.pad(shake, [(size - len(shake)) // 2] * 4)
    while (kernel := blurs.random_blur(rng, size)).max() == 1:
        pass
    return kernel


def _through_a_lens(scene: Tensor, kind: Kind, quiet: bool, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The blurred scene, and the kernel that the solver is told. Under faint noise hardly any kernel is exact."""
    shaken, linear = kind.kernel > 31 or kind.estimated or rng.random() < 0.25 + 0.3 * quiet, rng.random() < 0.12
    kernel = _kernel(rng, kind.kernel, shaken)
    if not shaken and torch.allclose(kernel, kernel.flip(0, 1)) and rng.random() < 0.4:
        return cameras.blurred(scene, kernel, linear), cameras.misjudged(kernel, rng)
    if not kind.estimated and rng.random() > (0.85 if quiet else 0.3):
        return cameras.blurred(scene, kernel, linear), kernel
    error = rng.uniform(0.4, 1.3) if kind.estimated else log_uniform(rng, 0.15, 1)
    told, elsewhere = (cameras.miscalibrated(kernel, error, rng) for _ in range(2))
    return cameras.unevenly_blurred(scene, (kernel, elsewhere if rng.random() < 0.4 else kernel), linear, rng), told


def _captured(image: Tensor, is_blurred: bool, quiet: bool, rng: np.random.Generator) -> Tensor:
    is_camera = rng.random() < (0.2 if len(image) == 1 else 0.45 if is_blurred else 0.8)
    if is_blurred:
        level = log_uniform(rng, 0.0004, 0.003) if quiet else log_uniform(rng, 0.003, 0.04)
    else:
        level = log_uniform(rng, 0.01, 0.08 if is_camera else 0.3)
    image = cameras.through_a_camera(image, level, rng) if is_camera else cameras.with_noise(image, level, rng)
    if rng.random() < (0.7 if is_camera else 0.15):
        return cameras.compressed(
            image, int(rng.integers(92, 101) if rng.random() < 0.6 else rng.integers(60, 92)), rng
        )
    return (255 * image.clamp(0, 1)).round() / 255 if rng.random() < 0.5 and level < 0.1 else image


def _mask(rng: np.random.Generator) -> Tensor:
    mask = torch.from_numpy(rng.random((1, 1, SIDE, SIDE)) > rng.uniform(0.02, 0.75) * (rng.random() < 0.8))
    for top, left, height, width in rng.integers(1, [SIDE, SIDE, 12, 40], (rng.integers(1, 20), 4)):
        mask[..., top : top + height, left : left + width] = False
    return mask.mT if rng.random() < 0.5 else mask


class Frames:
    def __init__(self, patches: Patches, settings: Settings) -> None:
        network = pretrained_network(torch.float32, torch.device("cpu"), False)  # it is planned for, but never run
        self._patches, self._solver = patches, Solver(settings, Predicted(network), torch.ones(0), inference=True)
        self._frame = lru_cache(50 * MEMORY)(self._simulate)

    def _simulate(self, kind: Kind, seed: int) -> Frame:
        rng, margin = np.random.default_rng([seed, 1]), kind.kernel // 2
        scene = self._patches.picture(rng, SIDE + 2 * margin, kind.channels == 3, sharp=rng.random() < 0.6)
        scene = documents.page(rng, scene)[: kind.channels] if kind.printed else scene
        inner = None, slice(None), slice(margin, SIDE + margin), slice(margin, SIDE + margin)
        image, told, quiet = scene, None, rng.random() < (0.45 if kind.channels == 1 else 0.25)
        if kind.kernel > 1:
            image, told = _through_a_lens(scene, kind, quiet, rng)
            told = told[None, None]
        image, mask = image[inner], _mask(rng) if kind.masked else None
        if mask is None:
            image = _captured(image[0], told is not None, quiet, rng)[None]
        else:
            image = mask * cameras.with_noise(image[0], log_uniform(rng, 0.0002, 0.06), rng)
        model, inpainting = PictureBlur(told, kind.estimated), kind.masked and told is None
        observation = Observation(image, model, mask=mask, inpainting=inpainting)
        problem = set_up(observation, self._solver)
        return Frame(scene[inner], observation, problem.noise, problem.pilot.channel_weights)

    @torch.no_grad()
    def batch(self, kind: Kind, seed: int, period: int) -> Frame:
        """The kind comes round with that period of the seed, and gets a new frame every second time."""
        rng, newest = np.random.default_rng(seed), seed - period * (seed // period % 2)

        def crop(age: int) -> Frame:
            frame = self._frame(kind, newest - 2 * period * min(age, newest // (2 * period)))
            starts = (int(rng.integers(SIDE - kind.side + 1)) for _ in "yx")
            cut = Tile(tuple(Span(start, start + kind.side, SIDE) for start in starts)).cut
            weights = frame.pilot_weights * float(np.exp(0.25 * rng.standard_normal()))
            return Frame(cut(frame.truth), frame.observation.part(cut), frame.noise.part(cut), weights)

        def joined(*parts: Any) -> Any:
            return torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0]

        return tree_map(joined, *(crop(int(age)) for age in rng.choice(MEMORY, kind.crops, replace=False)))
