"""Over generated layouts: every array is changed as its page was, or is copied. None is replaced by another."""

import numpy as np
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_dtvp import io

DTYPES = st.sampled_from(["u1", "u2", "i2", "f4"])


def blocks(rng, shape, dtype):
    """Constant in squares of four, so that every level of a pyramid is exact."""
    return rng.integers(1, 100, (*shape[:-2], shape[-2] // 4, shape[-1] // 4)).repeat(4, -1).repeat(4, -2).astype(dtype)


def raised_by_seven(source, **options):
    picture, target = io.read(source), source.with_name("out" + "".join(source.suffixes))
    io.write(target, [image + 7 for image in picture.images], like=picture, **options)
    return target


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(1, 3), st.sampled_from([16, 32, 40]), st.integers(0, 2)), min_size=1, max_size=3),
    DTYPES,
    st.fixed_dictionaries({"ome": st.booleans(), "bigtiff": st.booleans(), "byteorder": st.sampled_from("<>")}),
    st.fixed_dictionaries({"compression": st.sampled_from([None, "zlib"]), "tile": st.sampled_from([None, (16, 16)])}),
    st.booleans(),
    st.booleans(),
)
def test_tiff(tmp_path_factory, scenes, dtype, layout, coding, in_subifds, as_float):
    source, rng = tmp_path_factory.mktemp("tiff") / "in.tif", np.random.default_rng(0)
    with tifffile.TiffWriter(source, **layout) as tiff:
        for channels, side, levels in scenes:
            scene, options = blocks(rng, (channels, side, side), dtype), coding | {"photometric": "minisblack"}
            tiff.write(scene, subifds=levels * (in_subifds or layout["ome"]), metadata={"axes": "CYX"}, **options)
            for step in (2, 4)[:levels]:
                tiff.write(scene[:, ::step, ::step], subfiletype=1, **options)
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(raised_by_seven(source, as_float=as_float)) as new:
        assert [(each.kind, each.shape) for each in new.series] == [(each.kind, each.shape) for each in old.series]
        for before, after in zip(old.pages, new.pages, strict=True):
            for first, second in zip([before, *(before.pages or ())], [after, *(after.pages or ())], strict=True):
                np.testing.assert_allclose(second.asarray(), first.asarray() + 7, atol=1e-4)


PICTURES = "SIGNAL", "CONTINUUM", "HALPHA", "STATE", "SEGMENT1", "CCD_2"
OTHERS = "VARIANCE", "MASK", "FLUX_ERR", "BACKGROUND", "WAVE", "WCSDVARR", "D2IMARR", "WHT2"


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from(PICTURES + OTHERS), DTYPES, st.booleans(), st.integers(1, 2)), max_size=4),
    st.sampled_from([False, True, "datasum"]),
    st.sampled_from(["in.fits", "in.fits.gz"]),
)
def test_fits(tmp_path_factory, extensions, checksum, name):
    source, rng = tmp_path_factory.mktemp("fits") / name, np.random.default_rng(0)
    hdus = [
        (fits.CompImageHDU if compressed and dtype != "f4" else fits.ImageHDU)(
            blocks(rng, (planes, 8, 12), dtype), name=name
        )
        for name, dtype, compressed, planes in [*extensions, ("SIGNAL", "f4", False, 1)]
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(source, checksum=checksum)
    target = raised_by_seven(source)
    with fits.open(source) as old, fits.open(target) as new:
        for before, after in zip(old[1:], new[1:], strict=True):
            assert after.name == before.name
            np.testing.assert_array_equal(after.data, before.data + 7 * (before.name in PICTURES))
    with fits.open(target, disable_image_compression=True) as new:
        assert {(hdu.verify_datasum(), hdu.verify_checksum()) for hdu in new} == {
            {False: (2, 2), True: (1, 1), "datasum": (1, 2)}[checksum]  # 1 is right, and 2 absent
        }
