"""Fluxes, positions and ranges survive a restoration."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

from torch_dtvp import kernels, restore
from torch_dtvp._cli.main import main
from torch_dtvp._noise.photons import at_least

from ..helpers import STREAK, colour_photograph, observe, photograph, psnr

PSF, SKY, PLACE = kernels.gaussian(1.5, 15), 100, (31.3, 32.6)
Y, X = np.indices((64, 64))
DISTANCE = np.hypot(Y - PLACE[0], X - PLACE[1])


def frame(flux, seed=0):
    star = np.exp(-(DISTANCE**2) / 4.5)
    return np.random.default_rng(seed).poisson(SKY + flux * star / star.sum()).astype(np.float32)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("flux", [1e3, 1e4, 1e5, 1e6])
def test_a_star_keeps_its_flux_and_its_place(flux, noise):
    observed = frame(flux)
    result = restore(observed, PSF, noise=noise).numpy()
    light = (result - SKY) * (DISTANCE < 6)
    least_error = np.sqrt(flux + 28 * SKY) / flux  # of any estimate, for a PSF that covers 28 pixels
    assert abs(light.sum() / (observed - SKY)[DISTANCE < 6].sum() - 1) < 0.03 + least_error
    assert np.abs(np.subtract(ndimage.center_of_mass(light), PLACE)).max() < 0.1 + 2 * 2.1 * least_error
    assert result.max() - SKY > 1.3 * (observed.max() - SKY)
    assert result[DISTANCE > 6].std() < 3 and result.min() > SKY - 10


def test_fitting_stars_costs_nothing_in_a_crowded_and_quiet_field():
    rng = np.random.default_rng(0)
    scene = torch.tensor(
        ndimage.gaussian_filter(rng.pareto(1.5, (96, 96)) * (rng.random((96, 96)) < 0.03), 0.6)
    ).float()
    observed = observe(scene, PSF, 1e-3)
    assert psnr(restore(observed, PSF), scene) > psnr(restore(observed, PSF, find_defects=False), scene) - 0.3


def test_a_line_and_a_disk_are_not_broken_into_stars():
    scene = SKY + 400.0 * ((abs(Y - X / 2 - 5) < 1) | (np.hypot(Y - 48, X - 20) < 5))
    observed = np.random.default_rng(0).poisson(ndimage.convolve(scene, PSF.numpy())).astype(np.float32)
    assert torch.equal(restore(observed, PSF), restore(observed, PSF, find_defects=False))


def test_keeping_above_black_adds_no_light():
    image = torch.randn(2, 1, 20, 30) + 1.5
    kept = at_least(image, torch.tensor(0.5))
    assert kept.min() >= 0.5 and torch.equal(at_least(kept, torch.tensor(0.0)), kept)
    torch.testing.assert_close(kept.sum((2, 3)), image.sum((2, 3)), rtol=1e-4, atol=0)


def test_read_noise_is_measured_where_counts_fall_under_the_offset():
    truth = 60 * (photograph() - 0.3).clamp_min(0)
    observed = torch.poisson(observe(truth, PSF, 0)) + 3 * torch.randn(64, 64)
    told, measured = (restore(observed, PSF, noise="poisson", read_noise=level) for level in (3, None))
    assert psnr(measured, truth) > psnr(told, truth) - 0.1 > psnr(observed, truth) + 3
    assert abs(measured.mean() / observed.mean() - 1) < 0.01


@pytest.mark.usefixtures("in_empty_folder")
def test_stars_that_outgrow_a_declared_depth_are_cut_only_on_request(capsys):
    def peak(*options, **depth):
        tifffile.imwrite("in.tif", frame(45_000).astype(np.uint16), **depth)
        assert main(["restore", "in.tif", "-o", "out.tif", "--kernel", "gaussian:1.5", "--overwrite", *options]) == 0
        return tifffile.imread("out.tif").max(), "were clipped" in capsys.readouterr().err

    whole, _ = peak("--float", bitspersample=12)
    assert whole > 8000 and whole.dtype == np.float32
    assert peak() == (whole.round(), False) and peak(bitspersample=12) == (whole, False)
    assert peak("--no-float", bitspersample=12) == (4095, True)


def test_linear_light_undoes_a_blur_of_light():
    truth = colour_photograph(96)
    light = torch.where(truth < 0.04045, truth / 12.92, ((truth + 0.055) / 1.055) ** 2.4)
    shake = kernels.motion(11, 30)
    stored = 1.055 * (torch.poisson(8000 * observe(light, shake, 0)) / 8000).clamp_min(0.0031) ** (1 / 2.4) - 0.055
    assert psnr(restore(255 * stored, shake, linear_light=True) / 255, truth) > psnr(restore(stored, shake), truth) + 1


def test_channel_axis_serves_arrays_as_scikit_image_has_them():
    image, mask = observe(colour_photograph(24)), torch.rand(3, 24, 24) < 0.9
    kernel = torch.stack([STREAK, STREAK.flip(0), STREAK.flip(1)])
    last = [each.movedim(0, -1).numpy() for each in (image, kernel, mask)]
    wanted = restore(image, kernel, mask=mask, iterations=4).movedim(0, -1)
    torch.testing.assert_close(restore(last[0], last[1], mask=last[2], iterations=4, channel_axis=-1), wanted)
    torch.testing.assert_close(
        restore(np.ma.array(last[0], mask=~last[2]), last[1], iterations=4, channel_axis=2), wanted
    )
    with pytest.raises(ValueError, match="channel_axis=-1"):
        restore(last[0])
