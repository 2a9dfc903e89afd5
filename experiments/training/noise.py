"""Train the network that estimates the noise, from scratch or on from given weights."""

import argparse
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torch_dtvp._common import ops
from torch_dtvp._noise.network import WIDTH, NoiseNetwork
from torch_dtvp._noise.sensor import Evidence, gather_evidence, pooled, standardised

from ..support import blurs, photographs
from . import cameras, documents
from .cameras import Random
from .loop import ConvMuon, train
from .patches import Patches
from .scenes import log_uniform

STEPS, SCENES, SIDE = 8000, 100, 96
BATCH = {1: 16, 3: 10}  # by the number of channels
DIRECTIONAL = {"lines": 1.3, "streaks": 1.55}  # times its standard deviation: the level that removes such noise best
FRESH, MEMORY = 2, 4000  # so many samples of each kind are new in a step, and a batch is drawn from so many last ones
Spectrum = Literal["white", "soft", "lines", "streaks"]


class Sample(NamedTuple):
    """In the units and the channels in which the network works."""

    evidence: Evidence
    level: Tensor
    white: Tensor
    floor: Tensor  # levels under this do not matter
    energy: Tensor  # of the noise at each pixel, relative to its mean
    noisy: Tensor  # where the noise shows: not clipped, painted or missing


def _scene(rng: Random, patches: Patches, channels: int) -> tuple[Tensor, bool]:
    """A picture, and whether it is free of any grain of its own."""
    is_drawn = rng.random() < 0.36
    choices = [patches.picture(rng, SIDE, colour=True, sharp=rng.random() < 0.75) for _ in range(rng.integers(1, 4))]
    scene = max(choices, key=lambda each: float(each.diff().abs().mean()))  # sky teaches little
    if not is_drawn and rng.random() < 0.25:  # detail as dense as a zoom's measurements have
        choices = [F.avg_pool2d(patches.picture(rng, 2 * SIDE, colour=True, sharp=True), 2) for _ in range(5)]
        scene = max(choices, key=lambda each: float(each.diff().abs().median()))
    scene = 1 - scene if rng.random() < 0.1 else scene
    if is_drawn:
        scene = documents.MAKERS[rng.integers(len(documents.MAKERS))](rng, scene)
    elif rng.random() < 0.3:  # dim, or in linear light
        scene = scene ** rng.uniform(1, 2.2) * rng.uniform(0.25, 1)
    if rng.random() < (0.3 if is_drawn else 0.4):
        kernel = blurs.random_blur(rng, int(rng.choice([9, 19])))
        scene = ops.convolve(ops.pad(scene, 10, periodic=False), kernel)[:, 10:-10, 10:-10]
    return (scene if channels == 3 else scene.mean(0, keepdim=True)).clamp(0, 1), is_drawn


def _along_lines(normal: Tensor, rng: Random) -> Tensor:
    """Noise that is smooth along the lines of a scan."""
    down, across = torch.fft.fftfreq(SIDE)[:, None], torch.fft.rfftfreq(SIDE)
    angle = np.pi / 2 * rng.integers(2) if rng.random() < 0.7 else rng.uniform(0, np.pi)
    along = 2 * np.pi * log_uniform(rng, 0.6, 4) * (down * np.sin(angle) + across * np.cos(angle))
    smooth = torch.fft.irfft2(torch.fft.rfft2(normal) * (-along.square() / 2).exp(), (SIDE, SIDE))
    return smooth / smooth.std() + rng.uniform(0, 0.5) * (rng.random() < 0.7) * normal.flip(1, 2)


