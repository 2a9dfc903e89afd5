"""The standard deviations that ``restore`` gives, against the true errors."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, stats

from torch_dtvp import io, operators, restore
from torch_dtvp._cli.main import main

from ..helpers import STREAK, colour_photograph, observe, photograph
from ..stacks import PSF, specimen

GREY, COLOUR = photograph(64), colour_photograph(192)[:, ::3, ::3]
ROWS = (torch.fft.fftfreq(48).abs() < 0.1) | (torch.arange(48) % 3 == 0)
SCAN = operators.Linear(lambda x: torch.fft.fft2(x, norm="ortho")[:, :, ROWS], (1, 48, 48))


def scanned():
    y = SCAN(GREY[None, None, :48, :48])[0]
    return (
        GREY[None, :48, :48],
        y + 0.02 * 2**0.5 * torch.randn_like(y),
        {"operator": SCAN, "sigma": 0.02, "method": "ml"},
    )


CASES = {
    "blur": lambda: (GREY, observe(GREY), {"kernel": STREAK}),
    "colour in tiles": lambda: (255 * COLOUR, 255 * observe(COLOUR, None, 0.08), {"method": "ml", "tile": 32}),
    "volume": lambda: (*specimen((10, 28, 30)), {"kernel": PSF, "dims": 3}),
    "operator": scanned,
}


@pytest.mark.parametrize("name", CASES)
def test_nine_errors_in_ten_lie_within_the_bars_and_follow_them(name):
    truth, y, options = CASES[name]()
    image, std = restore(y, return_std=True, **options)
    error, std = image.numpy() - np.asarray(truth), std.numpy()
    assert std.shape == error.shape and 0.8 < (np.abs(error) < 1.645 * std).mean() < 0.98
    assert stats.spearmanr(std.ravel(), ndimage.uniform_filter(error**2, 5, axes=(-2, -1)).ravel())[0] > 0.4


def test_a_hole_is_less_sure_and_a_complex_image_has_real_bars():
    mask, y = torch.ones(32, 32, dtype=torch.bool), observe(GREY[:32, :32], None)
    mask[10:20, 10:20] = False
    std = restore(y, sigma=0.02, mask=mask, return_std=True, iterations=10)[1]
    assert std[13:17, 13:17].mean() > 1.5 * std[mask].mean()
    image, std = restore(torch.complex(y, y.T), sigma=0.02, return_std=True, iterations=10)
    assert std.shape == image.shape and not std.is_complex() and 0.003 < std.mean() < 0.03


@pytest.mark.usefixtures("in_empty_folder")
def test_the_command_saves_them():
    io.write("in.png", (255 * observe(GREY[:32, :32])).clamp(0, 255).byte()[None])
    tifffile.imwrite("in.tif", specimen((5, 12, 14))[1].astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    for name, dims in (("in.png", 2), ("in.tif", 3)):
        assert main(["restore", name, "-o", f"{dims}.tif", "--dims", str(dims), "--save-std", f"std{dims}.tif"]) == 0
        expected = restore(io.read(name).image.squeeze(), dims=dims, return_std=True)[1]
        np.testing.assert_allclose(tifffile.imread(f"std{dims}.tif"), expected, rtol=1e-3)
