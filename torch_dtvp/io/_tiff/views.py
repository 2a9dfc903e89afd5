"""Overviews and thumbnails: smaller views of a page, which are drawn anew from the restored one.

tifffile groups levels by their shapes alone, and so would take a label or another channel for a view of the page.
"""

import math

import numpy as np
import torch
from torch.nn.functional import adaptive_avg_pool2d

from .._page import Page
from .layout import Directory, walk

ALIKE = 0.1  # of a page's contrast: a view of it differs by less, in coarse cells


def _shrunk(image: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The mean of the observed values in each cell."""
    values, seen = (torch.from_numpy(each).float() for each in (np.ma.filled(image, 0), ~np.ma.getmaskarray(image)))
    cells = size[0], size[1]
    return (adaptive_avg_pool2d(values, cells) / adaptive_avg_pool2d(seen, cells).clamp_min(1e-9)).numpy()


def _same_kind(view: Page, page: Page) -> bool:
    return (view.shape[0], view.pixels.dtype) == (page.shape[0], page.pixels.dtype) and view.shape[1] <= page.shape[1]


def _distance(view: Page, page: Page) -> float:
    """Under one, if the view shows the page with the same values."""
    (rows, columns), (height, width) = view.shape[1:], page.shape[1:]
    if not _same_kind(view, page) or abs(rows * width - columns * height) > height + width:
        return math.inf
    image, cells = page.image(), (max(1, min(8, rows // 2)), max(1, min(8, columns // 2)))
    difference = np.abs(_shrunk(view.image(), cells) - _shrunk(image, cells)).mean()
    # A view may have been made by picking pixels, or be offset by half of one.
    allowed = (ALIKE + 8 / min(rows, columns)) * float(np.ma.filled(image.std(), 0)) / 2
    return float(difference / (allowed + (0.5 if page.pixels.dtype.kind != "f" else 1e-30)))


def link_views(directories: list[Directory]) -> list[str]:
    """Find the page of each directory that is marked as a view, and say what is copied for lack of one.

    A subdirectory belongs to its parent. No tag names the page of any other view, so that must be plain to see.
    """
    everything = list(walk(directories))
    if not any(each.restored for each in everything):
        max(everything, key=lambda each: each.planes[0].pixels.size).restored = True
    pages = [plane for each in everything if each.restored for plane in each.planes]
    numbers = {id(page): number for number, page in enumerate(pages)}
    parents = {id(child): each for each in everything for child in each.children}
    copied = 0
    for each in everything:
        view, parent = each.planes[0], parents.get(id(each))
        if each.restored or view.pixels.dtype == bool:
            continue
        if parent is not None and (parent.restored or parent.view_of is not None):
            number = numbers[id(parent.planes[0])] if parent.restored else parent.view_of
            each.view_of = number if number is not None and _same_kind(view, pages[number]) else None
        else:
            distance, number = min((_distance(view, page), number) for number, page in enumerate(pages))
            each.view_of = number if distance < 1 else None
        copied += each.view_of is None
    notes = [f"{copied} of its thumbnails or labels match no page, and were copied as they are"] * bool(copied)
    if len({page.shape for page in pages}) > 1:
        notes.append(
            "its pages differ in size, and none is marked as a view of another, so each is restored on its own"
        )
    return notes


def redrawn(view: Page, page: Page) -> Page:
    view = view.as_float() if page.pixels.dtype.kind == "f" else view
    return view.with_image(_shrunk(page.image(), view.shape[1:]))