def _as_ct_slice(scene: Tensor, level: float, rng: Random) -> tuple[Tensor, Tensor]:
    """The scene within an ellipse, without and with the filtered back-projection of that body's photon noise."""
    views, radius, tilt = int(rng.integers(60, 200)), log_uniform(rng, 0.45, 1.5) * SIDE, rng.uniform(0, np.pi)
    angles, short = torch.arange(views)[:, None] * np.pi / views, radius * rng.uniform(0.5, 1)
    row, column = (torch.arange(SIDE) - SIDE / 2 + rng.normal(0, radius / 6) for _ in range(2))
    places, detectors = torch.arange(-2.0 * SIDE, 2 * SIDE), 4 * SIDE
    widths = torch.hypot(radius * (angles - tilt).cos(), short * (angles - tilt).sin())
    paths = short / widths * (1 - (places / widths).square()).clamp_min(0).sqrt()
    noise = torch.from_numpy(rng.standard_normal(paths.shape, dtype=np.float32)) * (rng.uniform(1, 3.5) * paths).exp()
    ramp = torch.fft.rfftfreq(detectors) * torch.fft.rfftfreq(detectors).sinc() ** rng.choice([0, 0, 1, 3])
    filtered = torch.fft.irfft(torch.fft.rfft(noise) * ramp)
    hits = (column * angles[..., None].cos() + row[:, None] * angles[..., None].sin()).flatten(1)
    streaks = ops.interpolated(hits, places.expand(views, -1), filtered).sum(0).view(SIDE, SIDE)
    along, across = (column * np.cos(turn) + row[:, None] * np.sin(turn) for turn in (tilt, tilt + np.pi / 2))
    body = (0.3 + 0.7 * scene) * (torch.hypot(along / radius, across / short) < 1)
    body, noisy = body + 0.1, body + 0.1 + level * streaks / streaks.std()  # air is noisy too, so it is not black
    return body / 1.2, noisy / 1.2


def _noisy(scene: Tensor, rng: Random, is_drawn: bool) -> tuple[Tensor, Spectrum]:
    level, normal = log_uniform(rng, 0.003, 0.2), torch.from_numpy(rng.standard_normal(scene.shape, dtype=np.float32))
    odds = [25, 52, 8, 7, 2, 2, 2, 2, 3] if is_drawn else [10, 24, 16, 35, 3, 3, 3, 6, 10]
    match rng.choice(len(odds), p=np.divide(odds, sum(odds))):
        case 0:
            return scene, "white"
        case 1:
            return scene + level * normal, "white"
        case 2:
            return cameras.with_noise(scene, level, rng), "soft"
        case 3:
            return cameras.through_a_camera(scene, log_uniform(rng, 0.008, 0.15), rng), "soft"
        case 4:  # speckle
            looks = log_uniform(rng, 1, 100)
            return scene * torch.from_numpy(rng.gamma(looks, 1 / looks, scene.shape)).float(), "white"
        case 5:
            ramp = torch.linspace(rng.uniform(0, 0.6), 1.3, SIDE)
            return scene + level * ramp * normal, "white"
        case 6:  # partly shared by the channels
            return scene + level * torch.lerp(normal, normal[:1], rng.uniform(0.5, 1)), "white"
        case 8:
            return scene + log_uniform(rng, 0.015, 0.15) * _along_lines(normal, rng), "lines"
    return scene + level * cameras.softened(2 * normal, rng.uniform(0.5, 1.3)), "soft"


