"""Stores as various programs lay them out. Adding seven stands in for restoring."""

import json
import os
import shutil
from pathlib import Path

import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from numcodecs import Delta

from torch_dtvp._cli.main import main
from torch_dtvp._pipeline.pipeline import Pipeline
from torch_dtvp.io._zarr import ZarrImage

pytestmark = pytest.mark.usefixtures("in_empty_folder")
# Constant in squares of four, so that every level of a pyramid is exact.
PIXELS = np.random.default_rng(0).integers(10, 200, (2, 2, 4, 4, 5), "u2").repeat(4, -1).repeat(4, -2)
TYPES = {"t": "time", "c": "channel"}


@pytest.fixture(autouse=True)
def _adding_seven(monkeypatch):
    run = Pipeline.run

    def added(pipeline, observation, *arguments):
        blank = observation._replace(y=observation.y[..., :2, :4, :4] * 0, mask=None)
        return observation.y + 7 / observation.scale, run(pipeline, blank, *arguments)[1]

    monkeypatch.setattr(Pipeline, "run", added)


def image(name, version="0.4", axes="tczyx", paths=("0", "1"), pixels=PIXELS, more=None, **layout):
    """With the axes in that order. Each further path is a level of half the size."""
    group, letters = zarr.create_group(name, zarr_format=3 if version == "0.5" else 2), axes.lower()
    datasets = []
    for level, path in enumerate(paths):
        values = pixels[..., :: 2**level, :: 2**level][tuple(slice(None) if each in letters else 0 for each in "tczyx")]
        values = values.transpose([sorted(letters, key="tczyx".index).index(each) for each in letters])
        group.create_array(path, data=values, attributes={"_ARRAY_DIMENSIONS": list(axes)}, **layout)
        scale = [{"type": "scale", "scale": [2**level if each in "yx" else 1 for each in letters]}]
        datasets.append({"path": path} | ({"coordinateTransformations": scale} if version >= "0.4" else {}))
    described = [{"name": each, "type": TYPES.get(each.lower(), "space"), "unit": "micrometer"} for each in axes]
    about = {"datasets": datasets} | {"0.2": {}, "0.3": {"axes": list(axes)}}.get(version, {"axes": described})
    ome = {"multiscales": [about | {"version": version} | (more or {})]}
    ome["omero"] = {"channels": [{"label": "actin"}, {"label": "µ"}], "rdefs": {"defaultZ": 3}}
    group.attrs.update({"ome": ome | {"version": version}} if version == "0.5" else ome)
    return group


def run(*options, source="in.zarr", target="out.zarr"):
    return main(["restore", source, "-o", target, "--dims", "3", *options])


def files(root):
    return {each.relative_to(root).as_posix(): each.read_bytes() for each in Path(root).rglob("*") if each.is_file()}


def assert_only_chunks_changed(levels, before=None, target="out.zarr"):
    before, after = before or files("in.zarr"), files(target)
    is_chunk = lambda name: any(name.startswith(f"{each}/") for each in levels) and name[-1].isdigit()  # noqa: E731
    assert after.keys() == before.keys()
    assert {name for name in before if before[name] != after[name]} == set(filter(is_chunk, before))


def assert_raised_by_seven(levels, dtype="uint16"):
    for path in levels:
        before, after = (zarr.open_group(name)[path] for name in ("in.zarr", "out.zarr"))
        assert (after.dtype, after.chunks, after.shards) == (dtype, before.chunks, before.shards)
        assert dict(after.attrs) == dict(before.attrs)
        np.testing.assert_allclose(after[...], before[...] + 7.0, atol=1e-3)


