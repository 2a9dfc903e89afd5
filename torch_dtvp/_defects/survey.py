"""Find all the defects of an image, and decide what becomes of each."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._ground.operators import shepard_fill
from .._ground.regions import eroded, label, running_max
from .._solver.noise.account import grain
from .._solver.noise.photons import black_level
from .._solver.observation import Observation
from .._solver.settings import Settings
from .lights import find_lights, steepest_falls
from .overlays import find_overlays
from .paint import find_bars, find_paint
from .spikes import find_spikes
from .stars import Stars, find_stars

SMALLEST_SIDE = 16
LEAST_JUMP, NOISE_JUMP = 0.04, 5.0  # a step is evidence above this share of the range, and so many times the noise
SPECK = 6  # pixels: a painted area up to this size is a fault of the sensor
MOST_SPIKES = 0.1  # more than this share is noise
LEAST_LEFT = 0.1  # if less than this share would remain, the picture is a drawing


class Defects(NamedTuple):
    """Masks are (H, W), and the lights (C, H, W)."""

    unusable: Tensor  # these pixels say nothing about the scene
    kept: Tensor  # those of them that come back unchanged; the others are filled in
    lights: Tensor | None  # added to the result
    glow: Tensor | None  # subtracted from the data
    too_sharp: float  # the share of the image that was kept only for being sharp

    def remove_from(self, observation: Observation) -> Observation:
        sound = observation.only(~self.unusable[None, None]) if self.unusable.any() else observation
        image = observation.image.clone() if self.glow is None else observation.image - self.glow.unsqueeze(0)
        return sound._replace(image=image.masked_fill_(self.unusable, 0))

    def put_back(self, restored: Tensor, image: Tensor) -> Tensor:
        return torch.where(self.kept, image, restored if self.lights is None else restored + self.lights.unsqueeze(0))


def _with_stars(defects: Defects | None, stars: Stars) -> Defects:
    if defects is None:
        nowhere = torch.zeros_like(stars.scene[0], dtype=torch.bool)
        return Defects(nowhere, nowhere, *stars, 0.0)
    if defects.lights is None or defects.glow is None:
        return defects._replace(lights=stars.scene, glow=stars.light)
    return defects._replace(lights=stars.scene + defects.lights, glow=stars.light + defects.glow)


def _filled(image: Tensor, seen: Tensor) -> Tensor:
    if seen.all():
        return image
    level = (image * seen).sum() / seen.expand_as(image).sum().clamp_min(1)
    return torch.where(seen, image, level + shepard_fill(image - level, seen.to(image.dtype)))


def _broad(marks: Tensor) -> Tensor:
    """Without specks and thin strokes."""
    return marks & running_max(eroded(marks, 2), 2)


def _sensor_faults(marks: Tensor) -> Tensor:
    """Specks and dead lines, among the marks that have no larger one close by."""
    groups, boxes = label(running_max(marks, 3))
    sizes = groups[marks].bincount(minlength=len(boxes) + 1)
    lines = (marks.float().mean(0, keepdim=True) > 0.9) | (marks.float().mean(1, keepdim=True) > 0.9)
    return marks & ((sizes <= SPECK)[groups] | lines & ~running_max(eroded(marks, 1), 2))


def survey(observation: Observation, settings: Settings | None = None) -> Defects | None:
    """The defects of a single item, if it has any. Without a blur any detail is possible, so only paint is found."""
    if min(observation.image.shape[2:]) < SMALLEST_SIDE:
        return None
    observation = tree_map_only(Tensor, Tensor.detach, observation)
    if settings is not None and settings.noise == "poisson":
        light = observation.image - black_level(observation, settings)
        sigma = (settings.gain * light.clamp_min(settings.gain)).sqrt()
    else:
        sigma = grain(observation.image, observation.weights())
    kernel, seen = (None if part is None else part[0] for part in (observation.kernel, observation.seen))
    image, impulses = observation.image[0], settings is not None and settings.noise == "impulse"
    if seen is None:
        seen = torch.ones_like(image[0], dtype=torch.bool)
    else:
        image, seen = _filled(image, seen), seen.all(0)
    stars = None if kernel is None or impulses else find_stars(image, kernel, sigma[0], seen)
    if stars is None:
        return _find(image, kernel, sigma[0], seen, impulses)
    return _with_stars(_find(image - stars.light, kernel, sigma[0], seen, impulses), stars)


def _find(image: Tensor, kernel: Tensor | None, sigma: Tensor, seen: Tensor, impulses: bool) -> Defects | None:
    """With ``impulses`` the data term deals with whatever is not paint."""
    sample = image.flatten()[:: max(1, image.numel() // 15_000) | 1].sort().values
    span = float(image.max() - image.min())
    # A few very bright pixels must not raise the threshold for all.
    usual_span = float(sample[len(sample) * 999 // 1000] - sample[len(sample) // 1000])
    jump = max(LEAST_JUMP * usual_span, NOISE_JUMP * float(sigma.mean()))
    # A step along which the kernel does not blur is no evidence, and does no harm.
    falls = [0.0, 0.0] if kernel is None else steepest_falls(kernel.mean(0))
    axes = [axis for axis, fall in zip((-2, -1), falls, strict=True) if fall < 0.95]

    kept, faults, lights = torch.zeros_like(seen), torch.zeros_like(seen), None
    bars = kept
    if axes and jump > 0:
        bars = find_bars(image, axes, max(LEAST_JUMP * usual_span, jump / 2))
        kept = find_paint(image, eroded(seen, 2), axes, jump) & ~bars  # a filled hole would fake a sharp step
        if impulses:  # salt and pepper are of one value too
            kept = _broad(kept)
        if kept.any():
            faults = _sensor_faults(kept)
        kept = bars | (kept & ~faults)
        faults &= kernel is not None
    if kernel is not None and not impulses:
        planes = zip(image, kernel.expand(len(image), -1, -1), sigma.expand_as(image), strict=True)
        spikes = torch.stack([find_spikes(*plane) for plane in planes]).any(0)
        if spikes.any() and spikes.float().mean() < MOST_SPIKES:
            spikes &= eroded(seen, 1)
            kept |= spikes & running_max(kept, 2)  # the fringe of a caption
            faults |= spikes & ~kept
        lights = find_lights(image, kernel, seen & ~bars, kept | faults, span)
        kept = kept if lights is None else kept & ~lights.covered

    painted, unusable = kept, kept | faults
    if lights is not None:
        kept, unusable = kept | lights.glare & ~faults, unusable | lights.glare | lights.covered
    too_sharp = 0.0
    if kernel is not None and not impulses:
        flat = _broad(painted)
        sound = seen & ~(unusable & ~kept | flat)
        unlit = image if lights is None else (plane - glow for plane, glow in zip(image, lights.glow, strict=True))
        rest = (_filled(plane[None], sound)[0] for plane in unlit)  # one at a time, for the sake of memory
        planes = zip(rest, kernel.expand(len(image), -1, -1), sigma.expand_as(image), strict=True)
        overlays = torch.stack([find_overlays(plane, k, s, usual_span, kept & ~flat) for plane, k, s in planes]).any(0)
        too_sharp = float((overlays & ~unusable).float().mean())
        kept, unusable = kept | overlays, unusable | overlays
    if not (unusable & seen).any() or (seen & ~unusable).sum() < LEAST_LEFT * seen.sum():
        return None
    scene, glow = (None, None) if lights is None else (lights.scene, lights.glow)
    return Defects(unusable & seen, kept & seen, scene, glow, too_sharp)
