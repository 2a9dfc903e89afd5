"""What a file declares is kept or named, and what it lacks is refused only if that is pixels."""

import json
import struct
import subprocess
import sys
import tracemalloc
from io import BytesIO
from os import environ
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin

from torch_dtvp import io
from torch_dtvp._cli.main import main
from torch_dtvp.io import _bmp

from ..cli.test_files import RGB8, RGB16
from .test_formats import SKY, changed

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]


def jpeg(**options):
    file = BytesIO()
    Image.fromarray(RGB8).save(file, "JPEG", **options)
    return file.getvalue()


JPEGS = {
    "baseline": jpeg(),
    "progressive": jpeg(progressive=True),
    "restarts": jpeg(restart_marker_blocks=1, subsampling=0),
    "deep": bytes(imagecodecs.jpeg8_encode(RGB16 >> 4, bitspersample=12)),
}


@pytest.mark.parametrize("kind", JPEGS)
def test_a_jpeg_may_lack_its_end_but_not_its_pixels(kind):
    data = JPEGS[kind]
    Path("whole.jpg").write_bytes(data)
    for ending in (b"", b"\xff", bytes(100)):
        Path("in.jpg").write_bytes(data[:-2] + ending)
        with pytest.warns(UserWarning, match="lacks its end marker"):
            np.testing.assert_array_equal(io.read("in.jpg").image, io.read("whole.jpg").image)
    last_scan, last_restart = data.rindex(b"\xff\xda"), data.rfind(b"\xff\xd1")
    for length in (len(data) - 20, last_scan, max(last_scan + 20, last_restart)):
        for filling in (b"", bytes(500)):
            Path("in.jpg").write_bytes(data[:length] + filling)
            with pytest.raises(ValueError, match="truncated"):
                io.read("in.jpg")


def test_a_picture_appended_to_a_jpeg_is_named_and_padding_is_not():
    Path("in.jpg").write_bytes(jpeg() + bytes(99))
    changed("in.jpg", "padded.jpg")
    Path("in.jpg").write_bytes(jpeg() + jpeg())
    with pytest.warns(UserWarning, match="appended pictures"):
        changed("in.jpg", "out.jpg")


def test_heic_keeps_its_primary_image():
    images = pillow_heif.HeifFile()
    for pixels in (RGB8, RGB8[::-1]):
        images.add_from_pillow(Image.fromarray(pixels))
    images.save("in.heic", primary_index=1)
    assert pillow_heif.open_heif(changed("in.heic", "out.heic")).primary_index == 1
    with pytest.warns(UserWarning, match="primary image"):
        changed("in.heic", "out.tif")


@pytest.mark.parametrize(
    ("box", "loss"), [(b"clap" + struct.pack(">8I", 16, 1, 16, 1, 0, 1, 0, 1), "crop"), (b"tmap", "gain map")]
)
def test_what_an_avif_declares_beside_its_pixels_is_named(box, loss):
    data = bytearray(imagecodecs.avif_encode(RGB8))
    box, end = struct.pack(">I", len(box) + 4) + box, data.index(b"ipma") - 4
    extent = data.index(struct.pack(">I", data.index(b"mdat") + 4), data.index(b"iloc"))
    for at in (extent, *(data.index(kind) - 4 for kind in (b"meta", b"iprp", b"ipco"))):
        data[at : at + 4] = struct.pack(">I", int.from_bytes(data[at : at + 4]) + len(box))
    Path("in.avif").write_bytes(data[:end] + box + data[end:])
    with pytest.warns(UserWarning, match=f"will not keep its {loss}"):
        changed("in.avif", "out.avif")


def test_a_png_gamma_is_kept_or_named_unless_it_is_the_usual_one():
    for name, gamma in (("usual.png", 45455), ("linear.png", 100_000)):
        chunks = PngImagePlugin.PngInfo()
        chunks.add(b"gAMA", struct.pack(">I", gamma))
        Image.fromarray(RGB8).save(name, pnginfo=chunks)
    changed("usual.png", "usual.tif")
    assert Image.open(changed("linear.png", "out.png")).info["gamma"] == 1
    with pytest.warns(UserWarning, match="will not keep its gamma"):
        changed("linear.png", "linear.tif")


