"""Volumes: the prox, the solver, tiles and Dask."""

import itertools

import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, dtvp, prox_dtvp, restore
from torch_dtvp.plot import plot_maps

from ..helpers import STREAK, dense, observe, photograph, psnr
from ..stacks import PSF, gain, specimen


def sigma_of(anisotropy):
    xx, yy, xy, xz, yz = anisotropy
    return np.eye(3) + np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, -xx - yy]])


@given(st.integers(0, 999), st.sampled_from([0.3, 0.7, 1.0, 1.4, 2.0, 3.0]))
def test_the_prox_matches_a_search_of_space(seed, p):
    torch.manual_seed(seed)
    maps, q = Maps.from_logits(torch.randn(1, 7, 1, 1, 1).double()), 1.5 * torch.randn(3).double()
    inverse = np.linalg.inv(sigma_of(maps.anisotropy.flatten().numpy()))

    def objective(t):
        return (
            maps.weight.item() * np.einsum("...i,ij,...j", t, inverse, t) ** (p / 2)
            + ((t - q.numpy()) ** 2).sum(-1) / 2
        )

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41) * q.norm().item()] * 3), -1).reshape(-1, 3)
    best = optimize.minimize(objective, grid[objective(grid).argmin()], method="Nelder-Mead", tol=1e-12).fun
    found = prox_dtvp(q.view(1, 1, 3, 1, 1, 1), Maps(p + 0 * maps.p, maps.anisotropy, maps.weight), 1.0)
    assert objective(found.flatten().numpy()) <= min(best, objective(np.zeros(3))) + 1e-7


def test_the_prox_has_first_and_second_derivatives():
    q, raw = (torch.randn(shape).double().requires_grad_() for shape in ((1, 2, 3, 2, 1, 2), (1, 7, 2, 1, 2)))
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda q, raw: prox_dtvp(q, Maps.from_logits(raw), 2.0), (q, raw), fast_mode=True)


def test_the_solution_is_that_of_a_dense_system():
    shape, psf, anisotropy = (3, 4, 5), np.random.default_rng(0).random((3, 3, 3)), [0.3, -0.1, 0.2, -0.3, 0.1]
    volume, mask = torch.rand(shape).double(), torch.rand(shape) > 0.2
    maps = Maps(*(torch.tensor(each).double()[..., None, None, None] for each in ([[2.0]], [[anisotropy]], [[1.0]])))
    blur = dense(lambda unit: ndimage.convolve(unit, psf / psf.sum(), mode="wrap"), shape)[mask.flatten()]
    slopes = [dense(lambda unit, axis=axis: np.roll(unit, -1, axis) - unit, shape) for axis in (2, 1, 0)]
    inverse = np.linalg.inv(sigma_of(anisotropy))
    penalty = sum(inverse[i, j] * slopes[i].T @ slopes[j] for i, j in itertools.product(range(3), repeat=2))
    expected = np.linalg.solve(50 * blur.T @ blur + 2 * penalty, 50 * blur.T @ volume[mask].numpy())
    layer = DTVpRestorer(dims=3, boundary="periodic", mu=50)
    np.testing.assert_allclose(
        layer.solve(volume, psf, 0.1, maps, mask=mask, tolerance=1e-9).image.ravel(), expected, atol=1e-4
    )
    assert dtvp(volume, maps).item() == pytest.approx(volume.numpy().ravel() @ penalty @ volume.numpy().ravel())


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_the_layer_against_finite_differences(noise):
    layer, counts = DTVpRestorer(4, dims=3, rounds=2, noise=noise).double(), specimen((4, 5, 6))[1]
    arguments = [torch.tensor(each).double().requires_grad_() for each in (counts, PSF[3:6, 3:6, 3:6])]
    # A larger step crosses the kinks of the bound at zero counts.
    assert torch.autograd.gradcheck(layer, arguments, fast_mode=True, eps=1e-8, atol=1e-3)
    assert layer.to("meta")(torch.empty(2, 2, 4, 5, 6, device="meta"), PSF).shape == (2, 2, 4, 5, 6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("noise", "peak", "method"),
    [("poisson", 20, "auto"), ("poisson", 3000, "auto"), ("gaussian", 300, "auto"), ("gaussian", 300, "tv")],
)
def test_a_volume_is_sharpened_up_to_its_faces(noise, peak, method):
    truth, counts = specimen((12, 28, 30), peak)
    restored = restore(counts, PSF, dims=3, noise=noise, method=method).numpy()
    faces = np.pad(np.zeros(np.subtract(truth.shape, 2), bool), 1, constant_values=True)
    assert gain(restored, truth, counts) > 2 and gain(restored[faces], truth[faces], counts[faces]) > 0.5
    assert_close(
        restore(counts, PSF, dims=3, noise=noise, method=method, compile=False).numpy(),
        restored,
        atol=2e-3 * peak,
        rtol=0,
    )


