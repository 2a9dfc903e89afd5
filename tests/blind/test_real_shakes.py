"""The shaken photographs that people have: with lamps, of pages, with roll, and with a subject in focus."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from experiments.quality.blind import aligned_psnr
from experiments.support.blurs import shake
from torch_dtvp import io, kernels, operators, restore
from torch_dtvp._blind import path, search
from torch_dtvp._blind.canvas import Plane, Windows
from torch_dtvp._blind.roll import find_roll
from torch_dtvp._cli.main import main

from ..helpers import observe, psnr

pytestmark = pytest.mark.filterwarnings("ignore:the result rings a little")
SHAKE = kernels.prepare(shake(np.random.default_rng(3), 17))
SCENE = torch.from_numpy(data.astronaut()[20:320, 90:390].mean(2) / 255).float()


def gain(restored, observed, truth):
    return aligned_psnr(restored.clamp(0, 1), truth) - aligned_psnr(observed, truth)


def night(kernel):
    light, rng = 0.1 * SCENE[:200, :200] ** 2.2, np.random.default_rng(0)
    for row, column in rng.integers(12, 188, (14, 2)):
        light[row : row + 2, column : column + 2] = float(np.exp(rng.uniform(1.5, 4)))
    truth, seen = (each.clamp(0, 1) ** (1 / 2.2) for each in (light, observe(light, kernel, 0)))
    return truth, observe(seen, None, 0.005).clamp(0, 1)


@pytest.mark.parametrize("kernel", [SHAKE, "auto"], ids=["given", "found"])
def test_the_trails_of_lamps_shrink_to_points(kernel):
    truth, observed = night(SHAKE)
    restored = restore(observed, kernel)
    assert (restored > 0.8).sum() < (observed > 0.8).sum() / 2 and restored.min() > -0.1
    assert gain(restored, observed, truth) > (4 if isinstance(kernel, str) else 7)


def test_a_sharp_night_is_left_alone():
    observed = night(None)[1]
    with pytest.warns(UserWarning, match="left as it is"):
        assert torch.equal(restore(observed, "auto"), observed)


def page():
    sheet, rng = Image.new("L", (200, 200), 230), np.random.default_rng(1)
    for row in range(0, 200, 24):
        ImageDraw.Draw(sheet).text(
            (0, row), "".join(rng.choice(list("quiet harbor ws47gk"), 30)), 30, ImageFont.load_default(18)
        )
    return torch.from_numpy(np.array(sheet)) / 255


def test_a_shaken_page_becomes_legible_and_a_sharp_one_stays():
    observed, sharp = observe(page(), SHAKE, 0.005), observe(page(), None, 0.005)
    assert gain(restore(observed, "auto"), observed, page()) > 6
    with pytest.warns(UserWarning, match="sharp already"):
        assert torch.equal(restore(sharp, "auto"), sharp)


def test_a_page_is_judged_by_its_ink_and_its_lines_pass_for_no_path(monkeypatch):
    observed = observe(page(), SHAKE, 0.005)
    monkeypatch.setattr(search, "find_roll", lambda *_: pytest.fail("a path was read from the spectrum of print"))
    for rows, columns in (([12, 36], 24), ([0, 48], [30, 18])):  # one line of print apart, and two
        ghosted = torch.zeros(49, 49)
        ghosted[rows, columns] = 0.5
        monkeypatch.setattr(search, "_free_kernel", lambda *_, ghosted=ghosted: ghosted)
        with pytest.warns(UserWarning, match=search.UNEXPLAINED):
            assert torch.equal(restore(observed, "auto"), observed)


def test_a_subject_in_focus_stays_even_if_the_kernel_is_its_grounds(monkeypatch):
    subject, disk = (slice(90, 170),) * 2, kernels.disk(4)
    observed = observe(SCENE, disk, 0.004)
    observed[subject] = observe(torch.from_numpy(data.gravel()[:80, :80]) / 255, None, 0.004)
    monkeypatch.setattr("torch_dtvp._pipeline.blind.search", lambda *_: search.Estimate(disk, {}, None, True))
    restored = restore(observed, "auto")
    assert torch.equal(restored[subject], observed[subject])
    assert psnr(restored[230:], SCENE[230:]) > psnr(observed[230:], SCENE[230:]) + 2


@pytest.mark.usefixtures("in_empty_folder")
def test_roll_gives_a_grid_that_can_be_saved_drawn_and_given(monkeypatch):
    scene = torch.from_numpy(data.astronaut()[180:510, :330].mean(2) / 255).float()
    poses = [(time, (5 * np.sin(3 * time), 8 * time**2 - 3)) for time in np.linspace(-1, 1, 25)]
    moved = [ndimage.shift(ndimage.rotate(scene, turn, reshape=False), shift, order=1) for turn, shift in poses]
    observed = observe(torch.from_numpy(np.mean(moved, 0)[15:-15, 15:-15]), None, 0.004)
    io.write("in.tif", observed)
    command = "restore in.tif -o out.tif --kernel auto --save-kernel grid.npy --compare both.png"
    assert main(command.split()) == 0 and min(np.load("grid.npy").shape[:2]) > 1 and np.load("grid.npy").ndim == 4
    monkeypatch.setattr("torch_dtvp._pipeline.pipeline.LARGEST_WHOLE", 0)
    assert main(["restore", "in.tif", "-o", "again.tif", "--kernel", "grid.npy", "--method", "ml"]) == 0
    restored = (torch.from_numpy(io.read(name).image[0]) for name in ("out.tif", "again.tif"))
    found, given = (gain(each, observed, scene[15:-15, 15:-15]) for each in restored)
    assert found > 2 and given > 0.5


def test_the_spectrum_of_a_path_is_that_of_its_kernels():
    band = path.Band(Windows.of(Plane(SCENE, torch.ones_like(SCENE), 0.01), 112, 2), 0.08)
    walk = 0.7 * torch.randn(path.POINTS, 3).cumsum(0)
    drawn = torch.stack([band.kernel_power(kernel, 1) for kernel in path.kernels_along(walk, band.places, 31)])
    torch.testing.assert_close(band.path_power(walk), drawn, atol=0.06, rtol=0)
    assert drawn.min() < 0.5


def test_a_ground_out_of_focus_is_no_path_of_the_camera():
    observed = observe(torch.from_numpy(data.gravel()[:288, :288]) / 255, kernels.disk(4), 0.005)
    plane = Plane(observed - observed.mean(), torch.ones_like(observed), 0.005)
    assert find_roll(plane, torch.ones(1, 1)) is None


def test_cells_come_near_the_operator_as_a_whole(monkeypatch):
    widths = torch.tensor([[1.0, 1.3], [1.3, 1.6]])
    lens = operators.SpaceVaryingBlur(kernels.gaussian(widths.flatten(), 9).view(2, 2, 9, 9))
    truth = SCENE[:96, 60:156]
    observed = observe(lens(truth), None, 0.01)
    whole = restore(observed, operator=lens, method="ml")
    monkeypatch.setattr("torch_dtvp._pipeline.pipeline.LARGEST_WHOLE", 0)
    monkeypatch.setattr("torch_dtvp._pipeline.cells.LARGEST_CELL", 48)
    assert psnr(restore(observed, operator=lens, method="ml"), truth) > psnr(whole, truth) - 0.5