def _pair(rng: Random, patches: Patches, channels: int) -> tuple[Tensor, Tensor, bool, Spectrum]:
    """The picture without and with its noise, each as a file would hold it."""
    scene, is_drawn = _scene(rng, patches, channels)
    spectrum: Spectrum = "soft"
    is_enlarged = not is_drawn and rng.random() < 0.1
    if is_enlarged:
        zoom, mode = rng.uniform(1.5, 5), "bicubic" if rng.random() < 0.7 else "bilinear"
        small = F.interpolate(scene[None], round(SIDE / zoom), mode="area")[0]
        noisy = small + log_uniform(rng, 0.01, 0.1) * (rng.random() < 0.7) * torch.from_numpy(
            rng.standard_normal(small.shape, dtype=np.float32)
        )
        scene, noisy = F.interpolate(torch.stack([small, noisy]), SIDE, mode=mode)
    elif not is_drawn and channels == 1 and rng.random() < 0.2:
        (scene, noisy), spectrum = _as_ct_slice(scene, log_uniform(rng, 0.015, 0.15), rng), "streaks"
    else:
        noisy, spectrum = _noisy(scene, rng, is_drawn)
    if channels == 3 and rng.random() < 0.05:
        scene, noisy = (each[:1].expand(3, -1, -1) for each in (scene, noisy))
    storage = rng.random()
    if storage < (0.3 if spectrum == "soft" else 0.1):
        quality, seed = (
            int(rng.integers(90, 101) if rng.random() < 0.6 else rng.integers(60, 90)),
            rng.integers(1 << 30),
        )
        scene, noisy = (cameras.compressed(each, quality, np.random.default_rng(seed)) for each in (scene, noisy))
        return scene, noisy, False, "soft" if spectrum == "white" else spectrum
    if storage < 0.6:
        scene, noisy = ((255 * each.clamp(0, 1)).round() / 255 for each in (scene, noisy))
    return scene, noisy, is_drawn, spectrum


def _with_defects(image: Tensor, rng: Random) -> tuple[Tensor, Tensor, Tensor]:
    """The picture, where it was observed, and where it still shows its noise."""
    image, mask, spoilt = image.clone(), torch.ones(1, SIDE, SIDE), torch.zeros(SIDE, SIDE, dtype=torch.bool)
    if rng.random() < 0.06:
        spoilt[: rng.integers(4, 30)] = spoilt[SIDE - rng.integers(30) :] = True
        image[:, spoilt] = float(rng.integers(2))
    if rng.random() < 0.08:
        points = torch.from_numpy(rng.random((SIDE, SIDE)) < log_uniform(rng, 2e-4, 5e-3))
        if rng.random() < 0.4:  # a lamp
            points = ops.running_max(
                points & (points.flatten().cumsum(0).view_as(points) == 1), int(rng.integers(1, 9))
            )
        image[:, points], spoilt = rng.choice([0, 1, log_uniform(rng, 2, 1e4)]), spoilt | points
    if rng.random() < 0.12:
        mask *= torch.from_numpy(rng.random((SIDE, SIDE)) > rng.uniform(0, 0.75) * (rng.random() < 0.7))
        for top, left, height, width in rng.integers(1, [SIDE, SIDE, 30, 50], (rng.integers(5), 4)):
            mask[:, top : top + height, left : left + width] = 0
    return image * mask, mask, mask * ~spoilt


def simulate(patches: Patches, channels: int, seed: int) -> Sample:
    rng = np.random.default_rng([seed, channels])
    scene, image, is_exact, spectrum = _pair(rng, patches, channels)
    unclipped = ops.box_mean(((image != 0) & (image != 1)).float().amax(0)[None, None], 2)[0] > 0.1
    noise, (image, mask, noisy) = image - scene, _with_defects(image, rng)
    noisy = noisy * unclipped + 1e-4
    image, _, scales = standardised(image[None], None if mask.all() else mask[None], channels == 3)
    noise = noise * (noisy > 0.5) / scales
    noise = ops.to_opponent(noise) if channels == 3 else noise

    power = ops.squared_magnitude(ops.to_spectrum(noise)) / noisy.mean()
    down, across = torch.fft.fftfreq(SIDE).abs()[:, None], torch.fft.rfftfreq(SIDE)
    bands = (torch.hypot(down, across) - 0.1).abs() < 0.06, down + across > 0.6
    level, white = ((power[..., band] if spectrum == "soft" else power.flatten(2)).mean(2).sqrt()[0] for band in bands)
    level = DIRECTIONAL.get(spectrum, 1) * level
    energy = noise.square().mean(1) + 1e-12
    floor = (0.15 if is_exact else 0.4) / 255 / scales.mean() + 1e-3
    energy, noisy = (
        F.avg_pool2d(each[None], 2) for each in (energy * noisy / (energy * noisy).mean() * noisy.mean(), noisy)
    )
    evidence = gather_evidence(image, mask[None], channels == 3)
    return Sample(evidence, level[None], white[None], floor.view(1, 1), energy / noisy, noisy)


