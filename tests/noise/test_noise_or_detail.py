"""With no flag, noise is removed and detail is not."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, kernels, restore
from torch_dtvp._noise.sensor import estimate_sensor_noise

from ..hard_scenes import COLUMNS, DRAWN, PATTERNED, ROWS, face, mosaic, page
from ..helpers import observe, photograph, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BLUR, GREY = kernels.gaussian(1.3).numpy(), face().mean(0, keepdims=True)


def rng():
    return np.random.default_rng(3)


def shot(truth, kernel=None, sigma=0.02):
    return observe(torch.from_numpy(truth), kernel, sigma).numpy()


def gain(truth, observed, kernel=None, scored=..., **options):
    restored = restore(observed.astype("f4"), kernel, **options).numpy()
    before, after = (((each - truth)[:, scored] ** 2).mean() for each in (observed, restored))
    return 10 * np.log10(before / after)


@pytest.mark.parametrize("method", ["learned", "ml"])
@pytest.mark.parametrize("make", DRAWN)
def test_a_picture_with_no_noise_comes_back_as_it_was(make, method):
    truth = make(rng()).astype("f4")
    assert np.abs(restore(truth, method=method).numpy() - truth).max() < 0.5 / 255


@pytest.mark.parametrize("make", [*DRAWN, *PATTERNED])
def test_a_noisy_one_is_not_harmed(make):
    truth = make(rng())
    assert gain(truth, shot(truth)) > -0.2


def test_soft_text_is_sharpened():
    truth = page(rng())
    assert gain(truth, shot(truth, BLUR, 0.01), BLUR) > 2


def test_correlated_noise_is_removed_from_an_enlarged_picture():
    small = GREY[:, ::3, ::3]
    truth, noisy = (ndimage.zoom(each, (1, 3, 3)) for each in (small, shot(small, sigma=0.06)))
    assert gain(truth, noisy) > 1


@pytest.mark.parametrize("kernel", [None, BLUR], ids=["noise", "blur"])
@pytest.mark.parametrize("level", [100, 1e5])
def test_what_lies_far_from_a_lamp_is_restored_as_if_it_were_not_there(kernel, level):
    distance = np.hypot(ROWS - 100, COLUMNS - 25)
    lit, far = np.where(distance < 6, level, GREY), distance > 22
    with_lamp, without = (gain(each, shot(each, kernel, 0.01), kernel, far) for each in (lit, GREY))
    assert with_lamp > without - 0.3
    assert restore(shot(lit, kernel, 0.01).astype("f4"), kernel).min() > -0.1  # no dark ring


def test_speckle_is_removed_between_bright_targets():
    truth = GREY**2
    truth[0, *rng().integers(128, size=(2, 9))] = 3000
    assert gain(truth, truth * rng().gamma(6, 1 / 6, truth.shape), scored=truth[0] < 2) > 4


def test_a_pattern_that_deblurring_would_spoil_is_named():
    with pytest.warns(UserWarning, match="regular pattern"):
        restore((shot(GREY, BLUR, 0.01) * mosaic(None) / GREY).astype("f4"), BLUR)


@pytest.mark.parametrize(("shape", "axis"), [((128, 1), -1), ((128,), -2)])
def test_the_rows_or_columns_of_a_camera_are_taken_out_before_deblurring(shape, axis, caplog):
    y = shot(GREY, BLUR, 0.01).astype("f4")
    banded = y + 0.01 * rng().standard_normal(shape, "f4")
    sound, mended = (psnr(restore(each, BLUR), torch.tensor(GREY)) for each in (y, banded))
    assert mended > sound - 1 and f"offsets that are constant along axis {axis}" in caplog.text
    with pytest.warns(UserWarning, match="banding"):
        restore(banded, BLUR, find_defects=False)


def test_real_lines_and_gaps_are_no_stripes(caplog):
    y = shot(0.3 * GREY + 0.5 * (rng().random(128) < 0.4), BLUR, 0.02).astype("f4")
    restore(y, BLUR, mask=abs(COLUMNS - 60) > 2)
    assert not caplog.text


@pytest.mark.parametrize("axis", [1, 2])
def test_noise_that_is_smooth_along_one_axis_is_removed(axis):
    along = ndimage.gaussian_filter1d(rng().standard_normal(GREY.shape), 1.0, axis)
    y, truth = torch.tensor(shot(GREY, None, 0.01) + 0.05 * along / along.std()).float(), torch.tensor(GREY)
    assert psnr(restore(y), truth) > psnr(y, truth) + 3.5
    assert psnr(restore(y, sigma=0.051), truth) > psnr(y, truth) + 3.5  # and draws no warning


def test_each_of_three_dyes_gains_however_faint():
    scenes = torch.stack([photograph(96), torch.tensor(data.gravel()[:96, :96] / 255), torch.tensor(GREY[0, :96, :96])])
    truth = scenes.float() * torch.tensor([1000, 30, 200]).view(3, 1, 1)
    y = truth + torch.tensor([20, 1, 4]).view(3, 1, 1) * torch.randn_like(truth)
    assert all(psnr(found, own) > psnr(given, own) for found, given, own in zip(restore(y), y, truth, strict=True))


def test_what_is_too_strong_for_noise_is_given_back(monkeypatch):
    """Even if the solver were to smooth it away."""
    truth = GREY + 0.1 * (-1.0) ** COLUMNS
    truth[:, 60:63, 20:100] = 2
    observed = torch.from_numpy(shot(truth)).float()
    smooth = torch.from_numpy(ndimage.gaussian_filter(observed, (0, 1, 1)))
    monkeypatch.setattr("torch_dtvp._layer.rounds.Solution.image", lambda _: smooth[None])
    assert (restore(observed) - torch.from_numpy(truth)).std() < 0.03 < 0.1 < (smooth - torch.from_numpy(truth)).std()


def test_holes_in_a_depth_map_stay_holes():
    depth, holes = shot(2 + GREY), ndimage.binary_dilation(rng().random(GREY.shape) < 0.002, iterations=2)
    holes |= rng().random(GREY.shape) < 0.01
    restored = restore(np.where(holes, 0, depth).astype("f4")).numpy()
    assert not restored[holes].any() and (restored - 2 - GREY)[~holes].std() < 0.016


def test_mild_sharpening_takes_no_detail_for_noise():
    image, kernel = photograph(128), kernels.gaussian(0.6)
    with pytest.warns(UserWarning, match="did not converge"):
        assert DTVpRestorer(1).solve(image, kernel, max_iterations=1).sigma < 3 / 255
    with warnings.catch_warnings(action="ignore"):
        assert restore(image, kernel).diff().std() > image.diff().std()


@pytest.mark.parametrize("kernel", [None, BLUR], ids=["noise", "blur"])
def test_an_item_does_not_depend_on_its_batch(kernel):
    batch = torch.from_numpy(np.stack([shot(GREY, kernel, sigma) for sigma in (0.001, 0.05)])).float()
    assert_close(restore(batch, kernel), torch.stack([restore(item, kernel) for item in batch]), atol=1e-4, rtol=0)


@given(st.floats(-8, 8), st.floats(-3, 3), st.booleans())
def test_the_estimate_follows_any_change_of_unit(power, offset, colour):
    image, unit = torch.from_numpy(shot(face()[:, :48, :56]))[None], 10**power
    plain, changed = (
        estimate_sensor_noise(each, None, colour).white_map() for each in (image, unit * (image + offset))
    )
    assert_close(changed / unit, plain, rtol=1e-4, atol=0)


def test_the_estimate_is_local_and_for_each_channel():
    levels = torch.tensor([0.01, 0.04]).view(1, 2, 1, 1) * torch.linspace(0.4, 1.6, 128)
    grainless = ndimage.gaussian_filter(face()[None, :2], (0, 0, 0.8, 0.8))  # the film's grain would add to the level
    image = torch.from_numpy(grainless).float() + levels * torch.randn(1, 2, 128, 128)
    error = (estimate_sensor_noise(image, None, False).white_map() / levels).log()
    assert error[..., 16:-16].abs().mean() < 0.15
    assert not any("noise" in name for name in DTVpRestorer(method="learned").state_dict())


@given(st.sampled_from([*DRAWN, *PATTERNED]), st.floats(0.01, 0.08), st.booleans(), st.booleans(), st.integers(0, 99))
def test_mixtures_are_never_harmed_in_silence(make, sigma, blurred, with_lamp, seed):
    truth, kernel = make(np.random.default_rng(seed)), BLUR if blurred else None
    truth = np.where(seed + 20 > COLUMNS, truth, face()[: len(truth)])
    distance = np.hypot(ROWS - 64, COLUMNS - 110)
    truth = np.where(with_lamp & (distance < 5), 1e3, truth)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = gain(truth, shot(truth, kernel, sigma), kernel, distance > 20)
    assert found > -0.3 or said