LAYOUTS = {
    "0.2": {"version": "0.2", "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "0.3": {"version": "0.3", "axes": "czyx", "paths": ("0", "1", "2"), "filters": [Delta("u2")]},
    "capitals": {"axes": "TCZYX", "chunks": (1, 1, 1, 16, 20), "order": "F"},
    "channels last": {"axes": "zyxc", "fill_value": None},
    "nested": {"axes": "zyx", "paths": ("data/s0", "data/s1")},
    "shards": {"version": "0.5", "chunks": (1, 1, 2, 4, 5), "shards": (2, 1, 4, 8, 10), "dimension_names": "tczyx"},
    "bytes": {"version": "0.5", "pixels": PIXELS.astype("u1"), "compressors": zarr.codecs.BloscCodec()},
}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_only_the_pixels_change(layout):
    group, paths = image("in.zarr", **LAYOUTS[layout]), LAYOUTS[layout].get("paths", ("0", "1"))
    group.create_array("data/segmentation", data=np.arange(4))
    zarr.consolidate_metadata("in.zarr")
    Path("in.zarr", paths[0], "notes.txt").write_text("mine")
    assert run() == 0
    assert_only_chunks_changed(paths)
    assert_raised_by_seven(paths, group[paths[0]].dtype)
    assert run("--float", "--overwrite") == 0
    assert_raised_by_seven(paths, "float32")  # through the consolidated metadata
    assert zarr.open_group("out.zarr").attrs.asdict() == group.attrs.asdict()


def test_in_place_nothing_else_is_lost():
    image("in.zarr", **LAYOUTS["nested"]).create_array("data/segmentation", data=np.arange(4))
    before = files("in.zarr")
    assert run("--overwrite", target="in.zarr") == 0
    assert_only_chunks_changed(["data/s0", "data/s1"], before, "in.zarr")


def test_an_early_store_does_not_say_that_its_chunks_are_nested():
    image("in.zarr", **LAYOUTS["0.2"], paths=["0"])
    file = Path("in.zarr/0/.zarray")
    stated = file.read_text()
    file.write_text(json.dumps({key: value for key, value in json.loads(stated).items() if "separator" not in key}))
    assert run() == 0
    for name in ("in.zarr", "out.zarr"):
        Path(name, "0/.zarray").write_text(stated)
    assert_raised_by_seven(["0"])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_store_of_another_library_is_read_back_by_it(version):
    source = ngff_zarr.to_ngff_image(PIXELS[0, 0], dims="zyx", scale={"z": 0.3, "y": 0.1, "x": 0.1})
    pyramid = ngff_zarr.to_multiscales(source, [{"z": 1, "y": 2, "x": 2}], ngff_zarr.Methods.ITKWASM_BIN_SHRINK)
    ngff_zarr.to_ome_zarr("in.zarr", pyramid, version)
    assert run("--float") == 0
    before, after = (ngff_zarr.from_ome_zarr(name) for name in ("in.zarr", "out.zarr"))
    assert after.metadata == before.metadata
    np.testing.assert_allclose(after.images[1].data, PIXELS[0, 0, :, ::2, ::2] + 7)


def test_the_voxel_takes_the_scale_of_the_whole_multiscale():
    steps = [{"type": "scale", "scale": [0.3, 0.1, 0.2]}, {"type": "translation", "translation": [1, 20, 30]}]
    image("in.zarr", axes="ZYX", more={"coordinateTransformations": steps})
    image("old.zarr", "0.3")
    assert ZarrImage(Path("in.zarr")).optics(0) == {"voxel": (0.3, 0.1, 0.2)}
    assert ZarrImage(Path("old.zarr")).optics(0) == {}


def test_only_views_of_the_image_are_drawn_anew(capsys):
    """iohub lists every array of a position as a dataset. A second multiscale may share the first one's levels."""
    group = image("in.zarr")
    for name, values in {"mask": PIXELS // 9, "maximum": PIXELS[:, :, :1], "other": PIXELS[..., ::2, ::2] // 2}.items():
        group.create_array(name, data=values)
    group.create_array("thumbnail", data=PIXELS[..., ::4, ::4])
    (first,) = group.attrs["multiscales"]
    finest, half = first["datasets"]
    quarter = {"path": "thumbnail", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1, 4, 4]}]}
    listed = (
        [finest, finest | {"path": "mask"}, finest | {"path": "maximum"}, finest | {"path": "other"}, half],
        [finest, quarter],
        [half | {"path": "other"}],
    )
    group.attrs["multiscales"] = [first | {"datasets": each} for each in listed]
    assert run() == 0 and "copied maximum, which is no coarser level" in capsys.readouterr().err
    assert_only_chunks_changed(["0", "1", "thumbnail"])
    assert_raised_by_seven(["0", "1", "thumbnail"])


