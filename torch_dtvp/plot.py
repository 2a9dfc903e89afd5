"""Draw the maps. Figures are made without pyplot, so they need no screen and leave no global state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from torch import Tensor

from ._common import checks
from ._common.checks import ArrayLike
from ._maps.maps import Maps, check_maps, to_maps
from ._prox.fields import Fields

__all__ = ["plot_maps"]

_ELLIPSES_A_SIDE = 28


def plot_maps(maps: Maps, image: ArrayLike, item: int = 0) -> Figure:
    """Draw an image beside its maps, which are its anisotropy ellipses, p, e1, theta and the scale.

    An ellipse is a level curve of the gradient's density, so it is long across an edge. Where channels have their own
    maps, those of the first (the luminance) are drawn. Of a volume, a slice across the axis and one along it are drawn.

    Args:
        maps: the maps to draw. They broadcast to the image.
        image: (H, W), (C, H, W) or (B, C, H, W). With a volume's maps it has (D, H, W) for (H, W).
        item: which image of a batch to draw.

    Returns:
        A Matplotlib figure, which is not registered with pyplot.

    Raises:
        ValueError: if the maps do not fit the image, or the batch has no such item.

    Example:
        >>> import torch
        >>> from torch_dtvp import estimate_maps
        >>> from torch_dtvp.plot import plot_maps
        >>> image = torch.rand(16, 16)
        >>> plot_maps(estimate_maps(image), image).savefig("maps.png")
    """
    if isinstance(maps, Maps) and maps.p.dim() == 5:
        return _plot_volume_maps(
            maps, checks.as_batch(checks.as_tensor("image", image), dims=3).detach().cpu().float(), item
        )
    batch = checks.as_batch(checks.as_tensor("image", image)).detach().cpu()
    fields = check_maps(maps, batch, values=True)
    if not -len(batch) <= item < len(batch):
        raise ValueError(f"item={item}, but the batch has {len(batch)} items: pass a smaller index")
    figure = Figure(figsize=(13, 0.8 + 7 * min(1.5, batch.shape[-2] / batch.shape[-1])), layout="constrained")
    axes = list(figure.subplots(2, 3).flat)
    _draw_image(axes[0], batch[item], "image")
    _draw_maps(axes[1:], fields.each(lambda field: field.expand_as(batch)[item, :1][None]), batch[item])
    return figure


def _draw_image(axes: Axes, image: Tensor, title: str, limits: tuple[float, float] | None = None) -> None:
    low, high = limits or (float(image.min()), float(image.max()))
    shown = ((image - low) / (high - low or 1)).clamp(0, 1)
    shown = shown.movedim(0, -1) if len(shown) == 3 else shown.mean(0)
    axes.imshow(shown.numpy(force=True), cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()


def _busiest(volume: Tensor) -> tuple[int, int]:
    """The plane and the row of a (C, D, H, W) volume that vary most."""
    return int(volume.var((0, 2, 3), correction=0).argmax()), int(volume.var((0, 1, 3), correction=0).argmax())


def _draw_slices(axes: Sequence[Axes], volume: Tensor, at: tuple[int, int], title: str) -> None:
    slices = volume[:, at[0]].float(), volume[:, :, at[1]].float()
    low, high = np.percentile(torch.cat([each.flatten() for each in slices]), (0.1, 99.9))
    for panel, values, where in zip(axes, slices, (f"z = {at[0]}", f"y = {at[1]}"), strict=True):
        _draw_image(panel, values, f"{title}, {where}", (low, high))


def _plot_volume_maps(maps: Maps, batch: Tensor, item: int) -> Figure:
    fields = check_maps(maps, batch, values=True).each(lambda field: field.detach().expand_as(batch)[item, :1])
    at, figure = _busiest(batch[item]), Figure(figsize=(16, 7), layout="constrained")
    shown = {
        "image": batch[item],
        "log weight": fields.log_weight,
        "Sigma xx": fields.xx,
        "Sigma zz": -fields.xx - fields.yy,
    }
    for axes, (title, volume) in zip(figure.subplots(2, 4, height_ratios=(2, 1)).T, shown.items(), strict=True):
        _draw_slices(axes, volume, at, title)
    return figure


def _draw_ellipses(axes: Axes, e1: np.ndarray, degrees: np.ndarray) -> None:
    step = max(3, math.ceil(max(e1.shape) / _ELLIPSES_A_SIDE))
    rows, columns = np.indices(e1.shape)[:, step // 2 :: step, step // 2 :: step].reshape(2, -1)
    ellipses = EllipseCollection(
        0.65 * step * np.sqrt(e1[rows, columns]),
        0.65 * step * np.sqrt(2 - e1[rows, columns]),
        degrees[rows, columns],
        units="xy",  # data units, in which y points down as it does for theta
        offsets=np.stack([columns, rows], axis=1),
        offset_transform=axes.transData,
        facecolors="none",
        edgecolors="orangered",
        linewidths=0.8,
    )
    axes.add_collection(ellipses, autolim=False)


def _draw_maps(axes: Sequence[Axes], fields: Fields, image: Tensor) -> None:
    """Fill five axes from (1, 1, H, W) fields."""
    maps = to_maps(fields)
    log_scale = -2 * fields.log_weight / fields.p / math.log(10)
    p, e1, degrees, scale = (
        field[0, 0].numpy(force=True) for field in (maps.p, maps.e1, maps.theta.rad2deg(), log_scale)
    )
    _draw_image(axes[0], image, "anisotropy ellipses")
    _draw_ellipses(axes[0], e1, degrees)
    panels: list[tuple[np.ndarray, str, str, tuple[Any, Any]]] = [
        (p, "exponent p", "viridis", (min(1, p.min()), max(2, p.max()))),
        (e1, "anisotropy e1", "magma", (1, 2)),
        (degrees, "gradient direction theta (degrees)", "twilight", (0, 180)),
        (scale, "scale, log10 m", "cividis", (np.percentile(scale, 2), np.percentile(scale, 99.5))),
    ]
    for panel, (values, title, colours, (low, high)) in zip(axes[1:], panels, strict=True):
        # Smoothing would mix 1 and 179 degrees into 90.
        shown = panel.imshow(values, cmap=colours, vmin=low, vmax=high, interpolation="nearest")
        panel.figure.colorbar(shown, ax=panel, shrink=0.8)
        panel.set_title(title)
        panel.set_axis_off()
