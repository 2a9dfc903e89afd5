"""Write a figure with the same care as an image."""

from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._common.storage import atomic_output
from ..plot import _busiest, _draw_image, _draw_slices

LARGEST_DRAWN = 1600  # pixels a side
FORMATS = ".png", ".jpg", ".jpeg", ".pdf", ".svg"


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists: add --overwrite to replace it")


def check_figure_path(path: Path, overwrite: bool, argument: str = "-o") -> None:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"{argument} {path}: end the figure's name in one of {', '.join(FORMATS)}")
    check_free(path, overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    with atomic_output(path, overwrite) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def comparison(before: Tensor, after: Tensor, kernel: Tensor) -> Figure:
    """Two (C, H, W) images on one scale of brightness, and the kernel."""
    step = -(-max(before.shape[1:]) // LARGEST_DRAWN)
    before, after = (avg_pool2d(image.float().cpu(), step, ceil_mode=True) for image in (before, after))
    figure = Figure(figsize=(15, 0.6 + 6.4 * min(1.6, before.shape[1] / before.shape[2])), layout="constrained")
    axes, limits = figure.subplots(1, 3, width_ratios=(3, 3, 1)), (float(before.min()), float(before.max()))
    _draw_image(axes[0], before, "before", limits)
    _draw_image(axes[1], after, "after", limits)
    _draw_image(axes[2], kernel.cpu()[None], "kernel, {} x {}".format(*kernel.shape), (0, float(kernel.max())))
    return figure


def volume_comparison(before: Tensor, after: Tensor, psf: Tensor | None) -> Figure:
    """Slices of (C, D, H, W) volumes, each on its own scale, since deblurring makes points far brighter."""
    shown = {"before": before, "after": after} | ({} if psf is None else {"root of the PSF": psf.clamp_min(0).sqrt()})
    figure = Figure(figsize=(5 * len(shown), 8), layout="constrained")
    for axes, (title, volume) in zip(
        figure.subplots(2, len(shown), height_ratios=(2, 1)).T, shown.items(), strict=True
    ):
        _draw_slices(axes, volume, _busiest(after if volume is before else volume), title)
    return figure
