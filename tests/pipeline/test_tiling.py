import io

import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data

from torch_dtvp import estimate_maps, kernels, restore
from torch_dtvp._common.tiles import spans, tiles
from torch_dtvp._defects import find
from torch_dtvp._noise import sensor
from torch_dtvp._pipeline import chrominance, kinds

from ..helpers import STREAK, colour_photograph, observe, photograph, psnr


@pytest.mark.parametrize(
    ("method", "boundary", "truth"),
    [
        ("ml", "unknown", photograph(131, 149)),
        ("ml", "periodic", photograph(96)),
        ("ml", "unknown", colour_photograph(96)),
        ("learned", "unknown", colour_photograph(96)),
        ("tv", "unknown", photograph(72)),
    ],
)
def test_tiles_agree_with_one_piece(method, boundary, truth):
    observed = observe(truth, mode="wrap" if boundary == "periodic" else "reflect")
    whole, tiled = (restore(observed, STREAK, method=method, boundary=boundary, tile=tile) for tile in (None, 64))
    assert not torch.equal(whole, tiled)
    assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.05)
    error = (tiled - whole).square().reshape(-1, *truth.shape[-2:])[:, 6:-6, 6:-6]
    assert max(error.mean((0, 1)).max(), error.mean((0, 2)).max()).sqrt() < 0.002  # no row or column stands out


def test_a_sample_stands_in_for_a_large_image(monkeypatch):
    truth = photograph(300)
    observed = observe(truth)
    whole = restore(observed, STREAK)
    for name, value in {"LARGEST_UNTILED": 10_000, "PATCH": 48, "PATCHES_A_SIDE": 4}.items():
        monkeypatch.setattr(kinds, name, value)
    # So small a sample is far coarser than the real one.
    assert psnr(restore(observed, STREAK, tile=150), truth) == pytest.approx(psnr(whole, truth), abs=0.15)


def test_an_inner_tile_leaves_no_seam():
    observed = observe(photograph(240))
    error = (restore(observed, STREAK, tile=80) - restore(observed, STREAK))[60:180, 60:180].square()
    assert max(error.mean(0).max(), error.mean(1).max()).sqrt() < 0.002


def test_bfloat16_in_a_large_image_changes_less_than_rounding_to_8_bits(monkeypatch):
    observed, results = observe(colour_photograph(104)), []
    monkeypatch.setattr("torch_dtvp._pipeline.choice.SMALLEST_IN_BFLOAT16", 1000)
    for is_native in (False, True):
        monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda answer=is_native: answer)
        results.append(restore(observed, STREAK, tile=None))
    assert 0 < (results[0] - results[1]).std() < 0.29 / 255


@pytest.mark.parametrize("subsampling", ["4:2:0", None])
def test_a_large_jpeg_is_restored_at_two_sizes_and_as_well(subsampling, monkeypatch):
    truth, file, shapes = colour_photograph(261)[:, :101], io.BytesIO(), []
    observed = observe(truth)
    if subsampling:
        pixels = (255 * observed.clamp(0, 1)).round().byte().permute(1, 2, 0).numpy()
        Image.fromarray(pixels).save(file, "JPEG", quality=90, subsampling=subsampling)
        observed = torch.tensor(np.array(Image.open(file))).permute(2, 0, 1) / 255
    mask = torch.arange(261) != 77
    whole, run = restore(observed, STREAK, mask=mask), chrominance.run_tiled
    monkeypatch.setattr(kinds, "LARGEST_UNTILED", 1000)
    monkeypatch.setattr(kinds, "TILE_VALUES", 1000)
    monkeypatch.setattr(chrominance, "run_tiled", lambda *given: shapes.append(given[1].y.shape[1:]) or run(*given))
    assert psnr(restore(observed, STREAK, mask=mask), truth) == pytest.approx(psnr(whole, truth), abs=0.2)
    assert shapes == ([(3, 51, 131), (1, 101, 261)] if subsampling else [])


