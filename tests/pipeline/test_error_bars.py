"""The standard deviations that ``restore`` gives, against the true errors."""

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F
from scipy import ndimage, stats
from torch import nn
from torch.testing import assert_close

from experiments.support.scans import projector
from torch_dtvp import io, kernels, noise, operators, restore
from torch_dtvp._cli.main import main
from torch_dtvp._pipeline import error_bars
from torch_dtvp._uncertainty import variance
from torch_dtvp._uncertainty.detail import errors_of_detail
from torch_dtvp._uncertainty.sampler import Sampler

from ..helpers import STREAK, colour_photograph, dense_blur, observe, photograph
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


def covered(truth, y, where=..., **options):
    image, std = restore(y, return_std=True, **options)
    return float(((image - truth).abs() < 1.645 * std)[where].float().mean())


def noisy(image, sigma):
    return image + sigma * torch.randn_like(image)


@pytest.mark.parametrize("operator", [None, operators.Linear(nn.Identity(), (1, 64, 64))], ids=["picture", "operator"])
def test_they_hold_inside_holes(operator):
    line, truth = torch.arange(64) % 21 // 7 == 1, GREY[None, None]
    holes = line[:, None] & line
    assert 0.8 < covered(truth, noisy(truth, 0.01), (..., holes), mask=~holes, operator=operator, method="ml") < 0.97


def test_they_hold_in_both_halves_of_a_map_of_sigma():
    sigma = torch.where(torch.arange(64) < 32, 0.01, 0.08).expand(64, 64)
    y = noisy(GREY, sigma)
    assert (
        0.8 < covered(GREY, y, sigma < 0.02, sigma=sigma) < 0.97 and covered(GREY, y, sigma > 0.02, sigma=sigma) > 0.8
    )


def test_they_hold_at_stars():
    sky, kernel = torch.full((80, 80), 50.0), kernels.gaussian(1.3)
    sky[15::25, 15::25] += torch.logspace(3.5, 5, 9).view(3, 3)
    near = torch.from_numpy(ndimage.maximum_filter(sky.numpy(), 3) > 50)
    assert 0.8 < covered(sky, torch.poisson(observe(sky, kernel, 0)), near, kernel=kernel) < 0.98


def test_they_hold_at_a_light_that_outshines_the_scene():
    truth = GREY.clone()
    truth[28:36, 28:36] += 500
    image, std = restore(observe(truth), STREAK, return_std=True)
    within, light = (image - truth).abs() < 1.645 * std, truth > 1
    assert within[light].float().mean() > 0.8 and within[~light].float().mean() > 0.8 and std.median() < 0.1


def test_they_hold_under_correlated_noise():
    truth = photograph(96)
    grain = torch.from_numpy(ndimage.gaussian_filter(torch.randn(96, 96).numpy(), 1.0))
    assert 0.8 < covered(truth, truth + 0.05 * grain / grain.std()) < 0.98


def test_they_hold_in_each_channel_of_a_colour_picture():
    image, std = restore(noisy(COLOUR, 0.01), sigma=0.01, return_std=True)
    shares = ((image - COLOUR).abs() < 1.645 * std).float().mean((1, 2))
    assert shares.min() > 0.8 and shares.max() < 0.97


@pytest.mark.parametrize("factor", [1, 2])
def test_they_follow_a_sigma_that_one_solve_cannot_reach(factor):
    truth, operator = GREY[None, None], operators.Linear(nn.AvgPool2d(factor), (1, 64, 64))
    assert 0.8 < covered(truth, noisy(operator(truth), 3e-4), sigma=3e-4, operator=operator, method="ml") < 0.97


def test_the_edges_that_limited_angles_miss_have_the_wider_bars():
    along = torch.linspace(-1, 1, 48)
    radius, scanner = along.hypot(along[:, None]), projector(48, 20, 90)
    truth, rim = (radius < 0.6).float()[None, None], (radius - 0.6).abs() < 0.08
    image, std = restore(noisy(scanner(truth), 0.02), operator=scanner, method="ml", return_std=True)
    error, std = (image - truth).abs()[0, 0], std[0, 0]
    worse, better = sorted(
        (rim & (sign * along * along[:, None] > 0.1) for sign in (1, -1)), key=lambda q: -error[q].mean()
    )
    assert error[worse].mean() > 2 * error[better].mean() and std[worse].mean() > 1.3 * std[better].mean()
    assert (error < 1.645 * std)[rim].float().mean() > 0.8


