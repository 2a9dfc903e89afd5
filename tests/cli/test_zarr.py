"""The command on OME-Zarr."""

import json
from dataclasses import replace
from pathlib import Path

import dask.array as da
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from dask.distributed import LocalCluster

from torch_dtvp import kernels, restore
from torch_dtvp._cli.main import main
from torch_dtvp._pipeline.pipeline import Pipeline

from ..stacks import PSF, specimen

pytestmark = pytest.mark.usefixtures("in_empty_folder")
STACK = np.array([[specimen((6, 18, 20), peak * channel)[1] for channel in (1, 2)] for peak in (100, 300)], "u2")
STACK[1, 0, -1] = 0


def store(pixels, axes, version, name="in.ome.zarr"):
    """Written by Zarr itself, plane by plane, with a second level."""
    kinds = {"t": {"type": "time", "unit": "second"}, "c": {"type": "channel"}}
    group, datasets = zarr.create_group(name, zarr_format=2 if version == "0.4" else 3), []
    for level in (0, 1):
        values = pixels[..., :: 2**level, :: 2**level]
        naming = {"dimension_names": list(axes)} if version == "0.5" else {}
        group.create_array(str(level), data=values, chunks=(*[1] * (len(axes) - 2), 8, 8), **naming)
        scale = [{"t": 5, "c": 1, "z": 400}.get(axis, 150 * 2**level) for axis in axes]
        datasets.append({"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": scale}]})
    about = {
        "axes": [{"name": axis} | kinds.get(axis, {"type": "space", "unit": "nanometer"}) for axis in axes],
        "datasets": datasets,
    }
    window = {"min": 0, "max": 9, "start": 0, "end": 9}
    channels = [{"label": label, "color": "00FF00", "window": window} for label in ("GFP", "DAPI")[: 1 + ("c" in axes)]]
    ome = {"multiscales": [about | ({"version": version} if version == "0.4" else {})], "omero": {"channels": channels}}
    group.attrs.update(ome if version == "0.4" else {"ome": ome | {"version": version}})
    group.create_group("labels").create_array("cells", data=np.arange(4))


def assert_restored(expected, name="out.ome.zarr", atol=0.6):
    before, after = (ngff_zarr.from_ome_zarr(each) for each in ("in.ome.zarr", name))
    assert [replace(each, data=None) for each in after.images] == [replace(each, data=None) for each in before.images]
    assert after.metadata.omero == before.metadata.omero
    group = zarr.open_group(name)
    assert group.metadata.zarr_format == zarr.open_group("in.ome.zarr").metadata.zarr_format
    np.testing.assert_allclose(group["0"][...], expected, atol=atol)
    halved = da.coarsen(np.mean, da.from_zarr(group["0"]), {expected.ndim - 2: 2, expected.ndim - 1: 2})
    np.testing.assert_allclose(group["1"][...], halved, atol=0.51)
    assert group["labels/cells"][...].tolist() == [0, 1, 2, 3]


def test_a_store_keeps_its_axes_scales_and_channels_here_and_on_two_workers(capsys):
    store(STACK, "tczyx", "0.5")
    tifffile.imwrite("psf.tif", PSF.astype("f4"), imagej=True, metadata={"axes": "ZYX"})
    expected, command = restore(STACK, PSF, dims=3).numpy(), ["restore", "in.ome.zarr", "--kernel", "psf.tif", "--json"]
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        for name, more in (("here.zarr", []), ("there.zarr", ["--scheduler", cluster.scheduler_address])):
            assert main([*command, "-o", name, *more]) == 0
            assert json.loads(capsys.readouterr().out)["notes"] == ["volume 2: set aside 1 blank plane"]
            assert_restored(expected, name)
        assert cluster.scheduler.n_tasks > 4


def test_the_voxel_comes_from_the_scales_and_nothing_is_replaced_unasked(capsys):
    store(STACK[0, 0], "zyx", "0.4")
    command = [
        "restore",
        "in.ome.zarr",
        "--kernel",
        "confocal",
        "--na",
        "1",
        "--index",
        "1.33",
        "--wavelength",
        "520",
        "--float",
    ]
    assert main([*command, "-o", "out.ome.zarr"]) == 0
    assert "voxel 0.4 x 0.15 x 0.15 µm" in capsys.readouterr().err
    assert_restored(restore(STACK[0, 0], kernels.confocal(1, 520, 1.33, (0.4, 0.15, 0.15)), dims=3).numpy(), atol=0.01)
    Path("mine.zarr").mkdir()
    assert main([*command, "-o", "out.ome.zarr"]) == main([*command, "-o", "mine.zarr", "--overwrite"]) == 1
    assert main([*command, "-o", "out.tif"]) == 2
    assert main([*command, "-o", "out.ome.zarr", "--overwrite"]) == 0
    assert sorted(each.name for each in Path().iterdir()) == ["in.ome.zarr", "mine.zarr", "out.ome.zarr"]


def test_with_a_flat_kernel_each_plane_is_a_picture():
    store(STACK[0, :, :2], "czyx", "0.5")
    assert main(["restore", "in.ome.zarr", "-o", "out.ome.zarr", "--kernel", "gaussian:1", "--method", "ml"]) == 0
    planes = restore(STACK[0, :, :2].reshape(4, 1, 18, 20), kernels.gaussian(1.0), method="ml")
    assert_restored(planes.view(2, 2, 18, 20).numpy().clip(0))


def test_gaps_come_back_as_they_were_also_from_tiles(monkeypatch):
    pixels = np.array([specimen((6, 20, 80), 300)[1]] * 2, "f4")
    pixels[0, 2:4, 5:9, 30:50] = pixels[1] = np.nan
    store(pixels, "czyx", "0.4")
    expected = restore(np.ma.masked_invalid(pixels[0]), dims=3).numpy()
    for name, grid in (("whole.zarr", 1e7), ("tiles.zarr", 1e4)):
        monkeypatch.setattr("torch_dtvp._pipeline.kinds.LARGEST_GRID", grid)
        assert main(["restore", "in.ome.zarr", "-o", name, "--dims", "3"]) == 0
        found = zarr.open_group(name)
        np.testing.assert_array_equal(np.isnan(found["0"][...]), np.isnan(pixels))
        assert np.nanstd(found["0"][0] - expected) < (1e-4 if grid > 1e4 else 0.005 * expected.max())
        assert np.isfinite(found["1"][0, 2, 2, 20]) and np.isnan(found["1"][0, 2, 3, 20])
    assert np.nanstd(found["0"][0] - expected) > 1e-4  # so it was tiled


def test_the_tasks_run_on_the_device_that_was_named(monkeypatch):
    store(STACK[0, 0], "zyx", "0.4")
    devices = []
    monkeypatch.setattr(Pipeline, "run", lambda _, observation, *rest: devices.append(observation.y.device.type))
    monkeypatch.setattr("torch_dtvp._common.checks.check_finite", lambda values: None)
    main(["restore", "in.ome.zarr", "-o", "out.ome.zarr", "--dims", "3", "--device", "meta"])
    assert devices == ["meta"]
