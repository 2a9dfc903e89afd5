"""Volumes: the prox, the solver, tiles, Dask, PSFs and the command."""

import itertools

import dask.array as da
import numpy as np
import pytest
import tifffile
import torch
from dask.distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize, signal, special
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, dtvp, io, kernels, prox_dtvp, restore
from torch_dtvp._cli.main import main
from torch_dtvp.plot import plot_maps

from ..helpers import STREAK, dense, observe, photograph, psnr


def gaussian(stds, shape=(9, 9, 9), centre=None):
    centre = np.array(shape) // 2 if centre is None else centre
    psf = np.exp(
        -sum(((axis - at) / std) ** 2 for axis, at, std in zip(np.indices(shape), centre, stds, strict=True)) / 2
    )
    return psf / psf.sum()


PSF = gaussian((1.6, 1.1, 1.1))


def specimen(shape=(14, 40, 44), peak=300, psf=PSF):
    """Membranes that go on beyond all faces, and their photon counts."""
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.standard_normal(np.add(shape, 8)), (2.5, 4, 4))
    scene = 2 + peak * np.exp(-((3 * field / field.std()) ** 2))
    return scene[4:-4, 4:-4, 4:-4], rng.poisson(signal.fftconvolve(scene, psf, "valid")).astype("f4")


def gain(restored, truth, observed):
    return 10 * np.log10(((observed - truth) ** 2).sum() / ((np.asarray(restored) - truth) ** 2).sum())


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
    truth, counts = specimen(peak=peak)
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
    assert (whole - tiled).abs().max() < 0.03 * whole.max() and not torch.equal(whole, tiled) and len(done) > 12


def test_from_zarr_to_zarr_on_two_worker_processes(tmp_path):
    counts = specimen((10, 40, 100))[1]
    da.from_array(counts.astype("u2"), chunks=(10, 40, 36)).to_zarr(tmp_path / "in.zarr")
    lazy = restore(da.from_zarr(tmp_path / "in.zarr"), PSF, dims=3, noise="poisson")
    assert isinstance(lazy, da.Array) and lazy.chunks == ((10,), (40,), (36, 36, 28))
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        lazy.to_zarr(tmp_path / "out.zarr")
    whole = restore(counts, PSF, dims=3, noise="poisson").numpy()
    assert np.abs(da.from_zarr(tmp_path / "out.zarr").compute() - whole).max() < 0.03 * whole.max()


def test_a_lazy_picture_is_not_read_until_it_is_computed():
    truth, reads = photograph(96, 150), []
    image = observe(truth)
    array = da.from_array(image.numpy(), chunks=(50, 80)).map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0), "f4")
    )
    lazy = restore(array, STREAK)
    assert not reads
    assert psnr(torch.from_numpy(lazy.compute()), truth) > psnr(restore(image, STREAK), truth) - 0.1
    with pytest.raises(ValueError, match="does not serve a Dask array"):
        restore(array, "auto")


@pytest.mark.parametrize(
    "centres", [[(9.3, 20.4, 61.8)], [(10.2, 20, 20.5), (9, 22.3, 70), (11.4, 60, 45), (10, 70.5, 80), (10, 72, 84)]]
)
def test_a_psf_is_distilled_from_beads(centres):
    stack = sum(gaussian((1.6, 1.1, 1.1), (21, 90, 100), centre) for centre in centres)
    psf = kernels.prepare(np.random.default_rng(0).poisson(100 + 60_000 * stack)).numpy()
    assert np.abs(psf - gaussian((1.6, 1.1, 1.1), psf.shape)).sum() < 0.12


def test_a_clean_psf_is_only_scaled_or_resampled():
    np.testing.assert_allclose(kernels.prepare(7 * PSF), PSF)
    found = kernels.prepare(
        gaussian((3, 2, 2), (25, 21, 21)), voxel=(0.1, 0.1, 0.1), new_voxel=(0.2, 0.08, 0.1)
    ).numpy()
    assert np.abs(found - gaussian((1.5, 2.5, 2), found.shape)).sum() < 0.03