def test_a_fits_image_may_lack_its_padding_but_not_its_pixels():
    fits.writeto("whole.fits", SKY)
    data = Path("whole.fits").read_bytes()[: 2880 + SKY.nbytes]
    Path("in.fits").write_bytes(data)
    with pytest.warns(UserWarning, match="padding"):
        np.testing.assert_array_equal(fits.getdata(changed("in.fits", "out.fits")), SKY)
    Path("in.fits").write_bytes(data[:-1])
    with pytest.raises(ValueError, match="truncated"):
        io.read("in.fits")


def test_the_command_names_the_extensions_that_it_restores(capsys):
    cube = fits.ImageHDU(np.stack([SKY, np.nan * SKY]), fits.Header({"DATAMIN": 0, "DATAMAX": 1}), "SIGNAL")
    declared = fits.ImageHDU(SKY, fits.Header({"HDUCLAS2": "ERROR"}), "SECOND")
    fits.HDUList([fits.PrimaryHDU(), cube, fits.ImageHDU(SKY, name="BACKGROUND"), declared]).writeto("in.fits")
    assert main(["restore", "in.fits", "-o", "out.fits", "--json"]) == 0
    out, err = capsys.readouterr()
    assert "restoring SIGNAL, and copying BACKGROUND, SECOND" in err and json.loads(out)["notes"][0] in err
    data, header = fits.getdata("out.fits", 1, header=True)
    assert (header["DATAMIN"], header["DATAMAX"]) == pytest.approx((data[0].min(), data[0].max()))


@pytest.mark.parametrize("name", ["in.fits", "in.tif"])
def test_a_huge_file_is_refused_before_it_is_read(name):
    if name == "in.tif":
        tifffile.imwrite(name, shape=(6000, 6000), dtype="u1")
    else:
        fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 6000, "NAXIS2": 6000}).tofile(name)
        with open(name, "r+b") as file:
            file.truncate(2880 + 36_000_000)
    tracemalloc.start()
    with pytest.raises(ValueError, match="declares 36,000,000 pixels"):
        io.read(name, max_pixels=1e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_bands_count_as_pixels():
    bands = np.zeros((20, 20, 10), np.uint8)
    tifffile.imwrite("in.tif", bands, photometric="minisblack", planarconfig="contig")
    np.save("in.npy", bands)
    for name in ("in.tif", "in.npy"):
        with pytest.raises(ValueError, match="declares 4,000 pixels"):
            io.read(name, max_pixels=1000)


def test_a_folder_serves_bmp_and_jfif_and_names_the_rest(capsys):
    Path("in/deeper").mkdir(parents=True)
    Path("in/notes.txt").touch()
    Path("in/b.jfif").write_bytes(jpeg())
    Image.fromarray(RGB8).save("in/a.bmp", dpi=(300, 300))
    assert main(["restore", "in", "-o", "out"]) == 0
    assert "left out deeper/, notes.txt" in capsys.readouterr().err
    assert [Image.open(path).format for path in sorted(Path("out").iterdir())] == ["BMP", "JPEG"]
    with Image.open(changed("in/a.bmp", "inverted.bmp", lambda image: 255 - image)) as result:
        np.testing.assert_array_equal(result, 255 - RGB8)
        assert result.info["dpi"] == pytest.approx((300, 300), abs=0.1)


def test_a_name_that_the_code_page_lacks_does_not_end_the_command():
    Image.fromarray(RGB8).save("in.png")
    command = [sys.executable, "-m", "torch_dtvp", "maps", "in.png", "-o", "地図.png", "--save", "地図.npz"]
    finished = subprocess.run(command, env=environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert finished.returncode == 0 and Path("地図.npz").exists(), finished.stderr


@pytest.mark.parametrize(("header", "lost"), [(40, ()), (124, ("colour profile",))])
def test_only_the_longest_bmp_header_names_a_profile(header, lost):
    """After a short header, the same bytes are pixels."""
    Image.fromarray(RGB8).save("a.bmp")
    plain = Path("a.bmp").read_bytes()
    data = bytearray(plain[:54] + bytes(header - 40) + plain[54:])
    data[10], data[14], data[70:74] = 14 + header, header, b"DEBM"
    Path("a.bmp").write_bytes(data)
    (page,) = _bmp.read(Path("a.bmp"), np.inf)
    assert page.unwritable_metadata == lost
