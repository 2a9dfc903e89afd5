"""FITS, the newer photographic formats, and metadata on its way between formats."""

import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import ExifTags, Image, ImageOps, PngImagePlugin

from torch_dtvp import io
from torch_dtvp._cli import restore_command
from torch_dtvp._cli.main import main

from ..cli.test_files import ICC, RGB, RGB8, RGB16

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]
pillow_heif.register_heif_opener()
XMP, IPTC = b"<x:xmpmeta>harbour</x:xmpmeta>", b"\x1c\x02\x78\x00\x07harbour"
SKY = (1000 * RGB[..., 0]).astype(np.float32)


def changed(source, target, change=lambda image: image, **options):
    picture = io.read(source)
    io.write(target, [change(image) for image in picture.images], like=picture, **options)
    return target


def camera_exif():
    exif = Image.Exif()
    exif.update({ExifTags.Base.Make: "Camera", ExifTags.Base.Orientation: 6})
    exif[ExifTags.IFD.Exif], exif[ExifTags.IFD.GPSInfo] = {ExifTags.Base.ISOSpeedRatings: 800}, {1: "N"}
    return exif.tobytes()


@pytest.mark.parametrize(
    "route", ["jpg", "tif tif jpg", "png webp avif heic jpg", "webp webp", "avif avif", "heic heic"]
)
def test_exif_xmp_and_the_profile_travel(route):
    Image.fromarray(RGB8).save("0.jpg", quality=98, subsampling=0, exif=camera_exif(), xmp=XMP, icc_profile=ICC)
    path = "0.jpg"
    for index, suffix in enumerate(route.split(), 1):
        path = changed(path, f"{index}.{suffix}")
        with Image.open(path) as image:
            exif = image.getexif()
            assert (exif[271], exif.get_ifd(ExifTags.IFD.Exif)[34855], exif.get_ifd(0x8825)[1]) == ("Camera", 800, "N")
            assert (image.info["xmp"], image.info["icc_profile"]) == (XMP, ICC)
            assert np.abs(np.array(ImageOps.exif_transpose(image), float) - np.rot90(RGB8, -1)).mean() < 6


def test_iptc_and_comments_travel_between_tiff_and_jpeg():
    tifffile.imwrite("in.tif", RGB8, description="dusk", metadata=None, extratags=[(33723, 7, len(IPTC), IPTC, True)])
    with Image.open(changed(changed("in.tif", "a.jpg"), "b.jpg")) as jpeg:
        assert jpeg.info["comment"] == b"dusk" and jpeg.info["photoshop"][0x404] == IPTC
    page = tifffile.TiffFile(changed("b.jpg", "c.tif")).pages[0]
    assert page.description == "dusk" and page.tags[33723].value == IPTC


@pytest.mark.parametrize(
    ("resolution", "unit", "target"), [(254_000, "inch", "out.jpg"), (1e8, "centimeter", "out.png")]
)
def test_a_loss_is_said_before_the_work(capsys, monkeypatch, resolution, unit, target):
    real, said = restore_command._restore_page, []
    monkeypatch.setattr(
        restore_command, "_restore_page", lambda *each: said.append(capsys.readouterr().err) or real(*each)
    )
    tifffile.imwrite("in.tif", RGB8, resolution=(resolution,) * 2, resolutionunit=unit)
    assert main(["restore", "in.tif", "-o", target]) == 0
    assert f"{target} will not keep its resolution" in said[0] and "dpi" not in Image.open(target).info


@pytest.mark.parametrize(("bits", "lossless"), [(12, False), (8, True), (12, True), (16, True)])
@pytest.mark.parametrize("channels", [0, slice(None)])
def test_deep_and_lossless_jpeg(bits, lossless, channels):
    pixels = np.ascontiguousarray(RGB16[..., channels] >> (16 - bits), np.uint8 if bits == 8 else np.uint16)
    options = {"lossless": True} if lossless else {"level": 98, "subsampling": "444"}
    Path("in.jpg").write_bytes(imagecodecs.jpeg8_encode(pixels, bitspersample=bits, **options))
    result = imagecodecs.jpeg8_decode(
        Path(changed("in.jpg", "out.jpg", lambda image: 2**bits - 1 - image)).read_bytes()
    )
    assert np.abs(2.0**bits - 1 - result - pixels).mean() <= (0 if lossless else 8)


