"""Stacks with the faults of ordinary acquisition."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from torch_dtvp import restore
from torch_dtvp._defects.stack import find_stack_defects
from torch_dtvp._noise.volume import Cells, fit_photon_transfer
from torch_dtvp._problem.volume.noise import level_under_blur

from ..stacks import PSF, gain, gaussian, specimen

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OFFSET, PADDING = 100, 99.5
TRUTH, COUNTS = (each + OFFSET for each in specimen((16, 32, 36), 600))


def score(stack, truth=TRUTH, **options):
    restored, recorded = restore(stack.astype("f4"), PSF, dims=3, **options).numpy(), ~np.isin(stack, (0, PADDING))
    assert np.array_equal(restored[~recorded], stack[~recorded])
    return gain(restored[recorded], truth[recorded], COUNTS[recorded])


@pytest.fixture(scope="module")
def clean():
    return score(COUNTS, noise="poisson", offset=OFFSET)


def changed(index, value):
    stack = COUNTS.copy()
    stack[index] = value
    return stack


Z, _, X = np.indices(COUNTS.shape)
FAULTS = {
    "1 blank plane": changed(7, 0),
    "padded voxels": COUNTS * (X >= Z // 2),
    "4,608 padded voxels": np.where(X >= 9, COUNTS, PADDING),
    "offsets that are constant along axes -3 and -2": COUNTS + np.random.default_rng(0).normal(0, 15, 36),
    "2 hot or dead pixels": changed(np.s_[:, [9, 20], [12, 30]], 2000),
    "3 cosmic-ray voxels": changed(np.s_[5, 11, 7:10], 3000),
    "clipped voxels": COUNTS.clip(max=np.quantile(COUNTS, 0.98).round()),
    "flicker": OFFSET + (COUNTS - OFFSET) * np.random.default_rng(0).normal(1, 0.04, (16, 1, 1)),
}


@pytest.mark.parametrize("note", FAULTS)
def test_a_fault_is_set_aside_and_named(note, clean, caplog):
    assert score(FAULTS[note]) > clean - 1.5
    assert note in caplog.text


def test_the_shadows_of_a_light_sheet_are_taken_out(caplog):
    shadowed = OFFSET + (COUNTS - OFFSET) * (1 - 0.4 * (np.random.default_rng(0).random((16, 32, 1)) < 0.1))
    assert score(shadowed) > 3 and "gains that are constant along axis -1" in caplog.text


@pytest.mark.parametrize("shown", [(Z != 3) & (Z != 11), X >= Z, X != 20])
def test_a_gap_is_no_stripe(shown):
    bright = torch.tensor(specimen((16, 32, 36), 5000)[1] * shown).float()
    assert find_stack_defects(bright[None], torch.tensor(PSF).float()[None], torch.tensor(shown)[None], None) is None


def test_with_no_options_the_photons_and_the_offset_are_found(clean, caplog):
    assert score(COUNTS) > clean - 0.1 and not caplog.text


def test_a_plane_that_the_shutter_missed_comes_back_as_it_was():
    stack = changed(np.s_[-2:], np.random.default_rng(0).normal(OFFSET, 2, (2, 32, 36)))
    restored = restore(stack, PSF, dims=3).numpy()
    assert np.array_equal(restored[-2:], stack[-2:]) and gain(restored[:-2], TRUTH[:-2], stack[:-2]) > 4


def test_a_blank_time_point_is_copied_and_each_channel_has_its_offset():
    small = COUNTS[:6, :16, :16]
    batch = np.array([[small, small + 300], [0 * small, 0 * small + 7 * 100]])
    restored = restore(batch, PSF, dims=3, offset=[100, 400]).numpy()
    assert np.array_equal(restored[1], batch[1])
    np.testing.assert_allclose(restored[0, 1] - 300, restored[0, 0], atol=0.5)
    with pytest.raises(ValueError, match="each of 2 channels"):
        restore(batch, PSF, dims=3, offset=[1, 2, 3])


@given(st.integers(0, 99), st.sampled_from([0.01, 5.0]), st.sampled_from([0.8, 1.3]))
def test_single_molecules_and_a_ground_of_no_photons_are_no_faults(seed, ground, width):
    rng, psf = np.random.default_rng(seed), gaussian((1.5, width, width))
    scene = 5000.0 * (rng.random((10, 32, 32)) < 0.002)
    counts = rng.poisson(ground + signal.fftconvolve(scene, psf, "same").clip(0))
    assert find_stack_defects(torch.tensor(counts[None]).float(), torch.tensor(psf[None]).float(), None, None) is None


@given(st.integers(0, 99), st.sampled_from([0.5, 4.0]), st.sampled_from([0, 100, 2000]))
def test_the_photon_transfer_meets_zero_at_the_offset(seed, camera_gain, offset):
    counts = np.random.default_rng(seed).poisson(ndimage.convolve(TRUTH - OFFSET, PSF))
    fit = fit_photon_transfer(Cells.of(torch.tensor(camera_gain * counts + offset)[None, None], None, None))
    assert -25 < (fit.black_level(0).item() - offset) / camera_gain < 15


@pytest.mark.parametrize("shift", [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0.5, 0.3)])
def test_interpolation_does_not_hide_the_noise(shift):
    noise = ndimage.shift(np.random.default_rng(0).standard_normal((20, 40, 40)), shift, order=1, mode="nearest")
    y, psf = torch.tensor(noise)[None, None], torch.tensor(PSF)[None, None]
    assert 0.7 < level_under_blur(y, None, Cells.of(y, None, None), psf) < 1.05


def test_a_registered_stack_and_a_thin_one_gain():
    truth, stack = (ndimage.shift(each, (0, 0.5, 0.5), order=1, mode="nearest") for each in (TRUTH, COUNTS))
    assert gain(restore(stack, PSF, dims=3), truth, stack) > 4
    assert gain(restore(COUNTS[5:12], PSF, dims=3), TRUTH[5:12], COUNTS[5:12]) > 4


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"image": changed(np.s_[:, ::2], np.roll(COUNTS[:, ::2], 1, 2))[:8]}, "every other line"),
        ({"kernel": PSF.T}, "transposed"),
        ({"kernel": gaussian((3.2, 2.2, 2.2), (15, 11, 11))}, "wrong scale"),
        ({"kernel": gaussian((1.6, 2.0, 2.0), (9, 13, 13))}, "wrong scale"),
        ({"kernel": PSF.clip(max=PSF.max() / 4)}, "saturated bead"),
        ({"sigma": 2.0}, "looks too low"),
    ],
)
def test_what_cannot_be_mended_is_named(change, word):
    with pytest.warns(UserWarning, match=word):
        restore(**{"image": COUNTS[:8], "kernel": PSF} | change, dims=3)
