"""Finding the kernel."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, optimize, signal
from skimage import data

from experiments.quality.blind import aligned_psnr, width
from experiments.support.blurs import shake
from torch_dtvp import DTVpRestorer, estimate_kernel, io, kernels, restore
from torch_dtvp._blind import parts, support
from torch_dtvp._blind.canvas import Plane
from torch_dtvp._cli.main import main
from torch_dtvp._common import ops

from ..helpers import dense, observe

TRUTH = torch.from_numpy(data.camera()[70:198, 170:298]) / 255
SHAKE = shake(np.random.default_rng(3), 13)
SHAKEN = observe(TRUTH, SHAKE, 0.003)


def likeness(first, second):
    return signal.correlate(first, second).max() / float(first.norm() * second.norm())


def test_the_fit_is_scipys_non_negative_least_squares():
    scene, image = torch.randn(2, 12, 14).double()
    matrix = dense(lambda kernel: ndimage.convolve(scene, kernel, mode="wrap"), (5, 5))
    spectra = ops.to_spectrum(scene), ops.to_spectrum(image)
    power, cross = ops.squared_magnitude(spectra[0]), spectra[0].conj() * spectra[1]
    found = support.least_squares(power, cross, (12, 14), torch.zeros(5, 5).double(), 300, l1=0)
    np.testing.assert_allclose(found.ravel(), optimize.nnls(matrix, image.ravel())[0], atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_shake_is_found_and_undone():
    kernel = estimate_kernel(SHAKEN)
    assert kernel.sum() == pytest.approx(1) and kernel.min() >= 0 and len(kernel) % 2
    np.testing.assert_allclose(ndimage.center_of_mass(kernel.numpy()), len(kernel) // 2, atol=0.5)
    assert likeness(kernel, SHAKE) > max(0.85, likeness(kernel.flip(0, 1), SHAKE))
    assert aligned_psnr(restore(SHAKEN, "auto"), TRUTH) > aligned_psnr(SHAKEN, TRUTH) + 4


def test_batches_colours_units_and_painted_borders():
    barred = SHAKEN.clone()
    barred[:10] = 1
    batch = torch.stack([SHAKEN, 4000 * SHAKEN + 100, barred.T])[:, None].expand(-1, 3, -1, -1)
    found = estimate_kernel(batch, 17)
    assert found.shape[:2] == (3, 1) and found.shape[2] <= 17
    assert likeness(found[0, 0], found[1, 0]) > 0.98 and likeness(found[2, 0].T, SHAKE) > 0.75


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [("gaussian", kernels.gaussian(2)), ("disk", kernels.disk(3.5)), ("motion", kernels.motion(11, 125))],
)
def test_a_shape_is_fitted(shape, kernel):
    (size, angle), (true_size, true_angle) = (
        width(estimate_kernel(observe(TRUTH, kernel, 0.005), shape=shape)),
        width(kernel),
    )
    assert size == pytest.approx(true_size, rel=0.1) and (shape != "motion" or abs(angle - true_angle) < 3)


HOPELESS = {
    "sharp already": observe(TRUTH, None, 0.003),
    "too few edges": observe(torch.linspace(0, 1, 128).expand(128, -1), None, 0.003),
    "few edges to": torch.ones(64, 64),
    "too much noise": observe(TRUTH, SHAKE, 0.3),
    "too small": SHAKEN[:30],
    "place to place": torch.cat([observe(TRUTH, kernels.motion(11, 20 + 90 * i), 0.003) for i in range(2)], 1),
}


@pytest.mark.parametrize("reason", HOPELESS)
def test_a_hopeless_picture_is_left_alone_with_the_reason(reason):
    with pytest.warns(UserWarning, match=reason):
        assert torch.equal(restore(HOPELESS[reason], "auto"), HOPELESS[reason])


def test_the_part_with_edges_in_all_directions_is_chosen():
    values = torch.sin(torch.arange(400.0) / 5).expand(400, -1) * (torch.arange(400) < 150)
    values[250:378, 240:368] = TRUTH - 0.5
    corner = parts.best_corner(Plane(values, torch.ones(400, 400), 0.0), 128)
    assert corner == pytest.approx((250, 240), abs=20)


def test_bad_arguments_are_named():
    for arguments, message in [({"shape": "box"}, "shape='box'"), ({"size": 1}, "size=1"), ({"size": 999}, "size=999")]:
        with pytest.raises(ValueError, match=message):
            estimate_kernel(SHAKEN, **arguments)
    with pytest.raises(ValueError, match="kernel='automatic'"):
        restore(SHAKEN, "automatic")
    with pytest.raises(TypeError, match="estimate_kernel"):
        DTVpRestorer()(SHAKEN, "auto")
    with pytest.warns(UserWarning, match="no kernel was found"):
        assert estimate_kernel(torch.ones(64, 64)).tolist() == [[1]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in (("in.png", observe(TRUTH, kernels.motion(9, 40), 0.003)), ("sharp.jpg", TRUTH)):
        Image.fromarray((255 * image).clamp(0, 255).round().byte().numpy()).save(name, quality=95)
    return tmp_path


def test_the_command_reports_saves_and_draws_its_kernel(folder, capsys):
    command = "restore in.png -o out.png --kernel motion:auto --save-kernel k.txt --compare both.png --json"
    assert main(command.split()) == 0
    found = json.loads(capsys.readouterr().out)["kernel"]
    assert (found["length"], found["angle"]) == pytest.approx((9, 40), rel=0.07)
    np.testing.assert_allclose(io.read_kernel("k.txt"), kernels.motion(found["length"], found["angle"]), atol=1e-7)
    assert np.array(Image.open("both.png")).std() > 30
    for suffix in (".png", ".tif", ".npy", ".csv"):
        assert main(f"restore in.png -o again{suffix}.png --kernel k.txt --save-kernel k{suffix}".split()) == 0
        kernel = io.read_kernel(f"k{suffix}")
        np.testing.assert_allclose(kernel / kernel.sum(), io.read_kernel("k.txt"), atol=1e-5)


def test_the_command_copies_a_picture_that_it_declines(folder, capsys):
    assert main(["restore", "sharp.jpg", "-o", "out.jpg", "--kernel", "auto", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["status"] == "declined" and "sharp" in report["kernel"]["declined"]
    assert (folder / "out.jpg").read_bytes() == (folder / "sharp.jpg").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.png -o out.png --kernel auto --save-kernel sharp.jpg", "end a kernel's name"),
        ("in.png -o out.png --kernel auto --compare sharp.jpg", "exists"),
        ("in.png -o out.png --kernel auto --compare in.png --overwrite", "already in use"),
        ("in.png sharp.jpg -o out --kernel auto --save-kernel k.png", "2 inputs"),
        ("in.png -o out.png --save-kernel k.png", "add --kernel"),
    ],
)
def test_extra_outputs_are_checked_before_the_work(folder, capsys, arguments, message):
    assert main(["restore", *arguments.split()]) == 2
    assert message in capsys.readouterr().err and len(list(folder.iterdir())) == 2


def test_the_demo_runs_blind(folder, capsys):
    Image.fromarray((255 * TRUTH).byte().numpy()).save("truth.png")
    assert main(["demo", "truth.png", "--blind", "--bsnr", "35"]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("blind"))
    assert float(row.split()[2]) > 2
