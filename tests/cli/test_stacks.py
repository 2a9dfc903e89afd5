"""The command on z-stacks, and the optics that it reads in their files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from torch_dtvp import io, kernels, restore
from torch_dtvp._cli.main import main
from torch_dtvp.io._optics import optics_in

from ..stacks import PSF, gaussian, specimen

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def test_the_command_restores_each_channel_and_time_point_with_its_psf(capsys):
    psfs = np.stack([PSF, gaussian((1.0, 1.6, 1.6))])
    stack = np.array([[specimen((8, 24, 28), peak, psf)[1] for psf in psfs] for peak in (100, 400)]).swapaxes(1, 2)
    about = {"imagej": True, "resolution": (10, 10)}
    tifffile.imwrite("in.tif", stack.astype("u2"), metadata={"axes": "TZCYX", "spacing": 0.3, "unit": "um"}, **about)
    tifffile.imwrite("psf.tif", psfs.swapaxes(0, 1).astype("f4"), metadata={"axes": "ZCYX"}, **about)
    assert (
        main(
            ["restore", "in.tif", "-o", "out.tif", "--kernel", "psf.tif", "--noise", "poisson", "--compare", "both.png"]
        )
        == 0
    )
    expected = restore(stack.swapaxes(1, 2), psfs, dims=3, noise="poisson").numpy().swapaxes(1, 2)
    with tifffile.TiffFile("out.tif") as tiff:
        assert np.abs(tiff.asarray() - expected).max() < 0.6 and tiff.imagej_metadata["spacing"] == 0.3

    tifffile.imwrite(
        "fine.tif",
        gaussian((3.2, 1.1, 1.1), (17, 9, 9)).astype("f4"),
        metadata={"axes": "ZYX", "spacing": 0.15, "unit": "um"},
        **about,
    )
    assert main(["restore", "in.tif", "-o", "again.tif", "--kernel", "fine.tif", "--save-kernel", "used.tif"]) == 0
    assert "resampled" in capsys.readouterr().err and np.abs(io.read_kernel("used.tif")[0] - PSF).sum() < 0.05
    assert main(["restore", "in.tif", "-o", "computed.tif", "--kernel", "confocal", "--na", "1.2"]) == 1
    assert "add --wavelength, --index" in capsys.readouterr().err
    assert main(["maps", "in.tif", "-o", "maps.png", "--dims", "3"]) == 0


def test_the_command_takes_the_optics_from_an_ome_file():
    sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 100, "PhysicalSizeYUnit": "nm", "PhysicalSizeX": 0.1}
    metadata = {"axes": "ZYX", "Channel": {"EmissionWavelength": [520.0]}} | sizes
    tifffile.imwrite("in.ome.tif", specimen((8, 24, 28))[1], metadata=metadata)
    assert (
        main(
            [
                "restore",
                "in.ome.tif",
                "-o",
                "out.tif",
                "--kernel",
                "confocal",
                "--na",
                "1.2",
                "--index",
                "1.33",
                "--save-kernel",
                "k.tif",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(io.read_kernel("k.tif"), kernels.confocal(1.2, 520, 1.33, (0.3, 0.1, 0.1)), atol=1e-6)


def ome_file(ampersand="&amp;"):
    """Two images, which name the second and the first objective. The second is excited by two photons."""

    def image(number, lens, size, light):
        return f"""<Image ID="Image:{number}" Name="R{ampersand}D {number}"><ObjectiveSettings ID="{lens}"/>
            <Pixels ID="Pixels:{number}" DimensionOrder="XYZCT" Type="float"
            SizeX="20" SizeY="18" SizeZ="6" SizeC="1" SizeT="1"
            PhysicalSizeX="{size}" PhysicalSizeY="{size}" PhysicalSizeZ="500" PhysicalSizeZUnit="nm">
            <Channel ID="Channel:{number}:0" SamplesPerPixel="1" {light}/>
            <TiffData IFD="{6 * number}" PlaneCount="6"/></Pixels></Image>"""

    two_photons = 'EmissionWavelength="0.6" EmissionWavelengthUnit="um" ExcitationWavelength="920"'
    xml = f"""<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
        <Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="0.8" Immersion="Water"/>
        <Objective ID="Objective:1" LensNA="1.3" Immersion="Oil"/></Instrument>
        {image(0, "Objective:1", 0.1, 'EmissionWavelength="520"')}{image(1, "Objective:0", 0.2, two_photons)}</OME>"""
    tifffile.imwrite("in.ome.tif", specimen((12, 18, 20))[1], description=xml, metadata=None, photometric="minisblack")
    return Path("in.ome.tif")


def test_each_image_of_an_ome_file_has_its_own_optics_and_they_are_printed(capsys):
    assert main(["restore", str(ome_file()), "-o", "out.tif", "--kernel", "confocal"]) == 0
    said = capsys.readouterr().err
    assert "image 0: confocal PSF: na 1.3, index 1.515, wavelength 520 nm" in said and "0.5 x 0.1 x 0.1 µm" in said
    assert "image 1: two-photon PSF: na 0.8, index 1.333, wavelength 600 nm, excitation 920 nm" in said
    psf = kernels.confocal(0.8, 600, 1.333, (0.5, 0.2, 0.2), excitation=920)
    expected = restore(specimen((12, 18, 20))[1][6:], psf, dims=3)
    np.testing.assert_allclose(tifffile.imread("out.tif", key=range(6, 12)), expected, atol=0.1)
    assert main(["restore", "in.ome.tif", "-o", "b.tif", "--kernel", "confocal", "--voxel", "300,100,100"]) == 1
    assert "looks like nanometres" in capsys.readouterr().err


def test_a_bare_ampersand_hides_no_optics():
    assert optics_in(ome_file("&"), 1)["na"] == 0.8


@pytest.mark.parametrize(
    ("about", "resolution", "voxel"),
    [
        ({"unit": "um", "spacing": 300, "zunit": "nm"}, (10, 10), (0.3, 0.1, 0.1)),
        ({"unit": "micron", "spacing": 0.3, "yunit": "nm"}, (10, 0.01), (0.3, 0.1, 0.1)),
        ({"unit": "\\u00B5m"}, (4, 5), (1, 0.2, 0.25)),
        ({"unit": "um", "spacing": "0,3"}, (10, 10), (0.3, 0.1, 0.1)),
        ({"unit": "pixel", "spacing": 2}, (1, 1), None),
        ({"unit": "um", "spacing": 0.3}, (0, 0), None),
    ],
)
def test_the_voxel_of_an_imagej_file(about, resolution, voxel):
    tifffile.imwrite(
        "in.tif", np.zeros((5, 6, 7), "u2"), imagej=True, resolution=resolution, metadata={"axes": "ZYX"} | about
    )
    assert optics_in(Path("in.tif")).get("voxel") == (voxel and pytest.approx(voxel))


def test_the_command_says_what_it_set_aside_and_takes_an_offset_for_each_channel(capsys):
    stack = (specimen((8, 24, 28))[1][None, :, None] + [[[[100]], [[400]]]]).repeat(2, 0).astype("u2")
    stack[0, 7, 1], stack[1] = 0, 0
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    tifffile.imwrite("psf.tif", PSF.astype("f4"), imagej=True, metadata={"axes": "ZYX"})
    assert main(["restore", "in.tif", "-o", "out.tif", "--kernel", "psf.tif", "--offset", "100,400"]) == 0
    said, restored = capsys.readouterr().err, tifffile.imread("out.tif")
    assert "volume 1: set aside 1 blank plane" in said and "volume 2, 3: copied" in said and "warning" not in said
    assert np.array_equal(restored == 0, stack == 0) and restored[0, :7].min((0, 2, 3)).tolist() == [100, 400]
