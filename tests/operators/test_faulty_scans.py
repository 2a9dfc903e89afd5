"""``restore`` models the noise that an operator's measurements really have, and leaves sound ones alone."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from torch.testing import assert_close

from experiments.support import scans
from torch_dtvp import DTVpRestorer, restore
from torch_dtvp._noise.counts import gain_of_counts
from torch_dtvp._noise.fitted import Evidence, FittedNoise, fit_noise
from torch_dtvp._noise.stripes import fit_stripes
from torch_dtvp.operators import Linear

from ..helpers import photograph, psnr
from ..scans import (
    BODY,
    CT,
    LINES,
    MRI,
    RADIUS,
    RAYS,
    SIDE,
    VIEWS,
    as_batch,
    complex_noise,
    kspace,
    paths,
    projector,
    sinogram,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRUTH, RNG = as_batch(BODY), np.random.default_rng(0)


def restored(y, operator=CT, **options):
    return restore(y, operator=operator, **{"method": "ml", "iterations": 10, "bounds": (0, None)} | options)


def score(y, operator=CT, **options):
    return psnr(restored(y, operator, **options), TRUTH)


def unmodelled(y, operator=CT):
    with warnings.catch_warnings(action="ignore"):
        return score(y, operator, noise="gaussian")


@pytest.fixture(scope="module")
def sound():
    return {CT: score(sinogram()), MRI: score(kspace(), MRI)}


SPARKS = torch.tensor(RNG.random((SIDE, SIDE)) < 0.004) & LINES
NOISY_COIL = (torch.arange(8) == 3)[:, None, None] & LINES
FAULTS = {  # the words of the note; the data; and the dB that they may cost
    "rings": ("constant along axis -2", sinogram(gain=RNG.normal(1, 0.04, SIDE)), 6),
    "weak detector": ("constant along axis -2", sinogram(gain=1 - 0.25 * (np.arange(SIDE) == 30)), 1.5),
    "flicker": ("constant along axis -1", sinogram(gain=RNG.normal(1, 0.05, (VIEWS, 1))), 1),
    "stray photons": ("outliers", sinogram(gain=1 + 3 * (RNG.random((VIEWS, SIDE)) < 0.005)), 1),
    "off centre": ("a shift of 0.9", sinogram().roll(1, -1), 1),
    "dead detectors": ("128 zeros", sinogram() * (abs(torch.arange(SIDE) - 14.5) > 1), 1.5),
    "noisy coil": ("along axis -3", kspace() + NOISY_COIL * 0.3 * complex_noise(8, SIDE, SIDE, seed=1), 1.5),
    "common noise": ("correlated noise", kspace() + LINES * 0.1 * complex_noise(SIDE, SIDE, seed=2), 2),
    "sparks": ("outliers", kspace() + SPARKS * 5 * complex_noise(8, SIDE, SIDE, seed=3), 1),
    "partial echo": ("never measured", kspace() * (torch.fft.fftfreq(SIDE) > -0.15), 3),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_allowed_for_and_named(fault, sound, caplog):
    note, y, loss = FAULTS[fault]
    operator = MRI if y.is_complex() else CT
    found = score(y, operator)
    assert note in caplog.text
    assert found > max(sound[operator] - loss, unmodelled(y, operator) + 1)


def test_an_offset_that_no_object_in_the_field_of_view_explains_is_removed(caplog):
    inside = torch.tensor(RADIUS < 22.5)
    disc = Linear(lambda x: CT(x * inside), (1, SIDE, SIDE), lambda y: CT.adjoint(y) * inside)
    assert score(sinogram(gain=0.7), disc) > score(sinogram(), disc) - 1.5 and "an offset of" in caplog.text


def test_at_a_low_dose_the_densest_rays_weigh_least(caplog):
    y = sinogram(photons=1500, depth=5)
    assert score(y) > unmodelled(y) + 2 and "with the value" in caplog.text


RINGED = {
    "tree": (RADIUS < 21) * (1 + 0.2 * np.sin(RADIUS**1.15)),
    "thin rings": BODY + 0.2 * ((abs(RADIUS - 9) < 0.5) | (abs(RADIUS - 15) < 0.5)),
}


@pytest.mark.parametrize("name", RINGED)
def test_an_object_with_rings_keeps_them(name, caplog):
    y = as_batch(paths(RINGED[name]) + RNG.normal(0, 0.1, (VIEWS, SIDE)))
    assert torch.equal(restored(y), restored(y, noise="gaussian")) and not caplog.text


@pytest.mark.parametrize("share", [3e-4, 3e-3])
def test_a_sound_scan_with_next_to_no_noise_has_no_fault(share, caplog):
    scanner = scans.projector(64, 30, 60)
    y = scanner(F.interpolate(as_batch(data.shepp_logan_phantom()), 64, mode="area"))
    sigma = share * float(y.std())
    restore(y + sigma * torch.randn_like(y), operator=scanner, sigma=sigma)
    assert not caplog.text


def test_lines_and_black_bars_under_a_zoom_are_the_scene(caplog):
    zoom = Linear(lambda x: F.avg_pool2d(x, 2), (1, 64, 64))
    y = zoom(0.4 * photograph()[None, None] + 0.5 * (torch.rand(64) < 0.4)) + 0.01 * torch.randn(32, 32)
    y[..., :10, :] = 0
    result = restore(y, operator=zoom, method="ml", iterations=10)
    assert psnr(zoom(result), y) > 33 and not caplog.text


def test_fine_texture_under_a_zoom_is_no_noise():
    truth = as_batch(data.gravel()[:96, :96] / 255)
    y = F.avg_pool2d(truth, 2) + 0.002 * torch.randn(48, 48)
    result = restore(y, operator=Linear(lambda x: F.avg_pool2d(x, 2), (1, 96, 96)))
    assert psnr(result, truth) > psnr(F.interpolate(y, scale_factor=2, mode="bicubic"), truth)


@pytest.mark.parametrize("gain", [1, 0.37])
def test_counts_are_recognised_and_are_not_negative(gain, caplog):
    y = gain * as_batch(np.random.default_rng(0).poisson(paths()))
    result = restore(y, operator=CT)
    assert f"counts, with a gain of {gain}" in caplog.text and result.min() >= 0
    assert_close(result, restore(y, operator=CT, noise="poisson", gain=gain, method="ml"), atol=0.02, rtol=0)
    assert psnr(result / gain, TRUTH) > psnr(restore(y, operator=CT, noise="gaussian") / gain, TRUTH) + 1


@given(st.floats(0.5, 2000), st.floats(0.01, 100), st.integers(0, 99))
def test_whole_numbers_are_counts_only_if_their_variance_says_so(level, gain, seed):
    rng, means = np.random.default_rng(seed), level * np.linspace(0.2, 1, 64) * np.ones((64, 1))
    counts, rounded = torch.tensor(rng.poisson(means)), torch.tensor(rng.normal(means + 60, 2)).round()
    shown = torch.ones(64, 64, dtype=torch.bool)
    assert gain_of_counts(gain * counts.double(), shown) == pytest.approx(gain)
    assert gain_of_counts(gain * rounded, shown) is None


def test_impulse_noise_under_an_operator(sound):
    y = FAULTS["stray photons"][1]
    assert score(y, noise="impulse") > max(sound[CT] - 3, unmodelled(y) + 3)


def test_a_map_of_sigma_and_a_named_law_are_honoured(caplog):
    y = FAULTS["noisy coil"][1]
    sigma = torch.where(NOISY_COIL, 0.3, 0.02).expand(y.shape)
    assert torch.equal(restored(y, MRI, sigma=sigma), restored(y, MRI, sigma=sigma, noise="gaussian"))
    with pytest.warns(UserWarning, match="misses the measurements"):
        assert torch.equal(restored(y, MRI, find_defects=False), restored(y, MRI, noise="gaussian"))
    assert not caplog.text


def test_each_item_of_a_batch_has_its_own_faults(sound, caplog):
    items = sinogram(), 1e3 * FAULTS["weak detector"][1]
    first, second = restored(torch.cat(items))
    assert "item 1: allowed for" in caplog.text and "item 0" not in caplog.text
    assert psnr(first, TRUTH) > sound[CT] - 0.5 and psnr(second / 1e3, TRUTH) > score(items[1] / 1e3) - 0.2


def test_a_back_projector_that_interpolates_otherwise_is_accepted(sound):
    assert score(sinogram(), projector(back_width=1.25)) > sound[CT] - 1
    with pytest.raises(ValueError, match="adjoint does not match"):
        restored(sinogram(), projector(back_width=6))


def test_weights_on_the_data_alone_draw_a_warning():
    with pytest.warns(UserWarning) as caught:
        restored(sinogram() * (1 + 0.5 * torch.linspace(0, 9, VIEWS).sin())[:, None])
    assert any("operator does not fit" in str(each.message) for each in caught)


def test_a_truncated_view_is_restored_where_it_is_seen():
    rows = RAYS[np.arange(VIEWS * SIDE).reshape(VIEWS, SIDE)[:, 8:40].ravel()]
    narrow = Linear(lambda x: (x.flatten(1) @ torch.tensor(rows.T.toarray())).view(-1, 1, VIEWS, 32), (1, SIDE, SIDE))
    inner = torch.tensor(RADIUS < 14)
    assert psnr(restored(sinogram()[..., 8:40], narrow)[..., inner], TRUTH[..., inner]) > 24


def test_a_sigma_under_a_hundredth_of_the_data_is_believed():
    y = kspace(sigma=0.0005)
    assert score(y, MRI, sigma=0.0005) > psnr(DTVpRestorer(10)(y, sigma=0.0005, operator=MRI), TRUTH) + 1
    assert (MRI(restored(y, MRI, sigma=0.0005)) - y).abs()[..., ::2, :].square().mean().sqrt() < 2 * 0.0005


@pytest.mark.parametrize("sigma", [0.0, 1e-5])
@pytest.mark.filterwarnings("ignore")
def test_data_with_no_noise_come_back_better_than_with_a_little(sigma):
    blur = Linear(lambda x: F.avg_pool2d(x, 3, 1, 1), TRUTH.shape[1:])
    exact, rough = (restore(blur(TRUTH), operator=blur, sigma=each, method="ml") for each in (sigma, 0.003))
    assert psnr(exact, TRUTH) > psnr(rough, TRUTH) + 1


def test_the_whitening_has_its_adjoint():
    shown, predicted = torch.ones(4, 40, 40, dtype=torch.bool), torch.rand(4, 40, 40)
    residual = (torch.randn(4, 40, 40) + 4 * torch.randn(40, 40)) * (0.1 + predicted**2) + 3 * torch.randn(40)
    stripes = [fit_stripes(residual, predicted, shown.float(), axes) for axes in ((1,), (2,))]
    white = FittedNoise(1.0, shown.float(), 0 * residual)
    fit = fit_noise(Evidence(shown, predicted, residual, residual, residual, False), white, stripes, False)
    assert fit.mixing is not None and fit.stripes
    expected = torch.func.vjp(fit.whiten, predicted)[1](residual)[0]
    assert_close(fit.whiten_adjoint(residual), expected, atol=1e-4, rtol=1e-4)
