"""An option is honoured, or warned of."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, restore
from torch_dtvp._cli.main import main
from torch_dtvp.operators import Blur, Linear

from ..helpers import STREAK, colour_photograph, observe, photograph

Y, MAPS = observe(photograph(16)), Maps.from_ellipse(1.5, 1, 0)
IGNORED = {
    "boundary='periodic'": lambda: restore(Y, operator=Blur(STREAK), boundary="periodic"),
    "boundary='unknown'": lambda: DTVpRestorer(operator=Blur(STREAK, "periodic"), boundary="unknown"),
    "margin=True": lambda: DTVpRestorer(1)(Y[None], sigma=0.1, operator=Linear(torch.clone, (1, 16, 16)), margin=True),
    "window=5": lambda: restore(Y, maps=MAPS, window=5, iterations=1),
    "rounds=2": lambda: DTVpRestorer(2, method="tv", rounds=2)(Y),
    "penalty_growth": lambda: restore(Y, penalty_growth=1.1, iterations=1),
}


@pytest.mark.parametrize("option", IGNORED)
def test_what_has_no_effect_is_named(option):
    with pytest.warns(UserWarning, match=f"{option} is ignored"):
        IGNORED[option]()


@pytest.mark.filterwarnings("error")
def test_a_blur_with_its_own_boundary_draws_no_warning():
    assert_close(restore(Y, operator=Blur(STREAK, "periodic")), restore(Y, STREAK, boundary="periodic"))


@pytest.mark.usefixtures("in_empty_folder")
def test_the_command_names_optics_that_it_does_not_use(capsys):
    np.save("in.npy", Y)
    assert main(["restore", "in.npy", "-o", "out.npy", "--na", "1.2", "--voxel", "0.3,0.1,0.1"]) == 0
    said = capsys.readouterr().err
    assert "--na is ignored" in said and "--voxel is ignored" in said


def test_a_volume_takes_the_pilots_weight():
    volume, pilot = torch.rand(4, 6, 8).double(), DTVpRestorer(0, dims=3, boundary="periodic")
    laplacian = sum(4 * np.sin(np.pi * each) ** 2 for each in np.ix_(*map(np.fft.fftfreq, volume.shape)))
    expected = np.fft.ifftn(np.fft.fftn(volume) / (1 + 0.7 * laplacian)).real
    np.testing.assert_allclose(pilot(volume, pilot_weight=torch.tensor([0.7])), expected, atol=1e-6)


def test_a_map_of_sigma_follows_the_axis_of_channels():
    y, sigma = observe(colour_photograph(16)), 0.01 + 0.05 * torch.rand(3, 16, 16)
    expected = restore(y, STREAK, sigma, iterations=2).movedim(0, -1)
    for each in (sigma.movedim(0, -1), sigma):
        assert_close(restore(y.movedim(0, -1), STREAK, each, iterations=2, channel_axis=-1), expected)
