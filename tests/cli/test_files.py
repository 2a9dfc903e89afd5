"""What goes into ``dtvp restore`` comes out in the same form."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from torch_dtvp import kernels, restore
from torch_dtvp._cli.main import main

from ..helpers import STREAK, colour_photograph, observe

RGB = observe(colour_photograph(32)).clamp(0, 1).permute(1, 2, 0).numpy()[:24]
RGB8, RGB16 = (np.ascontiguousarray(np.rint(RGB * np.iinfo(dtype).max), dtype) for dtype in (np.uint8, np.uint16))
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def restored(source, suffix=None, *options):
    target = source.with_name("out" + (suffix or source.suffix))
    assert main(["restore", str(source), "-o", str(target), *map(str, options)]) == 0
    return target


def expected(pixels, kernel=None, top=None):
    values = restore(np.ma.atleast_3d(pixels).transpose(2, 0, 1), kernel).movedim(0, 2).numpy().reshape(pixels.shape)
    return values if pixels.dtype.kind == "f" else np.rint(values).clip(0, top or np.iinfo(pixels.dtype).max)


@pytest.mark.parametrize("pixels", [RGB8, RGB16], ids=["8", "16"])
@pytest.mark.parametrize(("channels", "colours"), [([0], 1), ([0, 1], 1), ([0, 1, 2], 3), ([0, 1, 2, 0], 3)])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_png_keeps_depth_and_alpha(tmp_path, pixels, channels, colours, suffix):
    pixels = np.ascontiguousarray(pixels[..., channels])
    imagecodecs.imwrite(tmp_path / "in.png", pixels.squeeze().copy())
    target = restored(tmp_path / "in.png", suffix)
    result = np.atleast_3d(imagecodecs.imread(target) if suffix == ".png" else tifffile.imread(target))
    assert result.dtype == pixels.dtype
    np.testing.assert_allclose(result[..., :colours], expected(pixels[..., :colours]), atol=1)
    np.testing.assert_array_equal(result[..., colours:], pixels[..., colours:])


def test_palette_becomes_colour_with_its_transparency(tmp_path):
    Image.fromarray(RGB8).quantize(64).save(tmp_path / "in.png", transparency=0)
    source, result = (
        np.array(Image.open(tmp_path / "in.png").convert("RGBA")),
        np.array(Image.open(restored(tmp_path / "in.png"))),
    )
    np.testing.assert_array_equal(result[..., 3], source[..., 3])
    hidden = source[..., 3:].repeat(3, 2) == 0
    wanted = np.where(hidden, source[..., :3], expected(np.ma.array(source[..., :3], mask=hidden)))
    np.testing.assert_allclose(result[..., :3], wanted, atol=1)


@pytest.mark.parametrize("source", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("target", [".png", ".jpg", ".tif"])
def test_profile_resolution_and_orientation_are_kept(tmp_path, source, target):
    exif = Image.Exif()
    exif[0x0112] = 3
    Image.fromarray(RGB8).save(tmp_path / f"in{source}", icc_profile=ICC, dpi=(300, 150), exif=exif)
    with Image.open(restored(tmp_path / f"in{source}", target)) as result:
        assert result.info["icc_profile"] == ICC
        assert [float(value) for value in result.info["dpi"]] == pytest.approx([300, 150], abs=0.1)
        assert np.abs(np.array(ImageOps.exif_transpose(result), float) - RGB8[::-1, ::-1]).mean() < 8


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_kernel_lies_on_the_upright_image(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB8[..., 0]).save(tmp_path / "in.png", exif=exif)
    np.save(tmp_path / "kernel.npy", STREAK)
    target = restored(tmp_path / "in.png", None, "--kernel", tmp_path / "kernel.npy")
    source, result = (np.array(ImageOps.exif_transpose(Image.open(path))) for path in (tmp_path / "in.png", target))
    np.testing.assert_allclose(result, expected(source, STREAK), atol=1)


def test_cmyk_stays_cmyk(tmp_path):
    cmyk = Image.fromarray(RGB8).convert("CMYK")
    cmyk.save(tmp_path / "in.jpg", quality=95)
    result = Image.open(restored(tmp_path / "in.jpg"))
    assert result.mode == "CMYK" and np.abs(np.array(result, float) - np.array(cmyk)).mean() < 6


@pytest.mark.parametrize("pixels", [RGB8, RGB16, 1e4 * RGB - 50], ids=["8", "16", "float"])
def test_multi_page_lzw_tiff(tmp_path, pixels):
    stack = np.moveaxis(pixels, 2, 0)
    tifffile.imwrite(tmp_path / "in.tif", stack, photometric="minisblack", compression="lzw")
    result = tifffile.imread(restored(tmp_path / "in.tif"))
    assert result.dtype == stack.dtype
    np.testing.assert_allclose(result, [expected(page) for page in stack], atol=1)


def test_planar_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.moveaxis(RGB16, 2, 0), photometric="rgb", planarconfig="separate")
    np.testing.assert_allclose(
        tifffile.imread(restored(tmp_path / "in.tif")), np.moveaxis(expected(RGB16), 2, 0), atol=1
    )


@pytest.mark.parametrize(("dtype", "top"), [(np.uint8, 255), (np.uint16, 65535)])
def test_overshoot_is_clipped_not_wrapped(tmp_path, dtype, top):
    pixels = (top * (RGB[..., 0] > 0.6)).astype(dtype)
    np.save(tmp_path / "in.npy", pixels)
    result = np.load(restored(tmp_path / "in.npy", None, "--kernel", "gaussian:0.6", "--no-float"))
    assert (result.dtype, result.min(), result.max()) == (dtype, 0, top)
    np.testing.assert_allclose(result, expected(pixels, kernels.gaussian(0.6), top), atol=1)


@pytest.mark.parametrize(
    ("pixels", "suffix", "message"),
    [
        (RGB16, ".jpg", "lose the depth"),
        (RGB, ".png", "lose the depth"),
        (RGB8.T, ".png", "lose 2 of its 3 pages"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, capsys, pixels, suffix, message):
    np.save(tmp_path / "in.npy", pixels)
    assert main(["restore", str(tmp_path / "in.npy"), "-o", str(tmp_path / f"out{suffix}")]) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def test_a_huge_header_is_refused_before_decoding(tmp_path, capsys):
    data = imagecodecs.png_encode(RGB8)
    header = b"IHDR" + struct.pack(">II", 50_000, 50_000) + data[24:29]
    (tmp_path / "in.png").write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    assert main(["restore", str(tmp_path / "in.png"), "-o", str(tmp_path / "out.png")]) == 1
    assert "declares 2,500,000,000 pixels" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
def test_truncated_and_oversized_files_are_named(tmp_path, capsys, suffix):
    path = tmp_path / f"in{suffix}"
    np.save(path, RGB8) if suffix == ".npy" else Image.fromarray(RGB8).save(path)
    command = ["restore", str(path), "-o", str(tmp_path / "out.tif")]
    assert main([*command, "--max-pixels", "100"]) == 1
    assert "--max-pixels" in capsys.readouterr().err
    path.write_bytes(path.read_bytes()[:-150])
    assert main(command) == 1
    assert f"{path}: it is truncated" in capsys.readouterr().err


def test_a_stack_that_has_lost_pages_is_not_taken_for_whole(tmp_path):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, RGB8.T.copy(), photometric="minisblack", compression="lzw")
    with tifffile.TiffFile(path) as tiff:
        cut = tiff.pages[2].offset
    path.write_bytes(path.read_bytes()[:cut])
    assert main(["restore", str(path), "-o", str(tmp_path / "out.tif")]) == 1
