"""The noise level under a general operator, and an operator that is poorly conditioned."""

import pytest
import torch
import torch.nn.functional as F

from experiments.support import scans
from torch_dtvp import DTVpRestorer, restore
from torch_dtvp.operators import Linear

from ..helpers import photograph, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRUTH = photograph(32)[None, None]
COILS = torch.polar(
    torch.rand(4, 1, 32, generator=torch.Generator().manual_seed(0)) + 0.3,
    torch.arange(4.0)[:, None, None] * torch.linspace(-2, 2, 32)[:, None],
)
ROWS = (torch.arange(32) % 2 == 0).float()[:, None]
MRI = Linear(lambda x: ROWS * torch.fft.fft2(COILS * x, norm="ortho"), (1, 32, 32))


def measured(sigma):
    y = MRI(TRUTH)
    return y + sigma * 2**0.5 * torch.randn_like(y)


@pytest.mark.parametrize("sigma", [0.01, 0.1])
def test_the_level_is_measured_for_each_item_in_its_unit(sigma):
    y = measured(sigma)
    with pytest.warns(UserWarning, match="did not converge"):
        found = DTVpRestorer(2).solve(torch.cat([y, 1e3 * y]), operator=MRI, max_iterations=1).sigma
    assert found.tolist() == pytest.approx([sigma, 1e3 * sigma], rel=0.15)


@pytest.mark.parametrize("method", ["ml", "learned"])
def test_a_withheld_level_costs_little(method):
    y = measured(0.05)
    told, untold = (psnr(restore(y, sigma=sigma, operator=MRI, method=method), TRUTH) for sigma in (0.05, None))
    assert untold > told - 0.3


@pytest.mark.parametrize(("factor", "word"), [(0.5, "too low"), (2, "too high")])
def test_a_level_that_is_off_by_two_is_named(factor, word):
    with pytest.warns(UserWarning, match=word):
        restore(measured(0.05), sigma=factor * 0.05, operator=MRI, iterations=10)


def test_the_gradient_includes_the_measured_level(monkeypatch):
    monkeypatch.setattr("torch_dtvp._admm.cross_validation.ROUNDS", 2)
    matrix = torch.randn(70, 36).double()
    operator = Linear(lambda x: x.flatten(1) @ matrix.T, (1, 6, 6))
    y = (operator(photograph(6).double()[None, None]) + 0.2 * torch.randn(70)).requires_grad_()
    layer = DTVpRestorer(2, method="tv", operator=operator).double()
    assert torch.autograd.gradcheck(layer, [y], eps=1e-7, atol=1e-5, rtol=1e-3, fast_mode=True)


def test_a_scene_behind_a_diffuser():
    caustic = F.pad(F.avg_pool2d((torch.rand(1, 49, 49) > 0.97).float(), 2, 1)[0], [8] * 4)
    transfer = torch.fft.rfft2(torch.fft.ifftshift(F.pad(caustic / caustic.sum(), [32] * 4)))
    diffuser = Linear(
        lambda x: F.pad(torch.fft.irfft2(transfer * torch.fft.rfft2(F.pad(x, [32] * 4))), [-32] * 4), (1, 64, 64)
    )
    scene = F.pad(TRUTH, [16] * 4)
    y = diffuser(scene)
    y = y + 0.002 * y.max() * torch.randn_like(y)
    assert psnr(restore(y, operator=diffuser, method="ml", bounds=(0, None)), scene) > 33


@pytest.mark.filterwarnings("error")
def test_a_true_sigma_draws_no_warning_from_a_pilot_that_is_slow_to_converge():
    scanner = scans.projector(96, 20, 180)
    y, options = (
        scanner(photograph(96)[None, None] * scans.disc(96)),
        {"operator": scanner, "method": "ml", "iterations": 5},
    )
    restore(y + 0.008 * torch.randn_like(y), sigma=0.008, noise="gaussian", **options)
    with pytest.warns(UserWarning) as caught:
        restore(y + 0.05 * torch.randn_like(y), sigma=0.008, noise="gaussian", **options)
    assert any("looks too low" in str(each.message) for each in caught)