@pytest.mark.parametrize("is_blur", [True, False], ids=["blur", "operator"])
def test_the_samples_have_the_variance_of_the_dense_posterior(is_blur, monkeypatch):
    truth, mask = GREY[None, None, 20:30, 20:30].double(), torch.rand(10, 10) > 0.2
    blur = torch.as_tensor(dense_blur(kernels.gaussian(0.8, 3), (10, 10))).double()
    matrix = operators.Linear(lambda x: (x.flatten(2) @ blur.T).view_as(x), (1, 10, 10), dtype=torch.float64)
    given = {"kernel": kernels.gaussian(0.8, 3)} if is_blur else {"operator": matrix}
    seen = []
    monkeypatch.setattr(variance, "errors_of_detail", lambda *each: seen.append(each) or [0 * each[1]])
    y = noisy(matrix(truth), 0.02)
    restore(y, sigma=0.02, mask=mask, boundary="periodic", method="tv", iterations=5, return_std=True, **given)
    monkeypatch.setattr(Sampler, "seeds", range(200))
    found = torch.stack(errors_of_detail(*seen[0])).square().mean(0).flatten()

    sampler, precision, _ = seen[0]
    rows = blur[mask.flatten()] * (1 if is_blur else sampler.system.scale)
    basis = torch.eye(100).double().view(100, 10, 10)
    differences = [(basis.roll(-1, axis) - basis).flatten(1).T for axis in (1, 2)]
    expected = (rows.T @ rows + sum(each.T @ (precision.view(-1, 1) * each) for each in differences)).inverse().diag()
    assert (found / expected).mean() == pytest.approx(1, abs=0.07) and (found / expected).log().std() < 0.15


@pytest.mark.parametrize("options", [{"kernel": STREAK}, {"operator": operators.Linear(nn.AvgPool2d(2), (1, 32, 32))}])
def test_an_item_has_the_bars_that_it_has_alone_in_any_unit(options):
    truth = GREY.view(2, 32, 64)[:, None, :, :32]
    y = noisy(options.get("operator", operators.Blur(STREAK))(truth), 0.02)
    together = restore(y, return_std=True, method="ml", **options)[1]
    assert_close(
        restore(1024 * y[1:], return_std=True, method="ml", **options)[1] / 1024, together[1:], atol=2e-3, rtol=0.1
    )


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_a_large_picture_has_in_tiles_about_the_bars_of_the_whole(boundary, monkeypatch):
    y, options = observe(photograph(128), mode="wrap"), {"method": "ml", "boundary": boundary, "return_std": True}
    whole = restore(y, STREAK, **options)[1]
    monkeypatch.setattr(error_bars, "LARGEST_WHOLE", 0)
    monkeypatch.setattr(error_bars, "TILE", 64)
    ratio = (restore(y, STREAK, **options)[1] / whole).log()
    assert ratio.mean().abs() < 0.1 and 0 < ratio.std() < 0.35


class Robust(noise.NoiseModel):
    def cost(self, predicted, observed, sigma):
        return (1 + ((predicted - observed) / sigma) ** 2).sqrt()


SMALL, SPECKS = observe(GREY[:24, :24], None, 0.03), observe(0 * COLOUR, None, 1)
ODD = {
    "flat": (torch.ones(20, 20), {"kernel": STREAK}),
    "flat under an operator": (torch.zeros(1, 1, 8, 8), {"operator": operators.Linear(nn.AvgPool2d(2), (1, 16, 16))}),
    "one row": (SMALL[:1], {}),
    "many channels": (SMALL * torch.linspace(0.2, 1, 5).view(5, 1, 1), {"channels": "separate"}),
    "a mask for each channel": (COLOUR + 0.02 * SPECKS, {"mask": SPECKS.flip(1) > 0}),
    "a wide hole in colour": (observe(COLOUR[:, :32, :32], None), {"mask": F.pad(torch.ones(32, 16), (0, 16)) > 0}),
    "a wide hole under a blur": (observe(COLOUR), {"kernel": STREAK, "mask": F.pad(torch.ones(64, 48), (0, 16)) > 0}),
    "a wide hole in channels": (SPECKS[:2], {"channels": "separate", "mask": F.pad(torch.ones(64, 48), (0, 16)) > 0}),
    "clipped lights": (observe(GREY + 30 * (SPECKS[0] > 3.2)).clamp_max(1), {"kernel": STREAK}),
    "a tile with no data": (observe(GREY), {"mask": F.pad(torch.ones(64, 12), (52, 0)) > 0, "tile": 16}),
    "own cost": (SMALL, {"noise": Robust(), "sigma": 0.03}),
    "own cost in tiles": (observe(GREY, None), {"noise": Robust(), "tile": 32, "method": "tv"}),
    "impulses in tiles": (GREY.masked_fill(GREY.T > 0.8, 1), {"noise": "impulse", "tile": 32, "method": "tv"}),
    "counts": ((30 * SMALL).clamp_min(0).round(), {"noise": "poisson", "kernel": STREAK}),
    "bounds that vary": (SMALL, {"bounds": (SMALL - 0.05, 1.0), "kernel": STREAK}),
    "a bounded modulus": (torch.complex(SMALL, SMALL.T), {"bounds": (None, 0.8)}),
    "a given mu": (SMALL, {"mu": 30.0, "method": "tv"}),
}


@pytest.mark.parametrize("name", ODD)
@pytest.mark.filterwarnings("ignore")
def test_every_kind_of_call_has_finite_bars_and_keeps_its_image(name):
    y, options = ODD[name]
    image, std = restore(y, return_std=True, **options)
    assert std.shape == image.shape and ((std >= 0) & (std <= max(y.abs().max(), image.abs().max()) + 1e-3)).all()
    assert torch.equal(image, restore(y, **options))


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
