"""Programs written against a release keep working, and what they stored keeps opening."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps
from torch_dtvp._cli.main import main

from .helpers import ROOT, psnr
from .released import colour, program

FOLDER = ROOT / "tests" / "released"
THEN = load_file(FOLDER / "results.safetensors")
RETRAINED = "learned", "photons"  # the shipped weights and the default method may change, if they stay as good
TRUTH, IMAGE, _ = program.observation()


def assert_as_then(name, value):
    assert_close(value.detach(), THEN[name], atol=4e-3, rtol=0, msg=lambda text: f"{name}: {text}")


def test_the_program_gives_what_it_gave():
    for name, value in program.results().items():
        if name in RETRAINED:
            # On so small a picture, two networks differ by up to 0.5 dB either way from one noise sample to the next.
            assert psnr(value, TRUTH) > psnr(THEN[name], TRUTH) - 0.5, name
        else:
            assert_as_then(name, value)


def test_its_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", IMAGE)
    assert [main(command.split()) for command in program.COMMANDS] == [0] * len(program.COMMANDS)


@pytest.fixture(scope="module")
def pickled():
    return torch.load(FOLDER / "pickled.pt", weights_only=False)


@pytest.mark.parametrize("name", ["layer", "tuned", "transform"])
def test_a_pickled_model_runs(pickled, name):
    assert_as_then(name, pickled[name](IMAGE))


def test_state_dicts_load(pickled):
    layer = DTVpRestorer(6, kernel=torch.ones(5, 5), sigma=1.0, window=5)
    layer.load_state_dict(torch.load(FOLDER / "state.pt", weights_only=True))
    assert_as_then("layer", layer(IMAGE))
    tuned = DTVpRestorer(method="learned", boundary="periodic", kernel=torch.ones(5, 5), sigma=1.0)
    tuned.load_state_dict(pickled["tuned"].state_dict())
    assert_as_then("tuned", tuned(IMAGE))
    assert_close(tuned(colour.observation()), load_file(FOLDER / "colour.safetensors")["tuned"], atol=4e-3, rtol=0)


def test_a_model_goes_from_one_format_to_the_other_and_saves_each_as_it_is(pickled):
    model = DTVpRestorer(method="learned", boundary="periodic", kernel=program.KERNEL, sigma=0.02)
    for state in (pickled["tuned"].state_dict(), deepcopy(model.state_dict())):
        model.load_state_dict(state)
        assert_close(model.state_dict(), state, atol=0, rtol=0)


def test_saved_maps_and_pickled_results_open_whole(pickled):
    assert_close(vars(Maps.load(FOLDER / "maps.npz")), vars(pickled["solved"].maps), atol=0, rtol=0)
    assert pickled["solved"].history["mu"][-1] == pickled["solved"].mu and pickled["bggd"].e1 == 1.4
