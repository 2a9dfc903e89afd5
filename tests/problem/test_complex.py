"""Complex images, as input and as an operator's unknown."""

import cmath

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, restore
from torch_dtvp.operators import Blur, Linear

from ..helpers import STREAK, dense, photograph

TRUTH = torch.polar(0.2 + photograph(32), torch.linspace(-2, 2, 32).expand(32, 32))
ROWS = ((torch.arange(32) % 2 == 0) | (torch.fft.fftfreq(32).abs() < 0.2)).float()[:, None]


def sampled(x):
    return ROWS * torch.fft.fft2(x, norm="ortho")


def noisy(y):
    return y + 0.03 * 2**0.5 * torch.randn_like(y)


CASES = {
    "noise": (lambda x: x, {}),
    "blur": (Blur(STREAK), {"kernel": STREAK}),
    "operator": (sampled, {"operator": Linear(sampled, (1, 32, 32), dtype=torch.complex64), "sigma": 0.03}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["ml", "learned"])
@pytest.mark.parametrize("case", CASES)
def test_a_global_phase_changes_only_the_phase(case, method):
    (measure, options), turn = CASES[case], cmath.exp(2j)
    y = noisy(measure(TRUTH))[None]
    first, second = (restore(each, method=method, **options) for each in (y, turn * y))
    assert_close(second, turn * first, atol=2e-3, rtol=0)
    before = y if case != "operator" else torch.fft.ifft2(y, norm="ortho")
    assert (first - TRUTH).abs().square().mean() < 0.6 * (before - TRUTH).abs().square().mean()


def test_a_complex_volume_keeps_its_dtype_and_shares_its_maps():
    truth = TRUTH[:12, :12].expand(4, -1, -1).cdouble()
    solved = DTVpRestorer(12, dims=3).solve(noisy(truth).numpy(), max_iterations=10)
    assert solved.image.dtype == torch.complex128 and solved.maps.p.shape[1] == 1
    assert (solved.image - truth).abs().mean() < 0.03


@pytest.mark.parametrize("measured", [torch.complex128, torch.float64])
def test_quadratic_maps_give_the_dense_solution(measured):
    matrix = torch.randn(50, 20, dtype=torch.complex128)

    def forward(x):
        return (x.flatten(1) @ matrix.T) if measured.is_complex else (x.flatten(1) @ matrix.T).real

    y, operator = forward(TRUTH[None, None, :4, :5].cdouble()), Linear(forward, (1, 4, 5), dtype=torch.complex64)
    layer = DTVpRestorer(boundary="periodic", mu=0.3, operator=operator)
    found = layer.solve(y, maps=Maps.from_ellipse(2, 1, 0), tolerance=1e-10).image
    a = np.hstack([matrix, 1j * matrix]) if measured.is_complex else np.hstack([matrix.real, -matrix.imag])
    d = np.concatenate([dense(lambda unit, axis=axis: np.roll(unit, -1, axis) - unit, (2, 4, 5)) for axis in (1, 2)])
    expected = np.linalg.solve(2 * d.T @ d + 0.3 * (a.conj().T @ a).real, 0.3 * (a.conj().T @ y[0].numpy()).real)
    np.testing.assert_allclose(found.ravel(), expected[:20] + 1j * expected[20:], atol=1e-5)


@pytest.mark.parametrize("as_operator", [False, True])
def test_gradients_against_finite_differences(as_operator):
    options = (
        {"operator": Linear(Blur(STREAK), (1, 7, 7), dtype=torch.complex64)} if as_operator else {"kernel": STREAK}
    )
    layer, y = DTVpRestorer(2, rounds=1, sigma=0.03, **options).double(), noisy(TRUTH[None, :7, :7]).cdouble()
    assert torch.autograd.gradcheck(layer, [y.requires_grad_()], eps=1e-7, atol=1e-5, rtol=1e-3, fast_mode=True)


def test_a_real_unknown_that_does_not_fit_is_told_of_dtype():
    operator = Linear(sampled, (1, 32, 32), lambda y: torch.fft.ifft2(ROWS * y, norm="ortho"))
    with pytest.warns(UserWarning, match="dtype=torch.complex64"):
        assert not restore(noisy(sampled(TRUTH))[None], sigma=0.03, operator=operator, iterations=5).is_complex()
