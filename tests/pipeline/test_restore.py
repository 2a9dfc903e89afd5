import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, kernels, metrics, restore
from torch_dtvp._cli.main import METHODS
from torch_dtvp._problem.presets import PRESETS

from ..helpers import STREAK, colour_photograph, observe, photograph, psnr

pytestmark = pytest.mark.filterwarnings("ignore:method='learned' is outside", "ignore:ADMM did not converge")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_improves_a_photograph(method):
    truth = photograph(48)
    observed = observe(truth)
    result = DTVpRestorer(method=method)(observed, STREAK, 0.02)
    assert psnr(result, truth) > psnr(observed, truth) + 1
    assert set(METHODS) == set(PRESETS)


def test_learned_beats_ml_beats_tv_on_photographs_outside_the_training_set():
    pictures = data.coins(), data.chelsea()[..., 1], data.stereo_motorcycle()[0][..., 1]
    truth = torch.stack([torch.from_numpy(picture[150:246, 200:296].copy()) for picture in pictures])[:, None] / 255
    tv, ml, learned = (psnr(restore(observe(truth), STREAK, method=m), truth) for m in ("tv", "ml", "learned"))
    assert tv + 0.3 < ml < learned - 0.3


def test_an_even_kernel_causes_no_shift_and_the_border_does_not_ring():
    truth, kernel = photograph(), torch.rand(4, 6) ** 4
    restored = restore(observe(truth, kernel / kernel.sum(), 0.005), kernel, 0.005)
    shifts = {
        (y, x): psnr(restored.roll((y, x), (0, 1))[2:-2, 2:-2], truth[2:-2, 2:-2])
        for y in (-1, 0, 1)
        for x in (-1, 0, 1)
    }
    assert max(shifts, key=shifts.get) == (0, 0)
    assert psnr(restored, truth) > shifts[0, 0] - 1.5


def test_flat_areas_have_no_specks():
    truth = torch.zeros(96, 96)
    truth[:, 70:] = 1
    assert restore(observe(truth, None, 0.1), None, 0.1)[:, :60].abs().max() < 0.15