def test_a_computed_psf_follows_scalar_theory_at_a_small_aperture():
    psf = kernels.widefield(0.3, 500, 1.33, (1.0, 0.1, 0.1)).numpy()
    depth, middle, _ = np.array(psf.shape) // 2
    v = 2 * np.pi * 0.3 / 0.5 * 0.1 * np.arange(1, 20)
    np.testing.assert_allclose(
        psf[depth, middle, middle + 1 : middle + 20] / psf.max(), (2 * special.j1(v) / v) ** 2, atol=0.015
    )
    np.testing.assert_allclose(
        psf[depth : depth + 20, middle, middle] / psf.max(),
        np.sinc(np.arange(20) * 0.09 / (2 * 1.33 * 0.5)) ** 2,
        atol=0.02,
    )
    confocal = kernels.confocal(0.3, 500, 1.33, (1.0, 0.1, 0.1)).sum((1, 2))
    assert confocal[0] < 0.1 * confocal.max()  # it sections, unlike the widefield one


@pytest.mark.usefixtures("in_empty_folder")
def test_the_command_restores_each_channel_and_time_point_with_its_psf(capsys):
    psfs = np.stack([PSF, gaussian((1.0, 1.6, 1.6))])
    stack = np.array([[specimen((8, 24, 28), peak, psf)[1] for psf in psfs] for peak in (100, 400)]).swapaxes(1, 2)
    about = {"imagej": True, "resolution": (10, 10)}
    tifffile.imwrite("in.tif", stack.astype("u2"), metadata={"axes": "TZCYX", "spacing": 0.3, "unit": "um"}, **about)
    tifffile.imwrite("psf.tif", psfs.swapaxes(0, 1).astype("f4"), metadata={"axes": "ZCYX"}, **about)
    assert (
        main(
            ["restore", "in.tif", "-o", "out.tif", "--kernel", "psf.tif", "--noise", "poisson", "--compare", "both.png"]
        )
        == 0
    )
    expected = restore(stack.swapaxes(1, 2), psfs, dims=3, noise="poisson").numpy().swapaxes(1, 2)
    with tifffile.TiffFile("out.tif") as tiff:
        assert np.abs(tiff.asarray() - expected).max() < 0.6 and tiff.imagej_metadata["spacing"] == 0.3

    tifffile.imwrite(
        "fine.tif",
        gaussian((3.2, 1.1, 1.1), (17, 9, 9)).astype("f4"),
        metadata={"axes": "ZYX", "spacing": 0.15, "unit": "um"},
        **about,
    )
    assert main(["restore", "in.tif", "-o", "again.tif", "--kernel", "fine.tif", "--save-kernel", "used.tif"]) == 0
    assert "resampled" in capsys.readouterr().err and np.abs(io.read_kernel("used.tif")[0] - PSF).sum() < 0.05
    assert main(["restore", "in.tif", "-o", "computed.tif", "--kernel", "confocal", "--na", "1.2"]) == 1
    assert "add --wavelength, --index" in capsys.readouterr().err
    assert main(["maps", "in.tif", "-o", "maps.png", "--dims", "3"]) == 0


@pytest.mark.usefixtures("in_empty_folder")
def test_the_command_takes_the_optics_from_an_ome_file():
    sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 100, "PhysicalSizeYUnit": "nm", "PhysicalSizeX": 0.1}
    metadata = {"axes": "ZYX", "Channel": {"EmissionWavelength": [520.0]}} | sizes
    tifffile.imwrite("in.ome.tif", specimen((8, 24, 28))[1], metadata=metadata)
    assert (
        main(
            [
                "restore",
                "in.ome.tif",
                "-o",
                "out.tif",
                "--kernel",
                "confocal",
                "--na",
                "1.2",
                "--index",
                "1.33",
                "--save-kernel",
                "k.tif",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(io.read_kernel("k.tif"), kernels.confocal(1.2, 520, 1.33, (0.3, 0.1, 0.1)), atol=1e-6)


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
