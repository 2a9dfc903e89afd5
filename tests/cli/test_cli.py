import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from torch_dtvp import Maps, kernels
from torch_dtvp._cli import restore_command
from torch_dtvp._cli.main import main
from torch_dtvp.io import _formats

from ..helpers import ROOT, observe, photograph, psnr, torchrun

TRUTH = photograph(48)
NAMES = ["a.png", "B.PNG", "café au lait.tif"]


def dtvp(*arguments):
    return main([str(argument) for argument in arguments])


def read(path):
    return torch.from_numpy(np.array(Image.open(path))) / 255


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for seed, name in enumerate(NAMES):
        blurred = observe(TRUTH, kernels.motion(7, 30), 0.01, seed=seed)
        Image.fromarray((255 * blurred).clamp(0, 255).round().byte().numpy()).save(tmp_path / "in" / name)


def test_restores_a_blurred_png(capsys):
    assert dtvp("restore", "in/a.png", "-o", "out.png", "--kernel", "motion:7,30") == 0
    assert psnr(read("out.png"), TRUTH) > psnr(read("in/a.png"), TRUTH) + 2
    assert "in/a.png -> out.png  learned  sigma 2." in capsys.readouterr().out


def test_a_compressed_jpeg_is_not_taken_for_noise_free():
    Image.open("in/a.png").save("a.jpg", quality=60)
    assert dtvp("restore", "a.jpg", "-o", "out.png", "--kernel", "motion:7,30") == 0
    assert psnr(read("out.png"), TRUTH) > psnr(read("a.jpg"), TRUTH)


def test_a_batch_skips_bad_files_and_resumes(tmp_path, capsys):
    (tmp_path / "in" / "bad.png").write_text("no image")
    (tmp_path / "in" / "notes.txt").write_text("ignored")

    def statuses(*options):
        code = dtvp("restore", "in", "-o", "out", "--json", *options)
        return code, [json.loads(line)["status"] for line in capsys.readouterr().out.splitlines()]

    assert statuses() == (1, ["restored", "restored", "failed", "restored"])
    (tmp_path / "in" / "bad.png").unlink()
    (tmp_path / "out" / "a.png").unlink()
    (tmp_path / "out" / "B.PNG").write_text("mine")
    assert statuses("--skip-existing") == (0, ["skipped", "restored", "skipped"])
    assert statuses() == (1, ["failed"] * 3)
    assert (tmp_path / "out" / "B.PNG").read_text() == "mine"
    assert statuses("--overwrite") == (0, ["restored"] * 3)
    assert sorted(os.listdir("out")) == sorted(NAMES)


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(file, *_):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setitem(_formats.BY_SUFFIX, ".png", replace(_formats.PNG, write=interrupt))
    (tmp_path / "out.png").write_text("old")
    assert dtvp("restore", "in/a.png", "-o", "out.png", "--overwrite") == 130
    assert (tmp_path / "out.png").read_text() == "old" and sorted(os.listdir()) == ["in", "out.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.png -o out.png", "No such file"),
        ("in other/A.png -o out", "would both become"),
        ("in -o out.png", "need a folder"),
        ("in/a.png -o out.gif", "end a file in"),
        ("in/a.png -o out.png --kernel motion:7", "motion:LENGTH,ANGLE"),
        ("in/a.png -o out.png --kernel gauss:2", "gaussian:STD"),
        ("in/a.png -o out.png --kernel disk:40", "larger than"),
        ("in/a.png -o out.png --sigma -1", "--sigma -1"),
        ("in/a.png -o out.png --device abacus", "--device abacus"),
        ("in/a.png -o out.png --maps in/a.png", "does not hold maps"),
    ],
)
def test_mistakes_get_a_message(capsys, arguments, message):
    assert dtvp("restore", *arguments.split()) in (1, 2)
    assert message in capsys.readouterr().err
    assert os.listdir() == ["in"]


@pytest.mark.parametrize(("sigma", "message"), [(0.02, "did you mean 5.1"), (900, "exceeds the whole range")])
def test_a_sigma_in_the_wrong_unit_gets_a_warning(capsys, sigma, message):
    assert dtvp("restore", "in/a.png", "-o", "out.png", "--sigma", sigma) == 0
    assert message in capsys.readouterr().err


def test_mask_and_noise_law():
    mask = np.random.default_rng(0).random((48, 48)) < 0.8
    Image.fromarray(mask).save("mask.png")
    np.save("counts.npy", np.where(mask, torch.poisson(200 * TRUTH), np.nan))
    assert dtvp("restore", "counts.npy", "-o", "out.npy", "--mask", "mask.png", "--noise", "poisson") == 0
    assert psnr(torch.from_numpy(np.load("out.npy")) / 200, TRUTH) > 27


