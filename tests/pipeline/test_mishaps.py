"""Data that do not quite fit the model."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from experiments.support.blurs import shake
from torch_dtvp import DTVpRestorer, kernels, restore

from ..helpers import observe, photograph, psnr
from ..mishaps import BLURS, MISHAPS, SIGMA, border, caption, roughness, scene, shoot

both_methods = pytest.mark.parametrize("method", ["ml", "learned"])
both_blurs = pytest.mark.parametrize("blur", BLURS)
quietly = pytest.mark.filterwarnings("error::UserWarning")


def rng():
    return np.random.default_rng(1)


@quietly
@both_methods
@both_blurs
@pytest.mark.parametrize("name", MISHAPS)
def test_each_mishap_still_gains(name, blur, method):
    shot = MISHAPS[name](shoot(scene(colour=name in ("noisy_channel", "shared_noise", "jpeg")), blur), rng())
    assert shot.gain(shot.restored(method=method)) > 1


@given(
    st.sets(st.sampled_from(list(MISHAPS)), min_size=2, max_size=4),
    st.sampled_from(list(BLURS)),
    st.sampled_from(["ml", "learned"]),
    st.booleans(),
    st.integers(0, 99),
)
@example({"jpeg", "hot_and_dead_pixels", "border"}, "gaussian", "ml", False, 0)
def test_mixed_mishaps_never_make_it_worse(names, blur, method, colour, seed):
    shot, generator = shoot(scene(colour), blur, seed=seed), np.random.default_rng([seed, 1])
    for name in sorted(names, key=list(MISHAPS).index):
        shot = MISHAPS[name](shot, generator)
    assert shot.gain(shot.restored(method=method)) > 0


@pytest.mark.parametrize("method", ["ml", "learned", "tv"])
def test_grey_stored_as_colour_gains_as_much_as_grey(method):
    shot = shoot(scene())
    tripled = shot._replace(observed=shot.observed.repeat(3, 0)).restored(method=method)
    assert np.ptp(tripled, axis=0).max() < 1e-3
    assert shot.gain(tripled[:1]) > shot.gain(shot.restored(method=method)) - 0.3


@both_methods
@pytest.mark.parametrize("gains", [(1, 0.01), (1, 0.01, 1), (1, 0.5, 0)])
def test_a_dim_channel_is_restored_and_an_empty_one_stays_empty(method, gains):
    shot, gains = (
        shoot(np.concatenate([np.rot90(scene(), turn, (1, 2)) for turn in range(len(gains))])),
        np.array(gains),
    )
    restored = shot._replace(observed=gains[:, None, None] * shot.observed).restored(method=method)
    for channel, gain in enumerate(gains):
        alone = shot._replace(truth=shot.truth[[channel]], observed=shot.observed[[channel]])
        assert alone.gain(restored[[channel]] / gain) > 2 if gain else np.abs(restored[channel]).max() < 1e-4


@both_methods
def test_correlated_noise_is_removed_without_a_kernel_and_texture_is_not(method):
    truth = torch.from_numpy(data.camera()[40:200, 180:340]) / 255
    noisy = truth + torch.from_numpy(ndimage.gaussian_filter(0.1 * rng().standard_normal(truth.shape), 0.8)).float()
    assert psnr(restore(noisy, method=method), truth) > psnr(noisy, truth) + 1
    gravel = torch.from_numpy(data.gravel()[:160, :160]) / 255
    assert psnr(restore(gravel, method=method), gravel) > 38


@pytest.mark.parametrize("method", ["ml", "learned", "tv"])
def test_the_layer_has_no_cliff_as_sigma_falls(method):
    shot, layer = shoot(scene()), DTVpRestorer(method=method).requires_grad_(False)
    gains = [
        shot.gain(layer(shot.observed.astype("f4"), shot.kernel, factor * SIGMA).numpy()) for factor in (1, 0.7, 0.3, 0)
    ]
    assert min(gains) > max(1, gains[0] - 2.5)


def test_a_raised_level_is_differentiable():
    image, kernel = observe(photograph(40).double(), BLURS["gaussian"]), torch.from_numpy(BLURS["gaussian"]).double()
    layer, low = DTVpRestorer(2, rounds=1).double(), torch.tensor(0.004).double()
    assert (layer(image, kernel, low) - layer(image, kernel, 0.02)).std() < 0.01
    leaves = [leaf.clone().requires_grad_() for leaf in (image, low)]
    assert torch.autograd.gradcheck(lambda y, s: layer(y, kernel, s), leaves, eps=1e-7, atol=1e-5, fast_mode=True)
    assert torch.autograd.gradcheck(lambda y: layer(y, kernel), leaves[:1], eps=1e-7, atol=1e-5, fast_mode=True)


@quietly
@both_blurs
def test_noise_free_data_are_deconvolved_in_full(blur):
    shot = shoot(scene(), blur, sigma=0)
    assert shot.gain(shot.restored(0)) > shot.gain(shot.restored(SIGMA / 4)) + 1.5


@pytest.mark.parametrize("method", ["ml", "learned", "tv", "tvp"])
@pytest.mark.parametrize("kernel", [None, BLURS["gaussian"]], ids=["noise", "blur"])
@pytest.mark.filterwarnings("ignore")
def test_strength_goes_from_sharper_to_smoother(method, kernel):
    image = observe(photograph(40), kernel)
    sigma = 0.02 if method == "tvp" else None  # beyond six times the noise, p < 1 leaves steps, which are rough
    rough = [roughness(restore(image, kernel, sigma, method=method, strength=each)) for each in (0.5, 1, 2, 6)]
    assert rough == sorted(set(rough), reverse=True) and rough[0] < 3 * rough[1]


@both_blurs
@pytest.mark.parametrize("paint", [border, caption])
def test_painted_areas_come_back_unchanged(paint, blur):
    shot = paint(shoot(scene(), blur), rng())
    painted, observed = np.isin(shot.observed[0], (0, 1)), shot.observed.astype("f4")
    assert painted.sum() > 30 and np.array_equal(shot.restored()[:, painted], observed[:, painted])


@pytest.mark.parametrize("kernel", [kernels.disk(3), shake(np.random.default_rng(3), 17)], ids=["disk", "shake"])
def test_a_white_caption_in_the_dark_is_no_lamp(kernel, monkeypatch):
    monkeypatch.setitem(BLURS, "own", kernel.numpy())
    shot = caption(shoot(0.3 * scene(), "own"), rng())
    restored, letters = shot.restored(method="ml"), shot.observed == 1
    assert shot.gain(restored) > 2 and (restored[letters] == 1).all()


def test_defects_are_found_for_each_item_and_in_tiles():
    clean = shoot(scene())
    barred = border(clean, rng())
    batch = restore(np.stack([clean.observed, barred.observed]).astype("f4"), clean.kernel).numpy()
    np.testing.assert_allclose(batch, [clean.restored(), barred.restored()], atol=1e-4)
    assert barred.gain(barred.restored(tile=60)) == pytest.approx(barred.gain(batch[1]), abs=0.1)


@both_methods
@both_blurs
def test_clipped_lights_shrink_and_do_not_ring(method, blur):
    night = 0.5 * scene()
    night[:, 30:33, 40:43] = night[:, 90:92, 85:88] = 15
    shot = shoot(night, blur)
    shot = shot._replace(truth=shot.truth.clip(0, 1), observed=shot.observed.clip(0, 1))
    restored = shot.restored(method=method)
    assert shot.gain(restored) > 1.5 and (restored - shot.truth)[shot.truth < 1].min() > -0.3


@both_blurs
def test_stars_and_fine_lines_are_no_defects(blur):
    sky = np.full((1, 128, 128), 0.1)
    sky[0, *rng().integers(12, 116, (2, 25))] += np.geomspace(0.3, 100, 25)
    sky[0, 60], sky[0, :, 33] = 1, 0
    shot = shoot(sky, blur)
    restored = shot.restored()
    assert shot.gain(restored) > shot.gain(shot.restored(find_defects=False))
    assert restored.sum() == pytest.approx(shot.truth.sum(), rel=0.02)


@both_methods
def test_a_masked_array_hides_its_values(method):
    shot = shoot(scene())
    hidden = np.zeros(shot.truth.shape, bool)
    hidden[:, 20:50, 30:70] = True
    restored = restore(np.ma.masked_equal(np.where(hidden, -999, shot.observed), -999), shot.kernel, method=method)
    assert shot._replace(scored=~hidden[0]).gain(restored.numpy()) > shot.gain(shot.restored(method=method)) - 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0.7 * SIGMA}, "sigma=0.007 looks too low"),
        ({"sigma": 0}, "looks too low"),
        ({"sigma": 20 * SIGMA}, "looks too high"),
        ({"beta_t": 1e-3, "beta_r": 1e-3}, "Leave out beta_t=0.001, beta_r=0.001."),
        ({"beta_r": 1e-3}, "Leave out beta_r=0.001."),
        ({"mu": 1e8}, "mu=1e.08 smooths too little"),
        ({"mu": 1.0}, "mu=1 smooths"),
        ({"boundary": "periodic"}, "does not wrap"),
        ({"beta_t": 1e-3, "beta_r": 1e-3, "tile": 60}, "beta_t=0.001, beta_r"),
    ],
    ids=str,
)
def test_a_bad_setting_is_named(options, message):
    with pytest.warns(UserWarning, match=message):
        shoot(scene()).restored(**options)


@both_methods
@pytest.mark.parametrize("kernel", [kernels.gaussian(2), kernels.motion(11, 35)], ids=["gaussian", "streak"])
def test_a_kernel_that_a_sharp_picture_never_had_is_named(method, kernel):
    with pytest.warns(UserWarning, match="kernel"):
        restore(observe(photograph(128), None, 0.003), kernel, method=method)


def test_a_sigma_too_low_for_denoising_is_obeyed_and_named():
    image = observe(photograph(64), None, 0.1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert (restore(image, None, 0.01) - image).std() < 0.015
    assert "looks too low" in str(caught[0].message)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("shape", "size"), [(kernels.disk, 3), (kernels.motion, 9)])
def test_a_kernel_that_is_a_third_too_wide_draws_a_warning(shape, size):
    image = observe(photograph(112), shape(size), 0.005)
    restore(image, shape(size), method="ml")
    with pytest.warns(UserWarning, match="too large|smaller kernel"):
        restore(image, shape(size * 4 / 3), method="ml")


@pytest.mark.parametrize(("gain", "sigma"), [(1.0, 0.02), (1.15, 0.005)], ids=["by noise", "overexposed"])
def test_clipped_pixels_in_a_scene_within_white_are_no_defect(gain, sigma):
    truth, kernel = (gain * torch.from_numpy(data.page()[:96, 230:380]) / 245).clamp(0, 1), shake(rng(), 15)
    observed = (255 * observe(truth, kernel, sigma).clamp(0, 1)).round() / 255
    found, plain = (restore(observed, kernel, method="ml", find_defects=each) for each in (True, False))
    assert (observed == 1).sum() > 100 and psnr(found, truth) > psnr(plain, truth) - 0.03