@pytest.mark.parametrize("has_hole", [False, True])
def test_a_sample_tells_the_noise_of_a_large_picture_and_how_it_varies(has_hole, monkeypatch):
    truth = torch.from_numpy(data.camera())[None, None, 100:420, 100:420] / 255
    mask = torch.ones_like(truth)
    mask[..., 30:90, 30:90] = not has_hole
    noisy = mask * torch.poisson(200 * truth) / 200
    whole = sensor.estimate_sensor_noise(noisy, mask if has_hole else None, False).white_map()
    monkeypatch.setattr(sensor, "SAMPLES_A_SIDE", 4)
    sampled = sensor.estimate_sensor_noise(noisy, mask if has_hole else None, False).white_map()
    assert (sampled / whole).log()[mask > 0].abs().mean() < 0.15 < whole.log().std()


def test_defects_are_found_block_by_block_as_in_one_piece(monkeypatch):
    kernel = kernels.gaussian(1.5)
    image = observe(photograph(200), kernel, 0.005)[None]
    image[0, [5, 66, 67, 133, 199], [66, 20, 133, 67, 100]] += 0.5  # also where blocks meet
    whole = find.find_defects(image, kernel[None], torch.full_like(image, 0.005), None, False)
    monkeypatch.setattr(find, "WIDE_BLOCK", 70)
    parts = find.find_defects(image, kernel[None], torch.full_like(image, 0.005), None, False)
    assert whole.unusable.sum() == 5 and torch.equal(parts.unusable, whole.unusable)


def test_given_maps_are_tiled_too():
    truth = photograph(80)
    whole, tiled = (
        restore(observe(truth), STREAK, maps=estimate_maps(truth, p_range=(1, 2)), tile=tile) for tile in (None, 40)
    )
    assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.1)


@pytest.mark.parametrize("tile", [None, 24])
def test_a_solve_that_runs_out_of_iterations_warns(tile, monkeypatch):
    monkeypatch.setattr("torch_dtvp._pipeline.choice.MAX_ITERATIONS", 2)
    with pytest.warns(RuntimeWarning, match="did not converge in 2 iterations"):
        restore(observe(photograph(40)), STREAK, 0.02, method="tv", tile=tile)


def test_progress_rises_over_items_and_tiles(capsys, monkeypatch):
    images, shares = observe(photograph(40)).expand(2, 1, -1, -1), []
    monkeypatch.setattr("torch_dtvp._pipeline.kinds.GROUP_VALUES", 1)
    restore(images, STREAK, tile=20, iterations=2, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1
    assert max(np.diff([0, *shares])) < 0.3  # the bar moves within each item
    restore(images, STREAK, iterations=2, progress=True)
    assert capsys.readouterr().err == ""  # a short job shows nothing
    monkeypatch.setattr("torch_dtvp._pipeline.progress.LOG_INTERVAL", 0)
    restore(images, STREAK, iterations=2, progress=True)
    assert "left" in capsys.readouterr().err


@pytest.mark.parametrize(("dims", "corner"), [(2, 0), (2, 170), (3, 0), (3, 170)])
def test_a_small_specimen_counts_in_tiles_as_it_does_in_the_whole(dims, corner, monkeypatch):
    monkeypatch.setattr(kinds, "PATCH", 48)
    monkeypatch.setattr(kinds, "PATCHES_A_SIDE", 3)
    monkeypatch.setattr("torch_dtvp._pipeline.kinds.VOLUME_PATCHES", (4, 4))
    truth = torch.full((260, 260) if dims == 2 else (4, 32, 900), 0.1)
    truth[..., corner * (dims == 2) :, corner:][..., :32, :32] = photograph(32)
    y, kernel = observe(truth), STREAK if dims == 2 else STREAK[None]
    options = {"dims": dims, "method": "ml", "iterations": 24}
    side = 130 if dims == 2 else 450
    whole, tiled = (psnr(restore(y, kernel, tile=tile, **options), truth) for tile in (None, side))
    lazy = restore(da.from_array(y.numpy(), side), kernel, tile=side, **options).compute()
    assert tiled == pytest.approx(whole, abs=0.2) and psnr(torch.from_numpy(lazy), truth) == pytest.approx(
        whole, abs=0.2
    )
    assert whole > psnr(y, truth) + 3


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.integers(1, 12), st.integers(1, 5), st.booleans())
def test_blended_tiles_give_the_image_back(sizes, halo, alignment, periodic):
    image = torch.rand(2, sum(sizes), 3)
    result = torch.zeros_like(image)
    for tile in tiles([spans(sizes, halo, alignment, periodic), spans([3], halo)]):
        tile.blend_into(result, tile.cut(image))
    torch.testing.assert_close(result, image)