def converted(count):
    """As bioformats2raw leaves it."""
    zarr.create_group("in.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    zarr.create_group("in.zarr/OME", zarr_format=2, attributes={"series": list(map(str, range(count)))})
    xml = tifffile.OmeXml()
    for number in range(count):
        image(f"in.zarr/{number}", chunk_key_encoding={"name": "v2", "separator": "/"})
        channels = {"Channel": {"EmissionWavelength": [500 + number, 600]}, "SignificantBits": 12}
        xml.addimage("u2", PIXELS.shape, (16, 1, 1, 16, 20, 1), axes="TCZYX", **channels)
    Path("in.zarr/OME/METADATA.ome.xml").write_text(xml.tostring(declaration=True))
    with pytest.warns(UserWarning, match="not recognized"):
        zarr.consolidate_metadata("in.zarr")


def pixel_types(root):
    pixels = tifffile.xml2dict(Path(root, "OME/METADATA.ome.xml").read_text())["OME"]["Image"]
    return [(each["Pixels"]["Type"], each["Pixels"].get("SignificantBits")) for each in np.atleast_1d(pixels)]


def test_the_ome_xml_follows_the_type():
    converted(1)
    assert run() == 0
    assert_only_chunks_changed(["0/0", "0/1"])
    assert run("--float", "--overwrite") == 0 and pixel_types("out.zarr") == [("float", None)]
    assert_raised_by_seven(["0/0", "0/1"], "float32")


def test_one_image_of_a_collection_is_restored_in_place(capsys):
    converted(2)
    assert run() == 1 and "name the folder of one" in capsys.readouterr().err
    assert ZarrImage(Path("in.zarr/1")).optics(0)["wavelength"] == pytest.approx(501)
    shutil.copytree("in.zarr", "out.zarr")
    assert run("--float", "--overwrite", source="out.zarr/1", target="out.zarr/1") == 0
    assert pixel_types("out.zarr") == [("uint16", 12), ("float", None)]
    assert_raised_by_seven(["1/0", "1/1"], "float32")


@pytest.mark.parametrize("attributes", [{}, {"plate": {"wells": [{"path": "A/1"}]}, "bioformats2raw.layout": 3}])
def test_a_group_or_a_plate_is_never_replaced(attributes, capsys):
    image("in.zarr")
    zarr.create_group("out.zarr", zarr_format=2, attributes=attributes)
    image("out.zarr/0")
    before = files("out.zarr")
    assert run("--overwrite") == 1 and "is not replaced" in capsys.readouterr().err
    assert files("out.zarr") == before


def test_a_dataset_outside_the_store_is_refused(capsys):
    image("other.zarr")
    group = image("in.zarr")
    group.attrs["multiscales"] = [group.attrs["multiscales"][0] | {"datasets": [{"path": "../other.zarr/0"}]}]
    assert run() == 1 and "which is not in it" in capsys.readouterr().err


def test_a_read_only_input_gives_an_output_that_can_be_written():
    image("in.zarr").create_array("labels/cells", data=np.arange(4))
    for path in [Path("in.zarr"), *Path("in.zarr").rglob("*")]:
        path.chmod(0o555)
    assert run() == 0
    assert all(each.stat().st_mode & 0o200 for each in [Path("out.zarr"), *Path("out.zarr").rglob("*")])
    assert sorted(os.listdir()) == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize("dtype", ["u1", "i8"])
def test_values_that_outgrow_the_integers_become_floats(dtype, capsys):
    top = np.iinfo(dtype).max
    image("in.zarr", pixels=top - (PIXELS - PIXELS.min()).astype(dtype))
    assert run("--no-float") == 0
    assert zarr.open_group("out.zarr")["0"][...].max() >= top - 1024
    if dtype == "u1":  # seven is lost in the rounding of the other
        assert "were clipped" in capsys.readouterr().err
        assert run("--overwrite") == 0 and "so the output holds float32" in capsys.readouterr().err
        assert_raised_by_seven(["0", "1"], "float32")
