"""Dask arrays."""

import dask.array as da
import numpy as np
import pytest
import torch
import xarray
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_dtvp import restore
from torch_dtvp._pipeline.item import Item
from torch_dtvp._pipeline.job import Job

from ..helpers import STREAK, colour_photograph, observe, photograph, psnr


def counted(array, chunks, reads):
    def read(block, block_id=None):
        reads.append(block_id)
        return block

    return da.from_array(array, chunks).map_blocks(read, meta=np.empty((0,) * array.ndim, array.dtype))


@pytest.mark.parametrize(("shape", "dims"), [((40, 24, 40), 2), ((40, 2, 24, 40), 2), ((40, 4, 12, 40), 3)], ids=str)
@pytest.mark.parametrize("width", [40, 20])
def test_one_frame_is_read_and_solved_alone(shape, dims, width):
    frames, reads = np.random.default_rng(0).random(shape, "f4"), []
    image = counted(frames, (1, *shape[1:-1], width), reads)
    lazy = restore(image, sigma=0.3, dims=dims, iterations=4, tile=width)
    assert lazy.chunks == image.chunks and not reads
    np.testing.assert_allclose(lazy[7].compute(), restore(frames[7], sigma=0.3, dims=dims, iterations=4), atol=0.02)
    assert {block[0] for block in reads} == {7}


def test_each_item_gets_its_own_arguments_and_colours_stay_together():
    y, kernels = observe(colour_photograph(40).expand(2, -1, -1, -1)), torch.stack([STREAK, STREAK.flip(0)])[:, None]
    options = {"sigma": [0.02, 0.05], "strength": [1, 2], "mask": np.random.default_rng(0).random((40, 40)) > 0.1}
    lazy = restore(da.from_array(y.numpy(), (2, 1, 40, 20)), kernels, method="ml", tile=20, **options)
    assert lazy.chunks[:2] == ((2,), (1, 1, 1))
    assert psnr(torch.from_numpy(lazy.compute()), restore(y, kernels, method="ml", **options)) > 55


@pytest.mark.parametrize("kind", ["numpy", "dask", "masked array"])
def test_masked_values_never_matter(kind):
    truth, shown = photograph(48, 80), np.random.default_rng(0).random((48, 80)) > 0.2
    shown[:, 60:] = False  # all of the last chunk
    y = np.where(shown, observe(truth), np.nan)
    image = da.from_array(np.ma.array(y, mask=~shown) if kind == "masked array" else y, (48, 30))
    mask = {"numpy": shown, "dask": da.from_array(shown, 16)}.get(kind)
    found, whole = (
        torch.from_numpy(restore(image, STREAK, mask=mask, tile=48).compute()),
        restore(y, STREAK, mask=shown),
    )
    assert found.isfinite().all() and psnr(found[:, :60], truth[:, :60]) > psnr(whole[:, :60], truth[:, :60]) - 0.1


def test_an_xarray_stays_lazy_and_keeps_its_labels():
    y, reads = observe(colour_photograph(32)).permute(1, 2, 0).numpy(), []
    image = xarray.DataArray(counted(y, -1, reads), {"c": list("rgb")}, ["y", "x", "c"], attrs={"unit": "W"})
    lazy = restore(image, STREAK, channel_axis=-1)
    assert not reads and lazy.attrs == image.attrs and list(lazy.c) == list("rgb")
    np.testing.assert_allclose(lazy.values, restore(y, STREAK, channel_axis=-1), atol=1e-5)


def test_equal_calls_have_equal_names_and_others_have_not():
    image = da.ones((32, 32), chunks=16)
    calls = [{}, {"kernel": STREAK}, {"kernel": STREAK.flip(0)}, {"sigma": 0.1}, {"strength": 2}, {"bounds": (0, 1)}]
    calls += [{"method": "ml"}, {"find_defects": False}, {"mask": np.eye(32)}, {"tile": 16}]
    first, second = ([restore(image, **options).name for options in calls] for _ in range(2))
    assert first == second and len(set(first)) == len(calls)


def test_unknown_chunk_sizes_are_refused():
    image = da.ones((32, 32), chunks=16)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        restore(image[image[:, 0] > 0])


def test_the_chunks_do_not_decide_the_tiles():
    volume = np.random.default_rng(0).poisson(50, (6, 20, 24)).astype("f4")
    lazy = restore(da.from_array(volume, (1, 20, 7)), dims=3, iterations=4)
    assert lazy.chunks == ((1,) * 6, (20,), (7, 7, 7, 3))
    np.testing.assert_array_equal(lazy.compute(), restore(volume, dims=3, iterations=4))


@pytest.fixture
def identity_for_the_solver(monkeypatch):
    def solve(job, surveyed, frame, tile, load):
        return Item(torch.tensor(load())[0][tile.inner], 1.0, "ml", [])

    monkeypatch.setattr(Job, "_survey", lambda *_: None)
    monkeypatch.setattr(Job, "_solve", solve)


@pytest.mark.usefixtures("identity_for_the_solver")
@settings(max_examples=15)
@given(st.tuples(*[st.integers(9, 70)] * 2), st.integers(16, 40), st.sampled_from(["unknown", "periodic"]))
def test_tiles_of_any_chunks_give_the_image_back(chunks, tile, boundary):
    image = np.random.default_rng(0).random((2, 50, 70), "f4")
    lazy = restore(da.from_array(image, (1, *chunks)) + 1, tile=tile, boundary=boundary)
    np.testing.assert_array_equal(lazy.compute(scheduler="synchronous"), image + 1)


@pytest.mark.usefixtures("identity_for_the_solver")
@pytest.mark.parametrize("chunks", [(16, 16, 16), (1, 64, 64)], ids=["blocks", "planes"])
def test_no_tile_waits_for_its_neighbours(chunks):
    """What the scheduler holds between its tasks, of a volume of 32 tiles."""
    source, held = da.ones((32, 64, 64), chunks=chunks, dtype="f4"), []

    def count(key, result, graph, state, worker):
        held.append(sum(getattr(each, "nbytes", 0) for each in state["cache"].values()))

    with Callback(posttask=count):
        assert restore(source, dims=3, tile=16).sum().compute(scheduler="synchronous") == source.size
    assert 0 < max(held) < source.nbytes / 8


@pytest.mark.usefixtures("identity_for_the_solver")
def test_a_maximum_over_all_chunks_is_not_computed_again_for_each_tile():
    reads = []
    image = counted(np.full((64, 640), 2, "f4"), (64, 8), reads)
    assert (restore(image / image.max(), tile=64).compute(scheduler="synchronous") == 1).all()
    assert len(reads) < 8 * image.npartitions