def test_maps_are_drawn_saved_edited_and_given_back(capsys):
    assert dtvp("maps", "in/a.png", "-o", "maps.png", "--save", "maps.npz") == 0
    assert "converge" not in capsys.readouterr().err
    assert read("maps.png").std() > 0.1
    maps = Maps.load("maps.npz")
    maps.weight[..., :24] *= 1000
    maps.save("edited.npz")
    assert dtvp("restore", "in/a.png", "-o", "out.png", "--maps", "edited.npz") == 0
    change = (read("out.png") - read("in/a.png")).abs()
    assert change[:, :22].mean() > 3 * change[:, 26:].mean()
    assert dtvp("maps", "in/a.png", "-o", "maps.png") == 2


def test_two_ranks_write_what_one_process_writes(tmp_path):
    assert dtvp("restore", "in", "-o", "one") == 0
    finished = torchrun("-m", "torch_dtvp", "restore", tmp_path / "in", "-o", tmp_path / "two", "--json")
    assert finished.returncode == 0, finished.stderr
    assert len([json.loads(line) for line in finished.stdout.splitlines()]) == 3
    assert all(torch.equal(read(f"one/{name}"), read(f"two/{name}")) for name in NAMES)


def test_help_imports_nothing_heavy():
    finished = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torch_dtvp", "--help"], capture_output=True, text=True
    )
    assert "restore" in finished.stdout
    assert not {"torch", "numpy"} & {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}


def test_demo_runs_from_a_wheel(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torch_dtvp", source / "torch_dtvp")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    zipfile.ZipFile(next((source / "dist").glob("*.whl"))).extractall(tmp_path)
    assert (tmp_path / "torch_dtvp" / "_maps" / "learned.safetensors").stat().st_size < 4_000_000
    (tmp_path / "dtvp-demo.png").write_text("mine")
    command = [sys.executable, "-m", "torch_dtvp", "demo", "in/a.png", "--method", "learned"]
    finished = subprocess.run(command, capture_output=True, text=True)  # the current folder comes first on the path
    assert "DTVp (learned)" in finished.stdout, finished.stderr
    assert (tmp_path / "dtvp-demo.png").read_text() == "mine" and read("dtvp-demo-2.png").std() > 0.1


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_transparent_pixels_are_unobserved_and_kept(suffix):
    y, x = np.indices((48, 48))
    visible = np.hypot(y - 24, x - 24) < 21
    grey = np.where(visible, np.array(Image.open("in/a.png")), np.random.default_rng(0).integers(0, 256, (48, 48)))
    Image.fromarray(np.dstack([grey, 255 * visible]).astype(np.uint8)).save(f"cut{suffix}")
    assert dtvp("restore", f"cut{suffix}", "-o", "out.png", "--kernel", "motion:7,30") == 0
    result = read("out.png")[..., 0]
    assert psnr(result[visible], TRUTH[visible]) > psnr(read("in/a.png")[visible], TRUTH[visible]) + 2
    assert torch.equal(result[~visible], torch.from_numpy(grey[~visible]) / 255)


def test_strength_and_the_switch_for_defects(capsys):
    pixels = np.array(Image.open("in/a.png"))
    pixels[:, :6] = 255
    Image.fromarray(pixels).save("barred.png")

    def run(*options):
        assert dtvp("restore", "barred.png", "-o", "out.png", "--kernel", "motion:7,30", "--overwrite", *options) == 0
        return read("out.png")

    plain = run()
    assert capsys.readouterr().err == ""
    assert (plain[:, :6] == 1).all() and not (run("--no-find-defects")[:, :6] == 1).all()
    assert run("--strength", 4)[:, 8:].diff().abs().mean() < 0.9 * plain[:, 8:].diff().abs().mean()
    run("--sigma", 0.5)
    assert "looks too low" in capsys.readouterr().err


def test_a_file_that_runs_out_of_memory_fails_alone(capsys, monkeypatch):
    real, sizes = restore_command._restore_page, iter([1, 2**60, 1])

    def greedy(*arguments):
        torch.empty(next(sizes), dtype=torch.uint8)
        return real(*arguments)

    monkeypatch.setattr(restore_command, "_restore_page", greedy)
    assert dtvp("restore", "in", "-o", "out", "--json") == 1
    reports = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [report["status"] for report in reports] == ["restored", "failed", "restored"]
    assert "out of memory" in reports[1]["error"]
