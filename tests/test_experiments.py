"""Every script runs in its quick mode and reports finite figures."""

import re
from importlib import import_module

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from torch.utils.flop_counter import FlopCounterMode

from experiments.quality import captures
from experiments.support.common import paper_parser
from experiments.training import betas, network, noise
from experiments.training.examples import CYCLE, LATE_CYCLE
from experiments.training.frames import Frames
from experiments.training.patches import Patches
from torch_dtvp import DTVpRestorer, io
from torch_dtvp._layer.method import set_up
from torch_dtvp._problem.assembly import solver_for
from torch_dtvp._problem.call import Call, check_call

from .helpers import ROOT, STREAK, colour_photograph, observe, photograph, psnr, torchrun

PAPER = "accuracy", "neighbourhoods", "maps", "tables", "open_choices", "ablation", "convergence", "windows"
OTHERS = (
    "quality.before_after",
    "quality.blind",
    "quality.error_bars",
    "quality.forward_models",
    "quality.scores",
    "quality.volume",
    "quality.noise_laws",
    "quality.learned_range",
    "speed.memory",
    "examples.betas",
    "examples.blur",
    "examples.error_bars",
    "examples.frames",
    "examples.mri",
    "examples.segmenter",
    "examples.shake",
    "speed.layer",
    "speed.native",
    "speed.peers",
    "speed.everyday",
    "speed.scaling",
    "speed.streaming",
)


def assert_reported(folder):
    assert list(folder.iterdir())
    for table in folder.glob("*.md"):
        assert re.search(r"\d\.\d", table.read_text()) and not re.search(r"\b(nan|inf)\b", table.read_text())


@pytest.fixture
def pictures(tmp_path):
    (tmp_path / "pictures").mkdir()
    Image.fromarray((255 * photograph(128)).byte().numpy()).save(tmp_path / "pictures" / "one.png")
    return tmp_path / "pictures"


@pytest.mark.parametrize("name", PAPER)
def test_paper(name, tmp_path):
    import_module(f"experiments.paper.{name}").run(paper_parser("").parse_args(["--quick", "--output", str(tmp_path)]))
    assert_reported(tmp_path)


@pytest.mark.parametrize("name", OTHERS)
def test_others(name, tmp_path):
    threads = ["--threads", str(torch.get_num_threads())] if name.startswith("speed") and "memory" not in name else []
    import_module(f"experiments.{name}").main(["--quick", "--output", str(tmp_path), *threads])
    assert_reported(tmp_path)


def test_captures_are_read_and_scored_at_their_best_shift(tmp_path):
    truth = photograph(64)
    for folder in ("levin", "microscope"):
        (tmp_path / folder).mkdir()
    np.savez(tmp_path / "levin" / "a.npz", truth=truth, observed=observe(truth.roll(3, 0)), kernel=STREAK)
    for name, image in (("real", observe(truth, None, 0.1)), ("mean", 3 * truth + 1)):
        io.write(tmp_path / "microscope" / f"a_{name}.tif", image)
    captures.main([str(tmp_path), "--methods", "ml", "--output", str(tmp_path / "out")])
    known, _, faint = re.findall(r"\| 1 \| ([\d.]+) .*? \| ([\d.]+)", (tmp_path / "out" / "captures.md").read_text())
    assert float(known[1]) > float(known[0]) + 1 and float(faint[1]) > float(faint[0]) + 3
    assert float(faint[0]) == pytest.approx(20 * np.log10(np.ptp(truth.numpy()) / 0.1), abs=0.3)
    assert captures.psnr_at_best_shift(truth.roll((2, -4), (0, 1)) + 0.001, truth) == pytest.approx(60, abs=0.1)


def test_betas_resume_from_a_run_under_torchrun(tmp_path):
    finished = torchrun("-m", "experiments.training.betas", "--quick", "--steps", 2, "--output", tmp_path)
    assert finished.returncode == 0, finished.stderr
    first = torch.load(tmp_path / "betas-checkpoint.pt")["losses"]
    betas.main(["--quick", "--steps", "3", "--output", str(tmp_path)])
    losses = torch.load(tmp_path / "betas-checkpoint.pt")["losses"]
    assert len(losses) == 3 and losses[:2] == first
    assert torch.load(tmp_path / "betas.pt")["log_betas"].std(0).min() > 0


@pytest.mark.parametrize("kind", sorted({*CYCLE, *LATE_CYCLE} - {None}), ids=str)
def test_simulated_captures_are_faithful_and_follow_their_seed(kind):
    patches = Patches({"one": colour_photograph(300)}, 0, seed=0)
    first, second = (Frames(patches, DTVpRestorer(method="learned").settings).batch(kind, 5, 31) for _ in range(2))
    assert torch.equal(first.observation.y, second.observation.y)
    assert first.truth.shape == first.observation.y.shape == (kind.crops, kind.channels, kind.side, kind.side)
    seen = ... if first.observation.mask is None else first.observation.mask
    assert 0 < (first.observation.y - first.truth)[seen].abs().mean() < 0.3


def test_two_steps_of_training_give_weights_that_load(tmp_path):
    network.main(["--steps", "2", "--scenes", "2", "--output", str(tmp_path)])
    (model := DTVpRestorer(method="learned")).load_state_dict(load_file(tmp_path / "learned.safetensors"))
    assert psnr(model(y := observe(photograph(), None, 0.1), sigma=0.1), photograph()) > psnr(y, photograph()) + 3


def test_a_network_cut_out_of_its_teacher_is_small_and_restores_nearly_as_well():
    teacher, model = DTVpRestorer(method="learned"), DTVpRestorer(method="learned")
    teacher.load_state_dict(load_file(network.TEACHER))
    truth = photograph(96)
    observed = observe(truth)
    observation, settings, *_ = check_call(Call(observed, STREAK, 0.02), teacher.settings, always_values=False)
    problem = set_up(observation, solver_for(observation, settings, teacher.log_betas, teacher.network))
    network.start_from(teacher, model, [(observation, settings, problem)])
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        model(torch.rand(64, 64), sigma=0.02, boundary="periodic")
    rounds = counter.get_flop_counts()["DTVpRestorer.network"]
    assert 30_000 < sum(rounds.values()) / 2 / 64**2 < 35_000
    assert psnr(model(observed, STREAK, 0.02), truth) > psnr(teacher(observed, STREAK, 0.02), truth) - 1


def test_the_noise_network_trains_from_scratch(tmp_path):
    noise.main(["--steps", "3", "--scenes", "1", "--output", str(tmp_path)])
    trained, shipped = (
        load_file(tmp_path / "noise.safetensors"),
        load_file(ROOT / "torch_dtvp" / "_noise" / "noise.safetensors"),
    )
    assert {name: value.shape for name, value in trained.items()} == {
        name: value.shape for name, value in shipped.items()
    }
    assert trained["skip.weight"].abs().sum() > 0  # it starts at zero