def test_a_png_with_a_large_xmp_chunk():
    texts, xmp = PngImagePlugin.PngInfo(), "<x>" + "history " * 300_000 + "</x>"
    texts.add_itxt("XML:com.adobe.xmp", xmp, zip=True)
    Image.fromarray(RGB8).save("in.png", pnginfo=texts)
    assert texts.chunks[0][1] in Path(changed("in.png", "out.png")).read_bytes()
    assert tifffile.TiffFile(changed("in.png", "out.tif")).pages[0].tags[700].value == xmp.encode()
    with pytest.warns(UserWarning, match="will not keep its XMP"):
        changed("in.png", "out.jpg")


def test_ten_bit_photographs_keep_their_depth():
    Path("in.avif").write_bytes(imagecodecs.avif_encode(RGB16 >> 6, 100, bitspersample=10))
    deep = changed(changed(changed("in.avif", "a.avif"), "b.heic"), "c.heic")
    assert pillow_heif.open_heif(deep).info["bit_depth"] == 10
    assert np.abs(imagecodecs.imread(changed(deep, "d.png")) - RGB16.astype(float)).mean() < 600


def test_an_array_of_many_bands():
    np.save("in.npy", np.dstack([RGB8, RGB8]))
    assert io.read("in.npy").image.shape == (6, 24, 32)


@pytest.mark.parametrize("name", ["in.fits", "in.fits.gz"])
def test_fits_keeps_its_headers_extensions_and_gaps(name):
    holed = np.where(np.eye(24, 32) > 0, np.nan, SKY).astype(np.float32)
    science, table = fits.ImageHDU(holed, name="SCI"), fits.BinTableHDU(np.rec.array([(1, 2.0)], names="a,b"))
    science.header["CRVAL1"] = 187.25, "degrees"
    others = [fits.ImageHDU(SKY, name="ERR"), fits.CompImageHDU(np.stack([SKY, SKY]), name="SCI"), table]
    fits.HDUList([fits.PrimaryHDU(), science, *others]).writeto(name, checksum=True)
    with (
        fits.open(name) as old,
        fits.open(changed(name, "out" + name[2:], lambda image: image + 7), checksum=True) as new,
    ):
        np.testing.assert_array_equal(new[1].data, holed + 7)
        np.testing.assert_array_equal(new[2].data, SKY)
        np.testing.assert_array_equal(new[3].data, old[3].data + 7)
        assert isinstance(new[3], fits.CompImageHDU) and new[4].data["b"] == 2
        assert new[1].header.cards["CRVAL1"].image == science.header.cards["CRVAL1"].image


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("scaling", [{}, {"BZERO": 32768}, {"BSCALE": 0.25, "BZERO": 100.0, "BLANK": -999}])
def test_scaled_integers_in_fits(kind, scaling):
    raw = np.where(np.eye(24, 32) > 0, -999, SKY).astype(np.int16)
    hdu = kind(raw)
    hdu.header.update(scaling)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto("in.fits")
    values = fits.getdata("in.fits")
    np.testing.assert_array_equal(np.ma.filled(io.read("in.fits").image[0], np.nan), values)
    for target, as_float in (("same.fits", False), ("float.fits", True)):
        changed("in.fits", target, lambda image: image + 7, as_float=as_float)
        assert fits.getheader(target, 1)["BITPIX"] == (-32 if as_float else 16)
        np.testing.assert_array_equal(fits.getdata(target), values + 7)


def test_the_command_takes_nan_as_unobserved_and_names_a_missing_extra(capsys, monkeypatch):
    fits.writeto("in.fits", np.stack([np.where(np.eye(24, 32) > 0, np.nan, SKY), np.nan * SKY]))
    assert main(["restore", "in.fits", "-o", "out.fits"]) == 0
    np.testing.assert_array_equal(np.isnan(fits.getdata("out.fits")), np.isnan(fits.getdata("in.fits")))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    assert main(["restore", "in.fits", "-o", "out.tif"]) == 1
    assert "pip install '.[fits]'" in capsys.readouterr().err
