"""Overviews and thumbnails: smaller views of a page, which are drawn anew from the restored one."""

import numpy as np
import torch
from torch.nn.functional import adaptive_avg_pool2d

from .._page import Page

ALIKE = 0.95  # the correlation with a page that gives away a view which is not marked as one


def _shrunk(image: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The mean of the observed values in each cell."""
    values, seen = (torch.from_numpy(each).float() for each in (np.ma.filled(image, 0), ~np.ma.getmaskarray(image)))
    cells = size[0], size[1]
    return (adaptive_avg_pool2d(values, cells) / adaptive_avg_pool2d(seen, cells).clamp_min(1e-9)).numpy()


def _is_smaller_alike(view: Page, page: Page) -> bool:
    (rows, columns), (height, width) = view.shape[1:], page.shape[1:]
    return rows < height and abs(rows * width - columns * height) <= height + width


def could_show(view: Page, page: Page) -> bool:
    same_kind = (view.shape[0], view.pixels.dtype) == (page.shape[0], page.pixels.dtype)
    return same_kind and _is_smaller_alike(view, page)


def looks_like(view: Page, page: Page) -> bool:
    if not _is_smaller_alike(view, page) or 2 * view.shape[1] > page.shape[1] + 1:
        return False
    first, second = (
        _shrunk(each.image(), tuple(min(16, side) for side in view.shape[1:])).mean(0) for each in (view, page)
    )
    return bool(np.ptp(first) * np.ptp(second) > 0 and np.corrcoef(first.ravel(), second.ravel())[0, 1] > ALIKE)


def redrawn(view: Page, page: Page) -> Page:
    view = view.as_float() if page.pixels.dtype.kind == "f" else view
    return view.with_image(_shrunk(page.image(), view.shape[1:]))
