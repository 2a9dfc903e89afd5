"""Kernels as people have them: measured, in tables, and one for each channel."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torch_dtvp import io, kernels, restore
from torch_dtvp._cli.kernel_argument import load_kernel
from torch_dtvp._cli.main import main

from ..helpers import STREAK, colour_photograph, observe, photograph, psnr

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TRUTH = photograph(48)
BLURRED = observe(TRUTH, kernels.gaussian(1.5), 0.01)


def bead(size, down=0.0, right=0.0, std=1.5):
    y, x = np.indices((size, size)) - size // 2
    return np.exp(-((y - down) ** 2 + (x - right) ** 2) / (2 * std**2))


def counted(mean):
    return np.random.default_rng(0).poisson(mean).astype(np.uint16)


MEASURED = {
    "offset": (counted(2000 * bead(33) + 100), "background"),
    "off-centre": (bead(33, 3, -1), "off-centre"),
    "between pixels": (counted(9000 * bead(32, -0.5, 2.4) + 100), "background"),
    "corner": (np.fft.ifftshift(bead(32)), "corner"),
    "corner and offset": (np.fft.ifftshift(2000 * bead(33) + 100), "corner"),
    "dark": (255 - 200 * bead(21), "dark"),
    "clipped noise": ((2000 * bead(33) + np.random.default_rng(0).normal(0, 10, (33, 33))).clip(0), None),
    "large": (bead(128), None),
}


@pytest.mark.parametrize("name", MEASURED)
def test_prepare_finds_the_blur(name):
    kernel = kernels.prepare(MEASURED[name][0]).numpy()
    reach = [(17 - size // 2,) * 2 for size in kernel.shape]
    assert np.abs(np.pad(kernel, reach) - bead(35) / bead(35).sum()).sum() < 0.08


@pytest.mark.parametrize("name", [name for name, (_, flaw) in MEASURED.items() if flaw])
def test_restore_names_the_flaw_and_nothing_else(name):
    with pytest.warns(UserWarning, match=rf"{MEASURED[name][1]}.*kernels\.prepare") as caught:
        restore(BLURRED, MEASURED[name][0], iterations=2)
    assert [each.category for each in caught].count(UserWarning) == 1


@given(st.floats(0.5, 12), st.floats(0, 180), st.sampled_from([None, 5, 9, 33]))
def test_a_clean_kernel_passes_unchanged(size, angle, frame):
    clean = kernels.gaussian(size / 2, frame), kernels.disk(size), kernels.motion(2 * size, angle), STREAK
    for kernel in (*clean, kernels.disk(round(size + 0.1)), torch.ones(6, 6) / 36):
        assert torch.equal(kernels.prepare(kernel), kernel)


@pytest.mark.parametrize("name", ["offset", "large"])
def test_the_command_prepares_a_file_and_says_so(capsys, name):
    np.save("in.npy", BLURRED)
    fits.writeto("psf.fits", MEASURED[name][0])
    command = ["restore", "in.npy", "-o", "out.npy", "--kernel", "psf.fits", "--json", "--overwrite"]
    assert main(command) == 0
    said = capsys.readouterr()
    assert "prepared the kernel" in said.err and "cropped it" in json.loads(said.out)["prepared"][-1]
    assert (
        psnr(torch.from_numpy(np.load("out.npy")), TRUTH) > psnr(restore(BLURRED, kernels.gaussian(1.5)), TRUTH) - 0.3
    )
    main([*command, "--no-prepare-kernel"])
    assert "kernels.prepare" in capsys.readouterr().err


@pytest.mark.parametrize("hyperstack", [False, True])
def test_each_channel_gets_its_own_psf(hyperstack):
    psfs = np.stack([bead(13, std=std) / bead(13, std=std).sum() for std in (2, 1.3, 0.7)]).astype(np.float32)
    blurred = np.stack([observe(plane, psf, 0.01) for plane, psf in zip(colour_photograph(32), psfs, strict=True)])
    for name, planes in (("in.tif", blurred), ("psf.tif", psfs)):
        options = {"imagej": True, "metadata": {"axes": "CYX"}} if hyperstack else {"photometric": "rgb"}
        tifffile.imwrite(name, planes, **options)
    assert main(["restore", "in.tif", "-o", "out.tif", "--kernel", "psf.tif"]) == 0
    wanted = restore(blurred[:, None], psfs[:, None])[:, 0] if hyperstack else restore(blurred, psfs[None])
    np.testing.assert_allclose(tifffile.imread("out.tif"), wanted, atol=2e-3)


def test_a_tinted_picture_of_one_blur_is_one_kernel():
    Image.fromarray((1000 * STREAK[..., None].numpy() * [0, 1, 0.5]).astype(np.uint8)).save("k.png")
    np.testing.assert_allclose(load_kernel("k.png")[0], STREAK, atol=1e-7)


@pytest.mark.parametrize(
    "table", [[[1, 2, 3], [4, 5, 6], [7, 8, 9]], [[0, 1, 2], [1, 2, 1], [2, 1, 0]], [[1, 2, 3, 4, 5]] * 5]
)
def test_whole_numbers_that_happen_to_count_are_values(table):
    np.savetxt("k.txt", table, "%d")
    np.testing.assert_array_equal(io.read_kernel("k.txt"), table)


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("index", [False, True])
def test_numbered_rows_and_columns_of_whole_numbers(header, index):
    table = np.rint(100 * bead(5)).astype(int)
    rows = [[*[number] * index, *row] for number, row in enumerate(table)]
    np.savetxt("k.csv", rows, "%d", ",", header=("," * index + "0,1,2,3,4") * header, comments="")
    np.testing.assert_array_equal(io.read_kernel("k.csv"), table)


def test_the_remedy_for_a_row_that_counts():
    Path("k.txt").write_text("0.0 1 2\n0.5 3 4\n0 2.5 1\n")
    np.testing.assert_array_equal(io.read_kernel("k.txt"), [[0, 1, 2], [0.5, 3, 4], [0, 2.5, 1]])


TABLES = [
    "0.5 1 0.25\n1.5 4 1\n",
    "   5.0000000e-01   1.0000000e+00   2.5000000e-01\r\n   1.5000000e+00   4.0000000e+00   1.0000000e+00\r\n",
    "0.5,1,0.25\n\n,,\n1.5, 4, 1\n",
    "PSF 2, 40x objective\n0,5;1;0,25\n1,5;4;1\n",
    "0,5\t1\t0,25\r1,5\t4\t1",
    '"0,5","1","0,25"\n"1,5","4","1"\n',
    "% measured\n0,5 1 0,25\n1,5 4 1\n",
    ",X0,X1,X2\nY0,0.5,1,0.25\nY1,1.5,4,1\n",
    "X0 X1 X2\nY0 0,5 1 0,25\nY1 1,5 4 1\n",
    "PSF\nrow;left;middle;right\nrow 1;0,5;1;0,25\nrow 2;1,5;4;1\n",
    ",-0.1,0,0.1\n-0.05,0.5,1,0.25\n0.05,1.5,4,1\n",
    "sep=;\n;0.5;1;0.25;\n;1.5;4;1;\n",
    ",0,1,2\n0,0.5,1.0,0.25\n1,1.5,4.0,1.0\n",
    "0,1,2\n0.5,1.0,0.25\n1.5,4.0,1.0\n",
    "\t0\t1\t2\n0\t0.5\t1.0\t0.25\n1\t1.5\t4.0\t1.0\n",
    '"","V1","V2","V3"\n"1",0.5,1,0.25\n"2",1.5,4,1\n',
    '"V1" "V2" "V3"\n"1" 0.5 1 0.25\n"2" 1.5 4 1\n',
    '"";"V1";"V2";"V3"\n"1";0,5;1;0,25\n"2";1,5;4;1\n',
]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_kernel_tables(tmp_path, table, encoding):
    (tmp_path / "k.csv").write_bytes(table.encode(encoding))
    np.testing.assert_allclose(load_kernel(str(tmp_path / "k.csv"))[0], np.array([[0.5, 1, 0.25], [1.5, 4, 1]]) / 8.25)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("1 2\n3\n", "line 2 has 1 values"),
        ("1 2\n3 x\n", "line 2 holds 'x'"),
        ("1 x\n3 4\n", "line 1 holds 'x'"),
        ("1,,2\n3,4,5\n", "line 1 holds ''"),
        (",0.02,0.04\n0.02,0.5,0.1\n0.04,0.1,0.2\n", "line 1 holds ''"),
        (",0.02,0.04,0.02,0\n0.02,0.1,0.2,0.1,0.02\n0.04,0.2,0.4,0.2,0.04\n", "line 1 holds ''"),
        ("0,25\n0,50\n0,25\n", "decimal comma"),
        ("#DIV/0!,0.1,0.2\n0.1,0.2,0.3\n", "line 1"),
        ("0 1 2\n0.5 3 4\n0 2.5 1\n", "line 1 counts 0, 1, 2, so it could hold labels or values: delete it"),
        ("1 0.5 0\n2 3 2.5\n3 4 1\n", "the first column counts 1, 2, 3.*write 1.0 for 1"),
        ("1 2 3\n4 5 6\n7 8 9\n1 1 1\n", "labels or values"),
        ("1 -1\n", "sums to zero"),
        ("1 nan\n", "NaN"),
        ("", "no numbers"),
    ],
)
def test_doubtful_tables_name_the_cause(tmp_path, table, message):
    (tmp_path / "k.txt").write_text(table)
    with pytest.raises(ValueError, match=message):
        load_kernel(str(tmp_path / "k.txt"))