def _loss_of(network: nn.Module, batch: Sample) -> Tensor:
    cells = network(batch.evidence.features, batch.evidence.share, batch.level.shape[1] == 3)
    level, excess, local = pooled(cells, batch.evidence)
    mean = ops.weighted_mean(local, batch.noisy)
    level, excess = (level + mean.log() / 2).flatten(1), excess.flatten(1)

    def error(log_found: Tensor, true: Tensor) -> Tensor:
        floor = 2 * batch.floor.log()
        return (torch.logaddexp(2 * log_found, floor) - (true.square() + floor.exp()).log()) / 2

    # Taking detail for noise does more harm than leaving some noise in. A small error still counts.
    errors = error(level, batch.level)
    size = errors.abs() * (1 + 0.25 * (errors > 0)) + 0.1 * (errors.abs() / 0.03 + 1).log()
    # Each cell is also asked on its own, which gives the first steps far more to learn from.
    size = size + 0.1 * error(cells.level.flatten(2).movedim(2, 0), batch.level).abs().mean(0)
    weights = torch.tensor([0.5, 0.25, 0.25]) if level.shape[1] == 3 else torch.ones(1)
    of_levels = (size + 0.4 * error(level.detach() - excess, batch.white).abs()) @ weights
    # The Gamma likelihood of the noise's energy at each pixel.
    local, shows = local / mean, batch.level[:, 0] > 2 * batch.floor[:, 0]
    of_variation = ops.weighted_mean(local.log() + batch.energy.clamp_max(30) / local - 1, batch.noisy).flatten()
    return (of_levels + 2 * torch.where(shows, of_variation, 0.02 * local.log().square().mean((1, 2, 3)))).mean()


def loss(network: nn.Module, step: int, samples: Callable[[int, int], Sample]) -> Tensor:
    rng, newest, total = np.random.default_rng(step), FRESH * step + 30, torch.zeros(())
    for channels, count in BATCH.items():
        seeds = [*range(newest - FRESH, newest), *rng.integers(max(0, newest - MEMORY), newest, count - FRESH).tolist()]
        batch = tree_map(lambda *parts: torch.cat(parts), *(samples(channels, seed) for seed in seeds))
        total = total + _loss_of(network, batch) / 2
    return total


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--more-images", type=Path, help="photographs to train on beside the bundled ones")
    parser.add_argument("--output", type=Path, default=Path("results/noise"), help="a run found here is resumed")
    parser.add_argument("--start", type=Path, help="weights to go on from, at a quarter of the learning rate")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--scenes", type=int, default=SCENES)
    args = parser.parse_args(arguments)
    args.output.mkdir(parents=True, exist_ok=True)
    pictures = photographs.load(None, photographs.TRAINING) | photographs.load(args.more_images, ())
    samples = lru_cache(4 * MEMORY)(partial(simulate, Patches(pictures, args.scenes, seed=0)))
    torch.manual_seed(0)
    network = NoiseNetwork().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    rate = 2e-3 if args.start is None else 5e-4
    if args.start is not None:
        network.load_state_dict(load_file(args.start))
    rest = dict(network.named_parameters())
    hidden = [rest.pop(name) for name in list(rest) if rest[name].dim() > 1 and len(rest[name]) >= WIDTH]
    optimisers = [ConvMuon(hidden, rate), torch.optim.Adam(rest.values(), rate, betas=(0.9, 0.98), fused=True)]
    train(network, optimisers, partial(loss, samples=samples), args.steps, args.output / "checkpoint.pt")
    save_file(
        {name: value.contiguous() for name, value in network.state_dict().items()}, args.output / "noise.safetensors"
    )


if __name__ == "__main__":
    main()
