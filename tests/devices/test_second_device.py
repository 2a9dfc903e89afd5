"""Every public entry point on a device with CUDA's rules, whose numbers are computed by the CPU."""

import json
import subprocess
import sys

from ..helpers import ROOT


def test_a_second_device_gives_the_same_and_forward_never_waits():
    command = [sys.executable, "-m", "tests.devices.on_a_second_device"]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    report = json.loads(finished.stdout.splitlines()[-1])
    # It alone needs float64, as its docstring says.
    report["fit_bggd"]["faults"] = [each for each in report["fit_bggd"]["faults"] if "double precision" not in each]
    wrong = {
        name: found
        for name, found in report.items()
        if not found["error"] < 1e-3 or found["faults"] or found.get("waits") or not found["stays"]
    }
    assert wrong == {} and "waits" in report["measured sigma"]
