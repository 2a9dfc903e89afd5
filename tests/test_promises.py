"""Programs written against a release keep working, and what they stored keeps opening."""

import subprocess
import sys
from copy import deepcopy

import numpy as np
import pytest
import tifffile
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from torchvision.transforms.functional import center_crop

from torch_dtvp import BGGD, DTVpRestorer, Maps
from torch_dtvp._cli.main import main

from .helpers import ROOT, psnr
from .released import colour, program
from .released.at_4d65506 import program as third_program
from .released.at_11e417e import program as second_program
from .released.at_8739c79 import program as fourth_program

pytestmark = pytest.mark.filterwarnings("ignore:these weights belong to another")
FOLDER = ROOT / "tests" / "released"
THEN = load_file(FOLDER / "results.safetensors")
RETRAINED = "learned", "photons"  # the shipped weights and the default method may change, if they stay as good
TRUTH, IMAGE, _ = program.observation()
COLOUR_TRUTH = torch.stack([TRUTH, 0.8 * TRUTH.roll(1, 0), 0.5 * (TRUTH + TRUTH.flip(1))])


def assert_as_good(image, then, truth, name=""):
    """What was stored runs on today's solver, so its pixels may differ."""
    now, before = ((each.detach() - truth).abs().square().mean().log10() for each in (image, then))
    assert image.shape == then.shape and 10 * (now - before) < 0.3, name


def assert_as_good_or_equal(value, then, name):
    """A restoration of one of the pinned scenes is scored. Anything else, such as a kernel or a prox, is a formula."""
    if name == "margin":
        value, then = (center_crop(each, TRUTH.shape) for each in (value, then))
    scenes = [truth for truth in (TRUTH, COLOUR_TRUTH) if truth.shape == then.shape and psnr(then, truth) > 15]
    if scenes:
        assert_as_good(value, then, scenes[0], name)
    else:
        assert_close(value.detach(), then, atol=4e-3, rtol=0, msg=lambda text: f"{name}: {text}")


def test_the_first_program_is_as_good_as_it_was():
    for name, value in program.results().items():
        if name in RETRAINED:
            # On so small a picture, two networks differ by up to 0.5 dB either way from one noise sample to the next.
            assert psnr(value, TRUTH) > psnr(THEN[name], TRUTH) - 0.5, name
        else:
            assert_as_good_or_equal(value, THEN[name], name)


