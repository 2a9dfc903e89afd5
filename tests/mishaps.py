"""Ways in which a picture fails to fit the model. Each takes a ``Shot`` and a generator, and gives a new one."""

import io
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from torch_dtvp import kernels, restore

SIGMA = 0.01
BLURS = {"gaussian": kernels.gaussian(1.4).numpy(), "streak": kernels.motion(8, 35).numpy()}


class Shot(NamedTuple):
    truth: np.ndarray  # (C, H, W)
    observed: np.ndarray
    kernel: np.ndarray
    scored: np.ndarray  # (H, W)

    def restored(self, sigma=None, **options):
        return restore(self.observed.astype(np.float32), self.kernel, sigma, **options).numpy()

    def gain(self, image):
        before, after = (((each.clip(0, 1) - self.truth)[:, self.scored] ** 2).sum() for each in (self.observed, image))
        return 10 * np.log10(before / after)


def scene(colour=False, side=112):
    picture = np.moveaxis(data.astronaut()[50 : 50 + side + 16, 160 : 160 + side + 16], 2, 0) / 300 + 0.05
    return picture if colour else picture.mean(0, keepdims=True)


def shoot(picture, blur="gaussian", sigma=SIGMA, seed=0):
    kernel = BLURS[blur]
    truth, blurred = (each[:, 8:-8, 8:-8] for each in (picture, ndimage.convolve(picture, kernel[None])))
    noise = sigma * np.random.default_rng(seed).standard_normal(truth.shape)
    return Shot(truth, blurred + noise, kernel, np.ones(truth.shape[1:], bool))


def _added(shot, noise):
    return shot._replace(observed=shot.observed + noise)


def _painted(shot, cover, value):
    observed = shot.observed + cover * (value - shot.observed)
    return shot._replace(observed=np.where(cover == 1, value, observed), scored=shot.scored & (cover == 0))


def noisy_channel(shot, rng):
    return _added(
        shot, 0.025 * rng.standard_normal(shot.truth.shape) * (np.arange(len(shot.truth)) == 0)[:, None, None]
    )


def shared_noise(shot, rng):
    return _added(shot, 0.02 * rng.standard_normal(shot.truth.shape[1:]))


def correlated_noise(shot, rng):
    return _added(shot, ndimage.gaussian_filter(0.04 * rng.standard_normal(shot.truth.shape), (0, 0.7, 0.7)))


def noise_from_left_to_right(shot, rng):
    return _added(shot, np.linspace(0, 0.035, shot.truth.shape[2]) * rng.standard_normal(shot.truth.shape))


def photon_noise(shot, rng):
    return _added(shot, 0.03 * shot.observed.clip(0) ** 0.5 * rng.standard_normal(shot.truth.shape))


def wider_kernel(shot, rng):
    kernel = ndimage.gaussian_filter(np.pad(shot.kernel, 2), 0.5)
    return shot._replace(kernel=kernel / kernel.sum())


def border(shot, rng):
    cover = np.ones(shot.scored.shape)
    cover[7:-7, :-5] = 0
    return _painted(shot, cover, rng.choice([0.0, 1.0]))


def caption(shot, rng):
    canvas = Image.new("L", shot.scored.shape[::-1])
    ImageDraw.Draw(canvas).text((12, 80), "12:45", 255, ImageFont.load_default(20))
    return _painted(shot, np.array(canvas) / 255, 1.0)


def hot_and_dead_pixels(shot, rng):
    for value in (0.0, 1.0):
        shot = _painted(shot, 1.0 * (rng.random(shot.scored.shape) < 0.002), value)
    return shot


def dead_column(shot, rng):
    return _painted(shot, 1.0 * (np.indices(shot.scored.shape)[1] == 40), 0.0)


def jpeg(shot, rng):
    file, pixels = io.BytesIO(), np.rint(255 * shot.observed.clip(0, 1)).astype(np.uint8)
    Image.fromarray(np.moveaxis(pixels, 0, 2).squeeze()).save(file, "JPEG", quality=80)
    return shot._replace(observed=np.moveaxis(np.atleast_3d(Image.open(file)), 2, 0) / 255)


# In the order in which a camera would add them.
MISHAPS = {
    each.__name__: each
    for each in (
        wider_kernel,
        noisy_channel,
        shared_noise,
        correlated_noise,
        noise_from_left_to_right,
        photon_noise,
        hot_and_dead_pixels,
        dead_column,
        border,
        caption,
        jpeg,
    )
}


def roughness(image):
    return float(torch.as_tensor(image).diff(n=2).square().mean().sqrt())
