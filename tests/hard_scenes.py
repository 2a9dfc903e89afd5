"""Scenes whose detail looks like noise. Each takes a generator, and gives a (C, H, W) truth."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

SIDE = 128
ROWS, COLUMNS = np.indices((SIDE, SIDE))


def face():
    return np.moveaxis(data.astronaut()[40 : 40 + SIDE, 160 : 160 + SIDE], 2, 0) / 280 + 0.05


def page(rng):
    sheet, words = (
        Image.new("L", (SIDE, SIDE), 240),
        ["a", "quiet", "harbour", "keeps", "47", "wooden", "ships", "from", "the", "winter", "gales"],
    )
    for row in range(1, SIDE - 9, 13):
        ImageDraw.Draw(sheet).text((2, row), " ".join(rng.permutation(words)), 20, ImageFont.load_default(12))
    return np.asarray(sheet)[None] / 255


def screen(rng):
    scene = page(rng).repeat(3, 0)
    scene[:, :27] = 1 - scene[:, :27] * np.array([0.9, 0.6, 0.2])[:, None, None]
    return scene


def drawing(rng):
    sheet = Image.new("L", (SIDE, SIDE), 255)
    for line in rng.integers(SIDE, size=(40, 4)).tolist():
        ImageDraw.Draw(sheet).line(line, 0)
    return np.asarray(sheet)[None] / 255


def dither(_):
    return np.floor(3 * face() + np.array([[0.1, 0.6], [0.85, 0.35]])[ROWS % 2, COLUMNS % 2]) / 3


def halftone(_):
    dots = (np.cos(ROWS + 0.3 * COLUMNS) + np.cos(COLUMNS - 0.3 * ROWS)) / 4 + 0.5
    return 0.1 + 0.8 * (6 * (face().mean(0, keepdims=True) - dots) + 0.5).clip(0, 1)


def weave(_):
    return face().mean(0, keepdims=True) * (0.8 + 0.2 * np.cos(2.1 * ROWS) * np.cos(1.9 * COLUMNS))


def mosaic(_):
    return (face() * np.array([0.6, 1, 0.4])[:, None, None])[ROWS % 2 + COLUMNS % 2, ROWS, COLUMNS][None]


DRAWN, PATTERNED = (page, screen, drawing, dither), (halftone, weave, mosaic)
