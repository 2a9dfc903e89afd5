"""``torch_dtvp.io`` does in Python what the command does."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torch_dtvp import io, restore
from torch_dtvp._cli.main import main

from ..cli.test_files import ICC, RGB8, RGB16
from ..helpers import STREAK

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.mark.parametrize("name", ["in.png", "in.jpg", "in.tif"])
def test_three_lines_write_the_commands_file(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    pixels = np.dstack([RGB8, 255 * (np.indices(RGB8.shape[:2])[0] > 3).astype(np.uint8)]) if "png" in name else RGB8
    Image.fromarray(pixels).save(name, icc_profile=ICC, dpi=(300, 150), exif=exif)
    np.savetxt("kernel.txt", STREAK)
    assert main(["restore", name, "-o", f"command/{name}", "--kernel", "kernel.txt"]) == 0

    picture = io.read(name)
    sharp = restore(picture.image, io.read_kernel("kernel.txt"))
    io.write(f"python/{name}", sharp, like=picture)
    assert sharp.shape == (3, 32, 24)
    assert (tmp_path / "python" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()


def test_pages_come_as_a_batch_or_as_a_list():
    tifffile.imwrite("stack.tif", RGB16.transpose(2, 0, 1), photometric="minisblack")
    stack = io.read("stack.tif")
    io.write("copy.tif", torch.from_numpy(stack.image) + 1, like=stack)
    np.testing.assert_array_equal(tifffile.imread("copy.tif"), RGB16.transpose(2, 0, 1).clip(0, 65534) + 1)

    io.write("mixed.tif", [RGB8[..., 0], RGB8[:9].transpose(2, 0, 1)])
    mixed = io.read("mixed.tif")
    assert [image.shape for image in mixed.images] == [(1, 24, 32), (3, 9, 32)]
    with pytest.raises(ValueError, match=r"picture\.images"):
        mixed.image  # noqa: B018


def test_write_changes_nothing_unasked(tmp_path):
    io.write("a.png", RGB8[..., 0])
    picture, before = io.read("a.png"), (tmp_path / "a.png").read_bytes()
    image = picture.image + 0.4
    with pytest.raises(FileExistsError):
        io.write("a.png", image, like=picture)
    assert (tmp_path / "a.png").read_bytes() == before and np.array_equal(image, picture.image + 0.4)
    io.write("a.png", image + 1000, like=picture, overwrite=True)
    assert (io.read("a.png").image == 255).all()


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [("b.png", np.ones((1, 5, 5)), "like has"), ("b.xyz", RGB8[..., 0], "extension"), ("b.png", np.ones(3), "shape")],
)
def test_mistakes_are_named(tmp_path, name, image, message):
    io.write("a.png", RGB8[..., 0])
    with pytest.raises(ValueError, match=message):
        io.write(name, image, like=io.read("a.png"))
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]
