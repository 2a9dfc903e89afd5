"""Values that outgrow a file's integers."""

import json

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image

from torch_dtvp import io, transforms
from torch_dtvp._cli.main import main

from ..cli.test_files import ICC, RGB8

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]
READERS = {"tif": tifffile.imread, "fits": fits.getdata, "npy": np.load}
RAMP = np.arange(20, 120).reshape(2, 1, 5, 10)


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "i8", "u8"])
@pytest.mark.parametrize("end", ["min", "max"])
def test_a_measurement_becomes_floats_or_is_clipped_on_request(suffix, dtype, end):
    io.write(f"in.{suffix}", RAMP.astype(dtype))
    picture, limit = io.read(f"in.{suffix}"), getattr(np.iinfo(dtype), end)
    image = picture.image.astype("f8")
    image[1, 0, 2, 3] = 2.0 * limit or -10
    with pytest.warns(UserWarning, match="so the output holds float"):
        io.write(f"floats.{suffix}", image, like=picture)
    np.testing.assert_allclose(READERS[suffix](f"floats.{suffix}"), image[:, 0], rtol=1e-6)
    with pytest.warns(UserWarning, match="were clipped"):
        io.write(f"clipped.{suffix}", image, like=picture, as_float=False)
    clipped = READERS[suffix](f"clipped.{suffix}")
    assert clipped.dtype.name == np.dtype(dtype).name and int(clipped[1, 2, 3]) == pytest.approx(limit, rel=1e-15)


def test_a_little_ringing_under_zero_is_no_signal():
    io.write("in.tif", 100 * RAMP.astype("u2"))
    picture = io.read("in.tif")
    io.write("out.tif", picture.image - 2050, like=picture)
    assert tifffile.imread("out.tif").dtype == np.uint16


@pytest.mark.parametrize("pixels", [RGB8, RGB8[..., 0], 257 * RGB8.astype("u2")], ids=["colour", "grey", "deep"])
def test_a_sharpened_photograph_keeps_its_depth(pixels):
    tifffile.imwrite("in.tif", pixels, iccprofile=ICC if pixels.itemsize > 1 else None)
    picture, top = io.read("in.tif"), np.iinfo(pixels.dtype).max
    io.write("out.tif", 1.1 * top / picture.image.max() * picture.image, like=picture)
    assert tifffile.imread("out.tif").max() == top


def test_the_command_says_what_it_wrote_and_what_that_lost(capsys):
    stack = np.random.default_rng(0).poisson(10, (2, 24, 24)).astype("u1")
    stack[:, 9:16, 9:16] += (200 * np.exp(-(np.mgrid[-3:4, -3:4] ** 2).sum(0) / 4.5)).astype("u1")
    tifffile.imwrite("in.tif", stack, imagej=True, colormap=np.arange(0, 65536, 256, "u2")[None].repeat(3, 0))
    assert main(["restore", "in.tif", "-o", "out.tif", "--kernel", "gaussian:1.5", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["dtype"] == "float32" and "LUT" in report["lost"] and "LUT" in report["warnings"][-1]
    assert tifffile.imread("out.tif").sum() == pytest.approx(stack.sum(), rel=0.02)


def test_a_format_of_integers_names_the_loss():
    io.write("in.png", RAMP[0].astype("u2"))
    picture = io.read("in.png")
    with pytest.warns(UserWarning, match="reach -30, beyond the range of uint16, and were clipped"):
        io.write("out.png", picture.image - 50, like=picture)
    assert np.array(Image.open("out.png")).min() == 0


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_the_transform_does_not_wrap(dtype):
    image = torch.zeros(1, 16, 16, dtype=dtype)
    image[:, :, 8:] = torch.iinfo(dtype).max
    assert (transforms.Restore(sigma=1e3, iterations=2)(image)[:, :, 10:] > 0.99 * torch.iinfo(dtype).max).all()