def test_counts_keep_their_sign_and_their_total_in_each_channel_and_item():
    batch = np.stack([specimen(peak=peak)[1] for peak in (3, 40, 900, 200)]).reshape(2, 2, 14, 40, 44)
    restored = restore(batch, PSF, dims=3, noise="poisson")
    assert restored.min() >= 0
    np.testing.assert_allclose(restored.sum((2, 3, 4)), batch.sum((2, 3, 4)), rtol=0.02)
    assert_close(DTVpRestorer(dims=3, noise="poisson").requires_grad_(False)(batch, PSF), restored, atol=0.5, rtol=0)


def test_a_mask_no_blur_and_a_psf_larger_than_the_stack():
    truth, counts = specimen()
    shown = np.random.default_rng(1).random(truth.shape) > 0.2
    assert gain(restore(np.where(shown, counts, np.nan), PSF, dims=3, noise="poisson", mask=shown), truth, counts) > 2
    noisy = truth + 30 * np.random.default_rng(2).standard_normal(truth.shape)
    assert gain(restore(noisy, dims=3), truth, noisy) > 2
    assert (
        gain(restore(counts[:4], np.pad(PSF, ((9, 9), (0, 0), (0, 0))), dims=3, noise="poisson"), truth[:4], counts[:4])
        > 1
    )


def test_maps_of_a_volume_are_saved_drawn_and_used(tmp_path):
    counts, layer = specimen()[1], DTVpRestorer(dims=3)
    solved = layer.solve(counts, PSF, max_iterations=40)
    solved.maps.save(tmp_path / "maps.npz")
    maps = Maps.load(tmp_path / "maps.npz")
    assert maps.anisotropy.shape == (1, 1, 5, 14, 40, 44) and 2.5 < maps.e1.max() < 3
    again = layer.solve(counts, PSF, maps=maps, mu=solved.mu, max_iterations=40).image
    assert (again - solved.image).std() < 0.05 * solved.image.std()
    assert len(plot_maps(maps, counts).axes) == 8


def test_tiles_leave_no_seam():
    counts, done = specimen((10, 40, 130))[1], []
    whole, tiled = (
        restore(counts, PSF, dims=3, noise="poisson", tile=tile, progress=done.append) for tile in (None, 48)
    )
    # The outermost columns meet another margin in a tile than in the whole.
    assert (whole - tiled)[..., 6:-6].abs().max() < 0.01 * whole.max() and (whole - tiled).std() < 0.005 * whole.max()
    assert not torch.equal(whole, tiled) and len(done) > 12


def test_a_lazy_volume_is_restored_as_its_tiles_are():
    counts = specimen((10, 24, 96))[1]
    lazy = restore(da.from_array(counts.astype("u2"), chunks=(10, 24, 48)), PSF, dims=3, tile=48)
    assert isinstance(lazy, da.Array) and lazy.chunks == ((10,), (24,), (48, 48))
    np.testing.assert_allclose(lazy.compute(), restore(counts, PSF, dims=3, tile=48), atol=0.5)


def test_a_lazy_picture_is_not_read_until_it_is_computed():
    truth, reads = photograph(96, 150), []
    image = observe(truth)
    array = da.from_array(image.numpy(), chunks=(50, 80)).map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0), "f4")
    )
    lazy = restore(array, STREAK, tile=80)
    assert not reads
    assert psnr(torch.from_numpy(lazy.compute()), truth) > psnr(restore(image, STREAK), truth) - 0.1
    with pytest.raises(ValueError, match="does not serve a Dask array"):
        restore(array, "auto")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "learned"}, "knows no volumes"),
        ({"kernel": STREAK}, "kernel has shape"),
        ({"kernel": "auto"}, "not estimated"),
        ({"mask": np.ones((2, 2, 2))}, "mask has shape"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        restore(np.ones((4, 8, 8)), dims=3, **arguments)


@pytest.mark.parametrize(
    "sigma", [np.linspace(2, 40, 44), (3 + 60 * (np.arange(14) % 5 == 2))[:, None, None]], ids=["ramp", "planes"]
)
def test_a_map_of_sigma_beats_one_level(sigma):
    truth = specimen()[0]
    sigma = np.broadcast_to(sigma, truth.shape)
    y = (ndimage.convolve(truth, PSF) + sigma * np.random.default_rng(0).standard_normal(truth.shape)).astype("f4")
    by_map, by_level = (gain(restore(y, PSF, each, dims=3), truth, y) for each in (sigma, (sigma**2).mean() ** 0.5))
    assert by_map > max(by_level + 0.7, 3)