RELEASES = {"6ca3c19": program, "11e417e": second_program, "4d65506": third_program, "8739c79": fourth_program}


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_its_commands_run(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", IMAGE)
    tifffile.imwrite("stack.tif", third_program.counts().numpy(), photometric="minisblack")
    assert [main(command.split()) for command in release.COMMANDS] == [0] * len(release.COMMANDS)


@pytest.fixture(scope="module")
def pickled():
    return torch.load(FOLDER / "pickled.pt", weights_only=False)


@pytest.mark.parametrize("name", ["layer", "tuned", "transform"])
def test_a_pickled_model_runs(pickled, name):
    assert_as_good(pickled[name](IMAGE), THEN[name], TRUTH)


def test_state_dicts_load(pickled):
    layer = DTVpRestorer(6, kernel=torch.ones(5, 5), sigma=1.0, window=5)
    layer.load_state_dict(torch.load(FOLDER / "state.pt", weights_only=True))
    assert_as_good(layer(IMAGE), THEN["layer"], TRUTH)
    tuned = DTVpRestorer(method="learned", boundary="periodic", kernel=torch.ones(5, 5), sigma=1.0)
    tuned.load_state_dict(pickled["tuned"].state_dict())
    assert_as_good(tuned(IMAGE), THEN["tuned"], TRUTH)
    assert_as_good(tuned(colour.observation()), load_file(FOLDER / "colour.safetensors")["tuned"], COLOUR_TRUTH)


def test_a_model_goes_from_one_format_to_the_other_and_saves_each_as_it_is(pickled):
    model = DTVpRestorer(method="learned", boundary="periodic", kernel=program.KERNEL, sigma=0.02)
    for state in (pickled["tuned"].state_dict(), deepcopy(model.state_dict())):
        model.load_state_dict(state)
        assert_close(model.state_dict(), state, atol=0, rtol=0)


def test_saved_maps_and_pickled_results_open_whole(pickled):
    assert_close(vars(Maps.load(FOLDER / "maps.npz")), vars(pickled["solved"].maps), atol=0, rtol=0)
    assert pickled["solved"].history["mu"][-1] == pickled["solved"].mu and pickled["bggd"].e1 == 1.4


SECOND = FOLDER / "at_11e417e"
SECOND_THEN = load_file(SECOND / "results.safetensors")


@pytest.mark.filterwarnings("ignore:no kernel was found")
def test_the_second_program_is_as_good_as_it_was(tmp_path):
    for name, value in second_program.results(tmp_path).items():
        assert_as_good_or_equal(value, SECOND_THEN[name], name)


def test_pickles_and_state_dicts_of_the_second_release_open_whole():
    stored, image = torch.load(SECOND / "pickled.pt", weights_only=False), colour.observation()
    fresh = second_program.models() | {
        "tuned": DTVpRestorer(method="learned", kernel=program.KERNEL, sigma=1, strength=1.5)
    }
    fresh["tuned"].load_state_dict(stored["tuned"].state_dict())
    fresh["photons"].load_state_dict(torch.load(SECOND / "state.pt", weights_only=True))
    for name, model in fresh.items():
        for each in (model, stored[name], deepcopy(stored[name])):
            assert_close(each.state_dict(), stored[name].state_dict(), atol=0, rtol=0)
            assert_as_good(each(image), SECOND_THEN[name], COLOUR_TRUTH, name)
    assert_close(stored["prior"].prox(image[None], gamma=1e-2), SECOND_THEN["prior"], atol=4e-3, rtol=0)
    assert stored["solved"].maps.p.shape[1] == 3 and len(stored["reconstructor"].restorer.log_betas) == 4


THIRD = FOLDER / "at_4d65506"
THIRD_THEN = load_file(THIRD / "results.safetensors")


def test_the_third_program_is_as_good_as_it_was():
    # A volume with no options was taken to have Gaussian noise. Now it gets what noise="poisson" gave.
    then = THIRD_THEN | {"lazy stack": THIRD_THEN["stack"]}
    found = third_program.results()
    assert_as_good(found.pop("iterates")[-1], then["iterates"][-1], TRUTH)
    for name in ("stack", "lazy stack"):
        assert_as_good(found.pop(name), then[name], fourth_program.cases()["volume"][1], name)
    for name, value in found.items():
        assert_as_good_or_equal(value, then[name], name)


@pytest.mark.parametrize("name", third_program.inputs())
def test_pickles_and_state_dicts_of_the_third_release_open_whole(name):
    stored, fresh = torch.load(THIRD / "pickled.pt", weights_only=False)[name], third_program.models()[name]
    fresh.load_state_dict(torch.load(THIRD / "states.pt", weights_only=True)[name])
    truth = fourth_program.cases()["volume"][1] if name == "volume" else TRUTH
    for each in (fresh, stored, deepcopy(stored)):
        assert_close(each.state_dict(), stored.state_dict())
        assert_as_good(each(third_program.inputs()[name]), THIRD_THEN[name], truth)


def test_the_maps_of_a_volume_open_whole():
    solved = torch.load(THIRD / "pickled.pt", weights_only=False)["solved"]
    assert_close(vars(Maps.load(THIRD / "maps.npz")), vars(solved.maps), atol=0, rtol=0)


FOURTH = FOLDER / "at_8739c79"
FOURTH_THEN = load_file(FOURTH / "results.safetensors")


def test_the_fourth_program_is_as_good_as_it_was():
    for name, value in fourth_program.results().items():
        assert_as_good(value, FOURTH_THEN[name], TRUTH, name)


@pytest.mark.parametrize("name", fourth_program.cases())
def test_pickles_and_state_dicts_of_the_fourth_release_open_whole(name):
    stored, fresh = torch.load(FOURTH / "pickled.pt", weights_only=False)[name], fourth_program.models()[name]
    states = torch.load(FOURTH / "states.pt", weights_only=True) | {"tuned": load_file(FOURTH / "tuned.safetensors")}
    fresh.load_state_dict(states[name])
    y, truth = fourth_program.cases()[name]
    for each in (fresh, stored, deepcopy(stored)):
        for key, value in each.named_parameters():  # the network's weights were stored in half precision
            assert_close(value, states[name][key].float(), atol=1e-7, rtol=5e-4)
        assert_as_good(each(y), FOURTH_THEN[name], truth)


def test_a_pickled_restoration_opens_whole_and_starts_a_solve():
    stored = torch.load(FOURTH / "pickled.pt", weights_only=False)
    layer, then = stored["bounded"], stored["solved"]
    assert then.converged and then.maps.p.shape[2:] == TRUTH.shape and then.history["mu"][-1] == then.mu
    assert_as_good(layer.solve(IMAGE, init=then).image, then.image, TRUTH)


def test_old_pickles_open_in_a_process_that_has_imported_nothing():
    script = "import sys, torch\nfor path in sys.argv[1:]: torch.load(path, weights_only=False)"
    paths = [folder / "pickled.pt" for folder in (FOLDER, SECOND, THIRD, FOURTH)]
    finished = subprocess.run([sys.executable, "-c", script, *paths], cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_maps_that_were_pickled_open_without_trusting_the_file():
    with torch.serialization.safe_globals([Maps, BGGD]):
        stored = torch.load(SECOND / "maps.pt", weights_only=True)
    assert stored["maps"].p == 1.5 and stored["bggd"].e1 == 1.4
