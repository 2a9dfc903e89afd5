"""A full disk, a killed batch, files that are odd, and input past any real size."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from torch_dtvp import io
from torch_dtvp._cli.main import main
from torch_dtvp._common.storage import atomic_output
from torch_dtvp.io._formats import FORMATS

from ..helpers import ROOT

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.usefixtures("in_empty_folder")
PIXELS = np.random.default_rng(0).integers(0, 255, (1, 64, 64), "u1")


@pytest.mark.parametrize("suffix", [each.suffixes[0] for each in FORMATS] + [".fits.gz"])
@pytest.mark.parametrize("share", [0.5, 0.99])
def test_a_full_disk_is_an_error_and_the_old_file_stays(suffix, share):
    path, limits = Path(f"a{suffix}"), resource.getrlimit(resource.RLIMIT_FSIZE)
    io.write(path, PIXELS)
    old = path.read_bytes()
    with pytest.raises(OSError):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(old)), limits[1]))
        try:
            io.write(path, PIXELS, overwrite=True)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == old and os.listdir() == [path.name]


def test_a_batch_leaves_alone_what_another_process_may_be_writing():
    io.write("in/a.png", PIXELS)
    io.write("out/a.png", PIXELS)
    for name in (f".{'0' * 32}.partial", ".mine.partial"):
        Path("out", name).touch()
    with atomic_output("out/b.bin", False) as file:
        file.write(b"alive")
        assert main(["restore", "in", "-o", "out", "--skip-existing"]) == 0
    assert sorted(os.listdir("out")) == [f".{'0' * 32}.partial", ".mine.partial", "a.png", "b.bin"]
    assert os.stat("out/b.bin").st_mode == os.stat("out/.mine.partial").st_mode  # as any new file has it


def test_no_odd_file_stops_a_batch_and_a_link_gets_its_own_output(capsys):
    os.mkdir("in")
    stack = np.random.default_rng(0).poisson(50, (4, 8, 8)).astype("u2")
    about = {"imagej": True, "resolution": (10, 10), "metadata": {"axes": "ZYX", "unit": "um", "spacing": "0,3"}}
    tifffile.imwrite("in/comma.tif", stack, **about)
    tifffile.imwrite("in/zero.tif", stack, **about | {"resolution": (0, 0)})
    sizes = {f"PhysicalSize{axis}": 0.2 for axis in "ZYX"}
    tifffile.imwrite("ome.tif", stack, ome=True, metadata={"axes": "ZYX", "Name": "R+D"} | sizes)
    Path("in/ampersand.tif").write_bytes(Path("ome.tif").read_bytes().replace(b"R+D", b"R&D"))
    for name, target in (("link", "comma"), ("loop", "loop")):
        os.symlink(f"{target}.tif", f"in/{name}.tif")
    optics = ["--kernel", "confocal", "--na", "1.2", "--index", "1.33", "--wavelength", "520"]
    assert main(["restore", "in", "-o", "out", "--json", *optics]) == 1
    reports = {Path(each["input"]).stem: each for each in map(json.loads, capsys.readouterr().out.splitlines())}
    assert sorted(os.listdir("out")) == ["ampersand.tif", "comma.tif", "link.tif"]
    assert "add --voxel" in reports["zero"]["error"] and "symbolic links" in reports["loop"]["error"]


PAST_ANY_SIZE = {
    "kernels.gaussian(7000)": "std=7000",
    "kernels.gaussian(1, 100001)": "size=100001",
    "kernels.motion(1e9)": "length=1e+09",
    "kernels.disk(1000)": "radius=1000",
    "DTVpRestorer(10**9)": "iterations=1e+09",
    "DTVpRestorer(2).resized(10**9)": "iterations=1e+09",
    "restore(torch.rand(32, 32), window=10001)": "window=10001",
    "estimate_maps(torch.rand(32, 32), 10001)": "window=10001",
    "kernels.widefield(0.001, 520, 1.0, (1, 1, 1))": "na=0.001",
    "kernels.prepare(numpy.ones((9, 9, 9)), voxel=(300, 100, 100), new_voxel=(0.3, 0.1, 0.1))": "nanometres",
    "restore(numpy.broadcast_to(numpy.uint8(1), [4000] * 3), dims=3)": "(4000, 4000, 4000)",
    "restore(torch.ones(()).expand([4000] * 3), dims=3)": "(4000, 4000, 4000)",
    "restore(torch.ones(9), operator=operators.Linear(abs, (1, 4000, 4000, 4000)), dims=3)": "4000, 4000)",
    "io.read('huge.jpg')": "30000 x 30000",
    "restore(torch.rand(4, 8, 8), dims=3.0)": "dims=3.0",
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_input_past_any_real_size_is_refused_under_a_cap_on_memory_and_time():
    io.write("small.jpg", PIXELS)
    Path("huge.jpg").write_bytes(
        Path("small.jpg").read_bytes().replace(b"\x08\0\x40\0\x40", b"\x08" + b"\x75\x30" * 2, 1)
    )
    script = f"""import resource, numpy, torch
from torch_dtvp import *
from torch_dtvp import io, kernels, operators
used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29, -1))
resource.setrlimit(resource.RLIMIT_CPU, (int(resource.getrusage(0).ru_utime) + 30, -1))
for call in {list(PAST_ANY_SIZE)}:
    try:
        eval(call)
    except ValueError as error:
        print(error)"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    finished = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert [
        line
        for line, part in zip(finished.stdout.splitlines(), PAST_ANY_SIZE.values(), strict=True)
        if part not in line
    ] == []