@pytest.mark.parametrize("method", ["ml", "learned", "tv"])
@settings(max_examples=3)
@given(scale=st.floats(-6, 4.8).map(lambda power: 10**power), offset=st.floats(-10, 10), estimate=st.booleans())
@example(scale=1e-6, offset=0, estimate=True)
@example(scale=65535, offset=3, estimate=False)
def test_result_follows_unit_and_offset(method, scale, offset, estimate):
    image, restorer = observe(photograph(24)), DTVpRestorer(10, method=method)
    moved = restorer(scale * (image + offset), STREAK, None if estimate else 0.02 * scale)
    assert_close(moved / scale - offset, restorer(image, STREAK, None if estimate else 0.02), atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", ["ml", "learned"])
@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_a_batch_equals_its_items_and_changes_nothing(method, boundary):
    batch, blurs, sigmas = torch.rand(2, 3, 19, 22), torch.rand(2, 1, 3, 4), torch.tensor([0.02, 0.1])
    copies = [tensor.clone() for tensor in (batch, blurs, sigmas)]
    options = {"method": method, "boundary": boundary}
    singles = [restore(*item, **options) for item in zip(batch, blurs, sigmas, strict=True)]
    state = torch.get_rng_state()
    assert_close(restore(batch, blurs, sigmas, **options), torch.stack(singles), atol=2e-3, rtol=0)
    assert_close([batch, blurs, sigmas, state], [*copies, torch.get_rng_state()], atol=0, rtol=0)


def test_each_channel_can_have_its_own_kernel():
    truth, blurs = colour_photograph(40), torch.stack([kernels.motion(7, angle) for angle in (0, 60, 120)])
    observed = torch.stack([observe(*pair, 0.01) for pair in zip(truth, blurs, strict=True)])
    assert psnr(restore(observed, blurs, 0.01), truth) > psnr(restore(observed, blurs.roll(1, 0), 0.01), truth) + 3


DEGENERATE = {
    "zero": torch.zeros(12, 12),
    "constant": torch.full((3, 12, 12), 65535.0),
    "saturated": (3 * photograph(12)).clamp(0.3, 1),
    "one pixel": torch.nn.functional.pad(torch.ones(1, 1), (5, 6, 5, 6)),
    "1 x 1": torch.ones(1, 1),
    "1 x 7": torch.arange(7.0)[None],
    "2 x 2": torch.eye(2),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize(
    "options",
    [
        {"method": "ml"},
        {"method": "learned"},
        {"method": "tv"},
        {"method": "paper"},
        {"noise": "poisson"},
        {"noise": "impulse"},
    ],
    ids=str,
)
def test_degenerate_images_stay_finite(name, options):
    image = DEGENERATE[name]
    kernel = STREAK if image.shape[-2] > 5 else None
    for boundary, sigma in (("unknown", None), ("periodic", None if "noise" in options else 0.0)):
        result = DTVpRestorer(10, boundary=boundary, **options)(image, kernel, sigma)
        assert result.isfinite().all()
        if image.min() == image.max():
            assert_close(result, image, atol=1e-3, rtol=1e-5)


def test_noise_free_blur_is_undone():
    truth = photograph(48)
    assert psnr(restore(observe(truth, sigma=0, mode="wrap"), STREAK, 0, boundary="periodic"), truth) > 50


@pytest.mark.parametrize("shape", [(9, 11), (1, 9, 11), (2, 9, 11), (2, 3, 9, 11)])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float64])
def test_shape_dtype_and_unit_are_kept(shape, dtype):
    result = restore((100 + 20 * torch.rand(shape)).to(dtype), iterations=2)
    assert (result.shape, result.dtype) == (shape, dtype if dtype.is_floating_point else torch.float32)
    assert 105 < result.double().mean() < 115


