"""Every measurement that an image can change counts, and what none of them sees is background or a hole."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch import nn

from torch_dtvp import DTVpRestorer, kernels, restore
from torch_dtvp._admm.background import find_background
from torch_dtvp.operators import Linear

from ..helpers import photograph, psnr

TRUTH = 0.3 + photograph(32)[None, None]
ROW, COLUMN = np.indices((32, 32))
DISC = torch.tensor(np.hypot(ROW - 15.5, COLUMN - 15.5) < 14)


@pytest.mark.parametrize(
    "measure", [nn.AvgPool2d((2, 1)), nn.AvgPool2d(2), lambda x: x.diff(dim=3)], ids=["2 x 1", "2 x 2", "differences"]
)
def test_every_measurement_has_an_effect(measure):
    y = measure(torch.rand(1, 1, 192, 192)).requires_grad_()
    result = DTVpRestorer(0)(y, sigma=0.01, operator=Linear(measure, (1, 192, 192)))
    first, second = (torch.autograd.grad(result, y, torch.randn_like(result), True)[0] for _ in range(2))
    assert first.logical_or(second).all()  # one can round to zero


@given(st.integers(0, 63), st.booleans())
@torch.no_grad()
def test_no_result_depends_on_an_earlier_call(index, by_mask):
    gains, layer = torch.ones(8, 8), DTVpRestorer(1, method="tv", sigma=0.01)
    used, fresh = (Linear(lambda x: gains * nn.functional.avg_pool2d(x, 2), (1, 16, 16)) for _ in range(2))
    y, shown = used(TRUTH[..., :16, :16]), torch.arange(64).view(8, 8) != index
    layer(y, operator=used)
    gains.mul_(by_mask | shown)
    mask = shown if by_mask else None
    assert torch.equal(layer(y, operator=used, mask=mask), layer(y, operator=fresh, mask=mask))


@pytest.mark.parametrize("method", ["ml", "tv", "learned"])
def test_what_no_coil_sees_is_zero(method):
    coils = DISC * torch.tensor(np.stack([np.exp(1j * ROW / 20), (COLUMN + 8) / 32])).to(torch.complex64)
    sense = Linear(lambda x: torch.fft.fft2(coils * x, norm="ortho"), (1, 32, 32), dtype=torch.complex64)
    y = sense(TRUTH) + 0.01 * torch.randn(1, 2, 32, 32, dtype=torch.complex64)
    found = restore(y, sigma=0.01, operator=sense, method=method).abs()
    assert not found[..., ~DISC].any() and psnr(found, DISC * TRUTH) > 38


def test_each_item_has_its_own_background_and_its_holes_are_filled():
    seen = torch.stack([DISC, torch.ones_like(DISC)])[:, None]
    seen[..., 14:17, 14:17] = seen[..., :4, :4] = False
    operator, y = Linear(seen.mul, (1, 32, 32)), seen * TRUTH
    found = DTVpRestorer(10, sigma=0.01)(y, operator=operator)
    assert torch.equal(found[0, 0] == 0, ~DISC) and found[0, 0, DISC].min() > 0.2 and found[1].min() > 0.2
    assert DTVpRestorer(2, sigma=0.01)(y, operator=operator, bounds=(0.1, None)).min() == 0.1


OBJECTS = {
    "a disc": DISC.numpy(),
    "a band": abs(COLUMN - 15.5) < 10,
    "two legs": np.hypot(ROW - 15.5, abs(COLUMN - 15.5) - 8) < 7,
    "a hooked inlet": DISC.numpy() & ~((COLUMN == 15) & (ROW < 12) | (ROW == 12) & (abs(COLUMN - 18) < 4)),
    "a ring": DISC.numpy() & (np.hypot(ROW - 15.5, COLUMN - 15.5) > 3),
    "a ball": np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 7,
    "a cylinder": np.stack([DISC.numpy()] * 3),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_the_background_is_what_scipy_does_not_fill(name):
    seen = OBJECTS[name]
    assert np.array_equal(find_background(torch.tensor(seen)[None, None])[0, 0], ~ndimage.binary_fill_holes(seen))


def test_scattered_samples_and_holes_at_the_border_have_no_background():
    shares = torch.linspace(0.02, 0.98, 500).view(-1, 1, 1, 1)
    blocks = (torch.rand(500, 1, 8, 8) < shares.clamp_min(0.1)).kron(torch.ones(4, 4, dtype=torch.bool))
    corners = (abs(ROW - 15.5) < 12) | (abs(COLUMN - 15.5) < 12)
    regular = torch.tensor(np.stack([(ROW % 3 == 1) & (COLUMN % 3 == 1), COLUMN % 4 == 1, ROW > 20, corners]))
    for seen in (torch.rand(500, 1, 32, 32) < shares, regular[:, None]):
        assert not find_background(seen).any()
    assert find_background(blocks).flatten(1).any(1).float().mean() < 0.02  # a few blocks can be one object by chance


@pytest.mark.parametrize("sigma", [None, 1e-5])
def test_less_noise_is_no_worse_where_a_blur_hardly_sees_the_border(sigma):
    truth, kernel = photograph(48)[None, None], kernels.gaussian(1.5, 9)[None, None]
    blur = Linear(lambda x: nn.functional.conv2d(x, kernel), (1, 48, 48))
    noisy = restore(blur(truth) + 0.02 * torch.randn(40, 40), operator=blur)
    assert psnr(restore(blur(truth), operator=blur, sigma=sigma), truth) > psnr(noisy, truth)
