"""A TIFF file comes back whole. Inverting its picture stands in for restoring it."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from torch_dtvp import io
from torch_dtvp._cli.main import main

from ..cli.test_files import RGB8, RGB16

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]
GREY, STACK = RGB8[..., 0].copy(), RGB16.transpose(2, 0, 1).repeat(2, 0)[:5].copy()
FIRE = (np.arange(256) * [[3], [1.5], [0.5]]).clip(0, 255).astype(np.uint8)
COMPRESSIONS = pytest.mark.parametrize("compression", [None, "zlib"])


def inverted(top=255, target="out.tif", **options):
    picture = io.read("in.tif")
    io.write(target, [top - image for image in picture.images], like=picture, **options)
    return tifffile.TiffFile(target) if target.endswith("tif") else Image.open(target)


def equal(first, second):
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("as_float", [False, True])
@pytest.mark.parametrize("options", [{}, {"imagej": True, "byteorder": ">"}])
def test_a_stack_in_one_directory(options, as_float):
    tifffile.imwrite("in.tif", STACK, truncate=True, metadata={"axes": "ZYX"}, **options)
    series = inverted(65535, as_float=as_float).series[0]
    assert series.axes == "ZYX" and (series.dataoffset is not None or not options)  # ImageJ needs one block
    equal(series.asarray(), 65535 - STACK)


def test_a_metamorph_stack():
    planes = struct.pack("<6I", 1, 1, 2451545, 0, 2451545, 0) * len(STACK)
    uic = [(33628, 4, 2, (0, 1), False), (33629, 5, 3 * len(STACK), planes, False)]
    tifffile.imwrite("in.tif", STACK, truncate=True, extratags=uic, metadata={}, software="MetaMorph")
    with tifffile.TiffFile("in.tif") as tiff:
        entry, description = tiff.pages[0].tags[33629].offset, tiff.pages[0].description.encode()
    data = bytearray(Path("in.tif").read_bytes().replace(description, b" " * len(description)))
    data[entry + 4 : entry + 8] = struct.pack("<I", len(STACK))  # MetaMorph counts planes, not values
    Path("in.tif").write_bytes(data)
    result = inverted(65535)
    assert result.is_stk
    equal(result.asarray(), 65535 - STACK)
    with pytest.warns(UserWarning, match="MetaMorph tags"):
        equal(inverted(65535, "float.tif", as_float=True).asarray(), 65535 - STACK)


@pytest.mark.parametrize("bits", [1, 2, 4, 12])
def test_packed_samples_keep_their_brightness(bits):
    top = 2**bits - 1
    pixels = (STACK[0] >> (16 - bits)).astype(bool if bits == 1 else np.min_scalar_type(top))
    tifffile.imwrite("in.tif", pixels, bitspersample=bits, photometric="minisblack")
    page, png = inverted(max(top, 255)).pages[0], np.array(inverted(max(top, 255), "out.png"))
    np.testing.assert_allclose(page.asarray() / (2**page.bitspersample - 1), 1 - pixels / top, atol=1e-9)
    np.testing.assert_allclose(png / np.iinfo(png.dtype).max, 1 - pixels / top, atol=1e-5)


@COMPRESSIONS
def test_imagej_keeps_its_axes_luts_labels_and_ranges(compression):
    stack = (STACK[:4] >> 8).astype(np.uint8).reshape(2, 2, 24, 32)
    metadata = {
        "axes": "TCYX",
        "unit": "um",
        "LUTs": [FIRE, FIRE[::-1]],
        "Labels": list("abcd"),
        "Ranges": (0, 9, 1, 8),
    }
    options = {"colormap": FIRE.astype(np.uint16) << 8, "resolution": (4, 4), "compression": compression}
    tifffile.imwrite("in.tif", stack, imagej=True, metadata=metadata, **options)
    result = inverted()
    equal(result.asarray(), 255 - stack)
    equal(result.pages[0].colormap, options["colormap"])
    np.testing.assert_equal(result.imagej_metadata, tifffile.TiffFile("in.tif").imagej_metadata)
    assert result.pages[0].resolution == (4, 4)


def test_palettes_keep_their_depth_and_their_alpha():
    ramp = np.arange(65536, dtype=np.uint16)[None].repeat(3, 0)
    tifffile.imwrite("in.tif", STACK[0] >> 5, colormap=ramp)
    equal(inverted(65535).asarray()[..., 1], 65535 - (STACK[0] >> 5))
    Image.fromarray(RGB8).quantize(16).convert("PA").save("in.tif")
    equal(inverted(target="alpha.tif").asarray(), np.array(Image.open("in.tif").convert("RGBA")) ^ [255, 255, 255, 0])
    tifffile.imwrite(
        "in.tif", GREY > 128, photometric="minisblack", extratags=[(320, "H", 6, (0, 65535, 0, 0, 65535, 0), 0)]
    )
    with tifffile.TiffFile("in.tif", mode="r+") as tiff:
        tiff.pages[0].tags[262].overwrite(3)
    equal(io.read("in.tif").image, 255 * np.stack([GREY > 128, 0 * GREY, GREY <= 128]))


@pytest.mark.parametrize(
    ("photometric", "extras"), [("rgb", [0]), ("rgb", [0, 2]), ("minisblack", [0, 0, 0, 0]), ("minisblack", [2, 0])]
)
def test_extra_bands_are_restored_and_never_become_alpha(photometric, extras):
    colours = 3 if photometric == "rgb" else 1
    pixels = np.dstack([RGB8, RGB8[::-1]])[..., : colours + len(extras)] | 1
    tifffile.imwrite(
        "in.tif", pixels, photometric=photometric, extrasamples=extras, planarconfig="contig", compression="lzw"
    )
    page = inverted().pages[0]
    assert page.extrasamples == tuple(extras)
    equal(page.asarray(), np.where([0] * colours + extras, pixels, 255 - pixels))
    with pytest.raises(ValueError, match="bands"):
        inverted(target="out.png")


def test_premultiplied_alpha_becomes_straight_in_png():
    tifffile.imwrite("in.tif", np.dstack([RGB8 // 3, np.full_like(GREY, 85)]), extrasamples=["assocalpha"])
    equal(inverted().asarray()[..., :3], 85 - RGB8 // 3)
    equal(np.array(inverted(target="out.png"))[..., :3], 255 - RGB8 // 3 * 3)


def halved(pixels):
    return pixels.reshape(*pixels.shape[:-2], 12, 2, 16, 2).mean((-3, -1)).round().astype(pixels.dtype)


@COMPRESSIONS
def test_overviews_are_drawn_anew_and_thumbnails_copied(compression):
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(RGB8[:3, :3], subfiletype=1, photometric="rgb")
        tiff.write(GREY, compression=compression)
        tiff.write(halved(GREY), subfiletype=1)
        tiff.write(halved(GREY) // 2, subfiletype=1)  # its values are not the page's
    assert io.read("in.tif").image.shape == (1, 24, 32)
    thumbnail, _, overview, dimmer = inverted().pages
    equal(thumbnail.asarray(), RGB8[:3, :3])
    equal(overview.asarray(), halved(255 - GREY))
    equal(dimmer.asarray(), halved(GREY) // 2)


@pytest.mark.parametrize("ome", [False, True])
def test_a_smaller_page_that_is_not_marked_as_a_view_keeps_its_own_values(ome, capsys):
    pages = STACK[0] // 25, halved(STACK[0])
    with tifffile.TiffWriter("in.tif", ome=ome) as tiff:
        for page in pages:
            tiff.write(page)
    equal(inverted(65535).pages[1].asarray(), 65535 - pages[1])
    assert main(["restore", "in.tif", "-o", "restored.tif"]) == 0
    assert "each is restored on its own" in capsys.readouterr().err
    assert tifffile.imread("restored.tif", key=1).mean() == pytest.approx(pages[1].mean(), rel=0.01)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@COMPRESSIONS
def test_an_ome_lookup_table_stays_one(dtype, compression):
    stack, top = (STACK[:2] >> 8).astype(dtype), np.iinfo(dtype).max
    lut = np.random.default_rng(0).integers(65536, size=(3, top + 1), dtype=np.uint16)
    options = {"description": ome_xml(stack), "metadata": None, "colormap": lut, "compression": compression}
    tifffile.imwrite("in.tif", stack, photometric="palette", **options)
    result = inverted(top)
    assert result.ome_metadata == tifffile.TiffFile("in.tif").ome_metadata
    equal(result.asarray(), top - stack)
    equal(result.pages[1].aspage().colormap, lut)


def ome_xml(stack):
    xml = tifffile.OmeXml()
    xml.addimage(stack.dtype, stack.shape, (len(stack), 1, 1, *stack.shape[1:], 1), axes="CYX")
    return xml.tostring()


def test_micromanager_keeps_its_header_and_its_index_as_floats():
    """The planes are stored in an order that only the index tells."""
    summary = {"MicroManagerVersion": "2.0", "Frames": 1, "Slices": 2, "Channels": 2, "Positions": 1}
    text, places = json.dumps(summary | {"PixelType": "GRAY16"}).encode().ljust(200), [(1, 1), (0, 0), (1, 0), (0, 1)]
    data, index, note = bytes(40) + text, [], b'{"PixelType": "GRAY16"}\0'
    for place, plane in zip(places, STACK, strict=False):
        index += [*place, 0, 0, len(data)]
        pixels, values = len(data) + 162, len(data) + 162 + plane.nbytes
        shorts = {256: 32, 257: 24, 258: 16, 259: 1, 262: 1, 277: 1, 278: 24, 296: 3}
        entries = [(code, 3, 1, value) for code, value in shorts.items()] + [
            (273, 4, 1, pixels),
            (279, 4, 1, plane.nbytes),
        ]
        entries += [(282, 5, 1, values), (283, 5, 1, values), (51123, 2, len(note), values + 8)]
        data += struct.pack("<H" + "HHII" * 13, 13, *(number for entry in sorted(entries) for number in entry))
        data += struct.pack("<I", 0 if place == places[-1] else values + 8 + len(note))
        data += plane.tobytes() + struct.pack("<II", 5, 2) + note
    end, comment = len(data), b'{"Summary": "dusk"}'
    start = struct.pack(
        "<4s9I", b"II*\0", index[4], 54773648, end, 483765892, 0, 99384722, end + 88, 2355492, len(text)
    )
    blocks = struct.pack("<24I", 3453623, 4, *index, 84720485, len(comment)) + comment
    Path("in.tif").write_bytes(start + data[40:] + blocks)
    before, after = tifffile.TiffFile("in.tif"), inverted(65535, as_float=True)
    assert before.series[0].kind == after.series[0].kind == "mmstack" and after.series[0].dtype == np.float32
    equal(after.asarray(), 65535 - before.asarray())
    equal(np.array(Image.open("out.tif")), 65535 - STACK[0])
    assert after.pages[3].aspage().tags["XResolution"].value == (5, 2)
    metadata = after.micromanager_metadata
    assert metadata["Comments"] == {"Summary": "dusk"} and metadata["Summary"]["PixelType"] == "GRAY32"


@pytest.mark.parametrize("byteorder", "<>")
def test_fractions_keep_their_count(byteorder):
    fractions = [(286, 5, 1, (3, 2), True), (65000, 10, 2, (-1, 2, 7, 3), True)]
    tifffile.imwrite("in.tif", GREY, compression="zlib", extratags=fractions, byteorder=byteorder)
    tags = inverted().pages[0].tags
    assert [(tags[code].count, tags[code].value) for code, *_ in fractions] == [tag[2:4] for tag in fractions]


@pytest.mark.parametrize("as_float", [False, True])
def test_an_ome_pyramid(as_float):
    with tifffile.TiffWriter("in.tif", ome=True, bigtiff=True) as tiff:
        options = {"tile": (16, 16), "compression": "zlib"}
        tiff.write(STACK, subifds=1, metadata={"axes": "CYX", "PhysicalSizeX": 0.1}, **options)
        tiff.write(halved(STACK), subfiletype=1, **options)
    result = inverted(65535, as_float=as_float)
    full, half = result.series[0].levels
    assert 'PhysicalSizeX="0.1"' in result.ome_metadata and ('Type="float"' in result.ome_metadata) == as_float
    equal(full.asarray(), 65535 - STACK)
    np.testing.assert_allclose(half.asarray(), halved(65535 - STACK), atol=0.5)


@COMPRESSIONS
def test_geotiff_tags_and_no_data(compression):
    pixels = np.where(np.indices(GREY.shape)[1] < 5, 0, GREY | 1).astype(np.uint8)
    pixels[9, 9] = 255
    geo = [(33550, "d", 3, (30, 30, 0), 1), (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 1), 1), (42113, "s", 0, "0", 1)]
    tifffile.imwrite("in.tif", pixels, extratags=geo, compression=compression)
    equal(io.read("in.tif").image.mask[0], pixels == 0)
    result = inverted()
    equal(result.asarray(), np.where(pixels, (255 - pixels).clip(1), 0))
    assert [result.pages[0].tags[tag[0]].value for tag in geo] == [tag[3] for tag in geo]
    with pytest.warns(UserWarning, match="will not keep its GeoTIFF tags, no-data"):
        inverted(target="out.png")


@pytest.mark.parametrize("compression", ["group3", "group4"])
def test_a_fax_is_read(compression):
    Image.fromarray(GREY > 128).save("in.tif", compression=compression)
    equal(io.read("in.tif").image[0], 255 * (GREY > 128))


def test_a_file_that_has_lost_a_tag_is_refused_and_the_logger_is_left_alone(caplog):
    tifffile.imwrite("in.tif", STACK, ome=True)  # which puts the description last
    Path("in.tif").write_bytes(Path("in.tif").read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated or damaged"):
        io.read("in.tif")
    assert "tifffile" in {record.name for record in caplog.records}
