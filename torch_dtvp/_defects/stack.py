"""Find what a z-stack never recorded, and what in it cannot be light. Volumes and masks here are (D, H, W)."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ops
from .._noise.volume import Cells, PhotonTransfer, fit_photon_transfer, harmful_level
from .find import LEAST_LEFT, MOST_SPIKES, SMALLEST_SIDE, Defects, added_up
from .flicker import dark_planes, plane_gains
from .spikes import find_spikes
from .stripes import find_stripes

CLIFF = 1.5  # the values beside padding, over the steps between them. Beside a ground of no photons it is under 1
EACH_SIDE = 0.3  # of the values beside padding lie above it and under it, if it is the noise's own mean
SAMPLED_PLANES = 16
MEDIAN_VARIANCE, ROWS = 1.6, 16  # that of a median, over that of a mean; the rows that are sorted at a time
ALONE = 0.25  # a cosmic ray has less than this share of its excess in the next planes


def _runs(marks: Tensor) -> Tensor:
    return ops.in_runs(marks, 1) | ops.in_runs(marks, 2)


def _padding(volume: Tensor, mask: Tensor) -> Tensor:
    """Areas of one value that the data meet at a cliff, or around which their noise scatters."""
    planes, shown = (each[:: -(-len(volume) // SAMPLED_PLANES)] for each in (volume, mask))
    is_repeated = shown & (planes == ops.shifted(planes, 1, 1)) & (planes == ops.shifted(planes, 1, 2))
    candidates = planes[_runs(is_repeated) & (planes < volume.masked_fill(~mask, -torch.inf).max())]  # not clipping
    value = float(ops.few_of(candidates).cpu().mode().values) if len(candidates) else 0.0
    equal = (volume == value) & mask
    runs = _runs(equal) if equal.any() else equal
    if not runs.any():
        return runs
    beyond = mask & ~ops.running_max(runs, 1)  # the first voxels may have been interpolated
    rim = beyond & ops.running_max(runs, 2)

    def is_cliff(axis: int) -> bool:
        pairs, steps = rim & ops.shifted(beyond, 1, axis), (volume - ops.shifted(volume, 1, axis))
        return bool((volume[pairs] - value).sum().abs() > CLIFF * steps[pairs].abs().sum())

    sides = min(int((side & rim).count_nonzero()) for side in (volume > value, volume < value))
    is_noisy = sides > EACH_SIDE * rim.count_nonzero() and runs.count_nonzero() > rim.count_nonzero()
    return equal & ops.running_max(runs, ops.RUN) & bool(is_noisy or (is_cliff(1) and is_cliff(2)))


def find_clipped(volume: Tensor, mask: Tensor) -> Tensor:
    """The brightest value, if voxels pile up at it."""
    values = volume.masked_fill(~mask, -torch.inf)
    top = values == values.max()
    values.masked_fill_(top, -torch.inf)
    return top & (top.count_nonzero() > 2 + 2 * (values == values.max()).count_nonzero())


def _spikes(volume: Tensor, mask: Tensor, psf: Tensor, noise: PhotonTransfer) -> tuple[Tensor, Tensor]:
    """The hot and dead pixels, (H, W), which all planes share; and the cosmic rays, each of which lies in one plane.

    A point of light is neither: it is as wide as the PSF, and fades over a few planes.
    """
    focus = psf[psf.amax((1, 2)).argmax()]

    def spikes(plane: Tensor, shown: Tensor, averaged: Tensor | int) -> Tensor:
        plane = plane if shown.all() else ops.shepard_fill(plane, shown.to(plane.dtype))
        variance = noise.variance_at(ops.box_mean(plane[None, None], 1))[0, 0, 0]
        return find_spikes(plane, (variance / averaged).sqrt(), focus) & shown

    def excess(rows: Tensor, columns: Tensor) -> Tensor:
        """In each plane, of those pixels over the median around them."""
        windows = (ops.windows_at(plane, rows, columns, 2).flatten(1) for plane in volume)
        return torch.stack([each[:, 12] - ops.median(each) for each in windows])

    count = mask.sum(0)
    rows_in_turn = zip(volume.split(ROWS, 1), mask.split(ROWS, 1), strict=True)  # for the sake of memory
    usual = torch.cat([part.masked_fill(~shown, torch.nan).nanquantile(0.5, 0) for part, shown in rows_in_turn])
    hot = spikes(usual.nan_to_num(), count > 0, (count / MEDIAN_VARIANCE).clamp_min(1))
    if hot.any():
        found = torch.where(mask[:, hot], excess(*hot.nonzero().T), torch.nan)
        hot[hot.clone()] = found.nanquantile(0.25, 0) / found.nanquantile(0.75, 0) > ALONE

    rays = torch.stack([spikes(plane, shown & ~hot, 1) for plane, shown in zip(volume, mask, strict=True)])
    planes, rows, columns = rays.nonzero().T
    found, each = torch.nn.functional.pad(excess(rows, columns), (0, 0, 1, 1)), torch.arange(len(planes)).to(planes)
    beside = torch.maximum(*(found[planes + step, each] / found[planes + 1, each] for step in (0, 2)))
    rays[planes, rows, columns] = beside < ALONE
    return hot, rays


class _Faults(NamedTuple):
    """Of one channel."""

    blank: Tensor  # (D,)
    padding: Tensor
    clipped: Tensor
    hot: Tensor  # (H, W)
    rays: Tensor
    added: Tensor | None = None  # by flicker and by stripes
    corrections: tuple[str, ...] = ()

    def kept(self) -> Tensor:
        return self.padding | self.blank[:, None, None]

    def unusable(self) -> Tensor:
        # Interpolation mixes the padding into the voxels beside it.
        return self.kept() | ops.running_max(self.padding, 1) | self.clipped | self.hot | self.rays

    def notes(self) -> Iterator[str]:
        marks = {
            "blank plane": self.blank,
            "padded voxel": self.padding,
            "clipped voxel": self.clipped,
            "hot or dead pixel": self.hot,
            "cosmic-ray voxel": self.rays,
        }
        counts = {name: int(each.count_nonzero()) for name, each in marks.items() if each.any()}
        if self.blank.all():
            yield "copied a volume that is blank"
        elif counts:
            yield "set aside " + ", ".join(f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items())
        yield from self.corrections


def _noise_of(volume: Tensor, mask: Tensor, psf: Tensor) -> PhotonTransfer:
    """The noise of the usable voxels, as strong as it was before any interpolation."""
    batch, weights = volume[None, None], mask[None, None].to(volume.dtype)
    cells = Cells.of(batch, weights, None)
    finest, fit = cells.mean(cells.energies[-1]).sqrt() + 1e-12, fit_photon_transfer(cells)
    return fit._replace(variance=fit.variance * (harmful_level(cells, psf[None, None], finest) / finest).square())


def find_stack_spikes(volume: Tensor, psf: Tensor) -> Tensor:
    """The voxels of hot pixels and cosmic rays, in a volume whose points are at least as wide as the PSF."""
    mask = torch.ones_like(volume, dtype=torch.bool)
    hot, rays = _spikes(volume, mask, psf, _noise_of(volume, mask, psf))
    return hot | rays


def _faults(volume: Tensor, psf: Tensor | None, mask: Tensor, offset: float | None) -> _Faults:
    least, most = (volume.masked_fill(~mask, fill).flatten(1) for fill in (torch.inf, -torch.inf))
    blank = (least.amin(1) == most.amax(1)) & (mask.sum((1, 2)) > ops.RUN**2)
    del least, most
    mask = mask & ~blank[:, None, None]
    nowhere = torch.zeros_like(mask)
    found = _Faults(blank, _padding(volume, mask), nowhere, nowhere[0], nowhere)
    if psf is None or min(volume.shape[1:]) < SMALLEST_SIDE or not (mask := mask & ~found.unusable()).any():
        return found  # with no blur, any detail is possible
    clipped = find_clipped(volume, mask)
    noise = _noise_of(volume, mask & ~clipped, psf)
    hot, rays = _spikes(volume, mask, psf, noise)
    if (hot | rays).float().mean() < MOST_SPIKES:
        found = found._replace(hot=hot, rays=rays)
    black = max(float(noise.black_level(0)), min(float(noise.darkest), 0)) if offset is None else offset
    found.blank[dark_planes(volume, mask & ~found.unusable(), psf)] = True
    usable = mask & ~found.unusable()
    sigma = float(noise.variance_at(volume[usable].mean()).sqrt())
    gains = plane_gains(volume - black, usable, psf, sigma)
    flicker, notes = None, []
    if (gains != 1).any():
        flicker = (volume - black) * (1 - 1 / gains[:, None, None])
        volume, notes = volume - flicker, [f"corrected a flicker of {float(gains.std()):.1%} between planes"]
    stripes, more = find_stripes(volume, usable & ~clipped, psf, lambda values: noise.variance_at(values)[0, 0], black)
    return found._replace(clipped=clipped & ~hot, added=added_up(flicker, stripes), corrections=(*notes, *more))


@torch.no_grad()
def find_stack_defects(
    volume: Tensor, psf: Tensor | None, mask: Tensor | None, offset: Tensor | None
) -> Defects | None:
    """The defects of a (C, D, H, W) stack, if it has any. The PSF, the mask and the offset have a first axis too."""
    mask = torch.ones_like(volume, dtype=torch.bool) if mask is None else mask.expand_as(volume)
    psfs = [None] * len(volume) if psf is None else psf.expand(len(volume), -1, -1, -1)
    offsets = [None] * len(volume) if offset is None else offset.flatten().expand(len(volume)).tolist()
    found = [_faults(*each) for each in zip(volume, psfs, mask, offsets, strict=True)]
    notes = tuple(dict.fromkeys(note for each in found for note in each.notes()))
    if not notes:
        return None
    found = [each for each in found if not each.blank.all()] or found  # a blank channel says nothing about the others
    unusable = torch.stack([each.unusable() for each in found]).any(0)
    kept = torch.stack([each.kept() for each in found]).all(0) & mask.all(0)
    if (mask & ~unusable).sum() < LEAST_LEFT * (mask & ~kept).sum():  # it is a drawing
        return None
    added = None
    if len(found) == len(volume) and any(each.added is not None for each in found):
        added = torch.stack([0 * volume[0] if each.added is None else each.added for each in found])
    return Defects(unusable, kept, None, added, 0.0, notes)