def test_arrays_are_accepted_and_kernels_normalised():
    image = observe(photograph(16))
    assert_close(restore(image.numpy()[::-1], 7 * STREAK.numpy()), restore(image.flip(0), STREAK), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": torch.full((8, 8), torch.nan)}, "image holds nan"),
        ({"image": torch.full((8, 8), torch.inf)}, "image holds inf"),
        ({"image": torch.ones(0, 8)}, "empty"),
        ({"image": torch.ones(8)}, r"image has shape \(8,\)"),
        ({"image": torch.ones(8, 8, 3)}, "channels-last"),
        ({"image": torch.ones(2, 8, 8, 3)}, "channels-last"),
        ({"sigma": -1}, "sigma=-1"),
        ({"sigma": torch.tensor(-1.0)}, "sigma holds -1"),
        ({"sigma": [1, 2]}, "sigma has shape"),
        ({"kernel": [[1, -1]]}, "sums to zero"),
        ({"kernel": [[1, np.nan]]}, "kernel holds nan"),
        ({"kernel": torch.ones(9, 3)}, "larger than"),
        ({"image": torch.ones(3, 3, 8, 8), "kernel": torch.ones(3, 2, 2)}, "each item or for each channel"),
        ({"method": "bm3d"}, "method='bm3d'"),
        ({"boundary": "zero"}, "boundary='zero'"),
        ({"tile": 3}, "tile=3"),
        ({"mu": 1, "tau": 1}, "pass one of them"),
        ({"mask": torch.ones(8, 7, dtype=torch.bool)}, r"mask has shape \(8, 7\)"),
        ({"mask": torch.zeros(8, 8, dtype=torch.bool)}, "mask is empty"),
        ({"mask": torch.full((8, 8), 0.5)}, "mask holds 0.5"),
        ({"image": -torch.ones(8, 8), "noise": "poisson"}, "cannot be negative"),
        ({"noise": "poisson", "sigma": 1}, "leave sigma out"),
        ({"gain": 2}, "noise='poisson'"),
        ({"strength": 0}, "strength=0"),
        ({"strength": 2, "mu": 1}, "pass one of them"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        restore(**{"image": torch.ones(8, 8)} | arguments)


@pytest.mark.parametrize(("kernel", "sigma", "gain"), [(None, 25 / 255, 1.0), (kernels.motion(9, 30), 0.02, 0.5)])
def test_colour_beats_channel_by_channel(kernel, sigma, gain):
    truth = colour_photograph(96)
    observed = observe(truth, kernel, sigma)
    assert (
        psnr(restore(observed, kernel, sigma), truth)
        > psnr(restore(observed[:, None], kernel, sigma)[:, 0], truth) + gain
    )


@pytest.mark.parametrize("flaw", ["none", "saturated", "border", "rounded"])
def test_noise_level_is_not_fooled(flaw):
    image = observe(photograph(160), sigma=5 / 255)
    flawed = {
        "none": image,
        "saturated": image.clamp_max(0.6),
        "border": torch.nn.functional.pad(image, (37, 37, 50, 50)),
        "rounded": (255 * image).round() / 255,
    }
    assert DTVpRestorer(1).solve(flawed[flaw], max_iterations=1).sigma.item() == pytest.approx(5 / 255, rel=0.05)


def test_noise_that_grows_with_brightness_is_not_amplified():
    truth, kernel = photograph(128), kernels.gaussian(2, 9)
    observed = torch.poisson(300 * observe(truth, kernel, 0)) / 300
    assert psnr(restore(observed, kernel), truth) > psnr(observed, truth) + 2


@pytest.mark.filterwarnings("error")
def test_learned_warns_only_outside_its_range():
    long = kernels.motion(67)
    with pytest.warns(UserWarning, match="67 pixels across"):
        DTVpRestorer(method="learned")(observe(photograph(72), long), long, 0.02)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "learned"),
        ({"noise": "poisson", "gain": 0.001}, "learned"),
        ({"noise": "impulse"}, "learned"),
        ({"mask": np.eye(72) == 0}, "learned"),
        ({"kernel": kernels.motion(67)}, "ml"),
        ({"sigma": 0.0}, "ml"),
        ({"kernel": None, "mask": np.eye(72) == 0}, "ml"),
        *(({name: value}, "ml") for name, value in {"window": 5, "tau": 1.0, "mu": 1e3, "iterations": 4}.items()),
        ({"maps": Maps.from_ellipse(1.0, 1.0, 0.0)}, "ml"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_auto_is_learned_wherever_that_serves(options, method):
    image, options = observe(photograph(72)), {"kernel": STREAK} | options
    assert torch.equal(restore(image, **options), restore(image, method=method, **options))


def test_scores_match_scikit_image():
    truth = photograph().double()
    observed = observe(truth)
    arrays = truth.numpy(), observed.numpy()
    expected = structural_similarity(*arrays, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert metrics.ssim(observed, truth) == pytest.approx(expected, abs=1e-6)
    assert metrics.psnr(observed, truth) == pytest.approx(peak_signal_noise_ratio(*arrays, data_range=1))
    assert metrics.isnr(truth + (observed - truth) / 10, truth, observed) == pytest.approx(20)


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("unknown", "reflect")])
def test_degrade_is_seeded_and_meets_its_bsnr(boundary, mode):
    truth = photograph(128)
    observed, sigma = metrics.degrade(truth, STREAK, 15, seed=3, boundary=boundary)
    assert torch.equal(observed, metrics.degrade(truth, STREAK, 15, seed=3, boundary=boundary).image)
    assert np.std(observed.numpy() - ndimage.convolve(truth, STREAK, mode=mode)) == pytest.approx(
        sigma.item(), rel=0.02
    )
    assert metrics.bsnr(observed, truth, STREAK, boundary=boundary) == pytest.approx(15, abs=0.2)
