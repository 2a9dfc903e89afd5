"""Bounds hold within the iterations, for every forward model."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.optimize import lsq_linear, minimize
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, kernels, restore
from torch_dtvp.operators import Blur, Linear

from ..helpers import STREAK, colour_photograph, dense, observe, photograph, psnr


def differences(shape):
    axes = range(1, len(shape))
    return np.concatenate([dense(lambda unit, axis=axis: np.roll(unit, -1, axis) - unit, shape) for axis in axes])


def quadratic_maps(dims):
    return Maps(
        torch.full([1] * (dims + 2), 2.0), torch.zeros(1, 1, 3 * dims - 4, *[1] * dims), torch.ones([1] * (dims + 2))
    )


@pytest.mark.parametrize("as_operator", [False, True])
@pytest.mark.parametrize("shape", [(1, 6, 7), (2, 5, 6), (1, 3, 4, 5)], ids=str)
def test_the_solution_is_that_of_bounded_least_squares(shape, as_operator):
    dims, y = len(shape) - 1, torch.rand(shape).double()
    kernel = torch.rand([3] * dims).double()
    lower, upper = torch.full(shape, 0.3).double(), 0.5 + 0.3 * torch.rand(shape[1:]).double()
    lower[..., 0, 0], upper[..., 0, 0] = 0.1, 0.1
    blur = Blur(kernel, "periodic")
    model = {"operator": Linear(blur, shape)} if as_operator else {"kernel": kernel}
    layer = DTVpRestorer(dims=dims, boundary="periodic", mu=40, bounds=(lower, upper), **model)
    found = layer.solve(y, None, 0.1, quadratic_maps(dims), tolerance=1e-6, max_iterations=600).image

    a = dense(lambda unit: ndimage.convolve(unit, (kernel / kernel.sum())[None], mode="wrap"), shape)
    matrix = np.concatenate([20**0.5 * a, differences(shape)])
    target = np.pad(20**0.5 * y.numpy().ravel(), (0, len(matrix) - len(a)))
    expected = lsq_linear(matrix, target, (lower.ravel(), upper.expand(shape).ravel() + 1e-12), "bvls").x
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)
    assert (found >= lower).all() and (found <= upper).all() and (found == lower).sum() > 2


def test_colour_is_bounded_in_its_own_channels():
    """The solver's channels are rotated and scaled, so the objective comes from what it does with no bounds."""
    shape, y = (3, 5, 6), torch.rand(3, 5, 6).double()
    layer, maps = DTVpRestorer(boundary="periodic", mu=40), quadratic_maps(2)
    options = {"pilot_weight": torch.tensor([[0.1, 0.5, 1.0]])}
    deep = layer.resized(250)
    free, found = (deep(y, STREAK, 0.1, maps, bounds=bounds, **options).detach() for bounds in (None, (0.35, 0.6)))

    rotation = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    d = differences(shape) @ np.kron(rotation * np.sqrt([[1], [5], [10]]), np.eye(30))
    a = dense(lambda unit: ndimage.convolve(unit, STREAK.double()[None], mode="wrap"), shape)
    matrix, target = np.concatenate([20**0.5 * a, d]), np.pad(20**0.5 * y.numpy().ravel(), (0, len(d)))
    for image, bounds in ((free, (-9, 9)), (found, (0.35, 0.6))):
        np.testing.assert_allclose(image.ravel(), lsq_linear(matrix, target, bounds, "bvls").x, atol=1e-3)


def test_the_modulus_of_a_complex_image_is_bounded():
    y, upper = torch.randn(4, 5, dtype=torch.complex128), torch.full((4, 5), 0.6).double()
    upper[0] = 0
    layer = DTVpRestorer(boundary="periodic", mu=10, bounds=(None, upper))
    found = layer.solve(y, None, 0.3, quadratic_maps(2), tolerance=1e-9).image
    d, parts = differences((2, 4, 5)), torch.stack([y.real, y.imag]).numpy().ravel()
    disc = {"type": "ineq", "fun": lambda u: upper.numpy().ravel() ** 2 + 1e-12 - u[:20] ** 2 - u[20:] ** 2}
    best = minimize(lambda u: (d @ u) @ (d @ u) + 5 * (u - parts) @ (u - parts), 0 * parts, constraints=disc, tol=1e-10)
    np.testing.assert_allclose(torch.stack([found.real, found.imag]).ravel(), best.x, atol=2e-3)
    assert (found.abs() <= upper).all()


@pytest.mark.parametrize("method", ["ml", "learned"])
def test_bounds_within_the_iterations_beat_a_final_clamp(method):
    truth, kernel = (photograph(64) > 0.5).float(), kernels.gaussian(2.0)
    truth[10:54:6, 10:54] = 1 - truth[10:54:6, 10:54]
    y = observe(truth, kernel, 0.005)
    free, bounded = (restore(y, kernel, 0.005, method=method, bounds=bounds) for bounds in (None, (0, 1)))
    assert psnr(bounded, truth) > psnr(free.clamp(0, 1), truth) + 0.3 and 0 <= bounded.min() <= bounded.max() <= 1


@pytest.mark.parametrize("options", [{"tile": 24}, {"linear_light": True}, {"method": "tv"}, {"kernel": None}], ids=str)
def test_bounds_hold_exactly_whatever_else_is_done(options):
    y, upper = observe(colour_photograph(28)).permute(1, 2, 0), 0.5 + 0.3 * torch.rand(28, 28, 3)
    found = restore(y, **{"kernel": STREAK} | options, bounds=(0.3, upper), channel_axis=-1)
    assert (found >= 0.3).all() and (found <= upper).all() and (found == upper).any()


def test_gradients_reach_the_data_and_the_bounds():
    layer, y = DTVpRestorer(3, kernel=STREAK, sigma=0.05).double(), observe(colour_photograph(8)).double()
    arguments = [
        each.requires_grad_() for each in (y, torch.tensor(0.4).double(), 0.6 + 0.1 * torch.rand(8, 8).double())
    ]
    assert torch.autograd.gradcheck(
        lambda y, *ends: layer(y, bounds=ends), arguments, eps=1e-8, atol=1e-4, fast_mode=True
    )


def test_a_layer_keeps_its_bounds_and_a_call_overrules_them():
    y, layer = observe(photograph(16)), DTVpRestorer(2, bounds=(0.4, torch.full((16, 16), 0.5)))
    twin = DTVpRestorer(2, bounds=(0.4, torch.ones(16, 16)))
    twin.load_state_dict(layer.state_dict())
    assert_close(twin(y), layer(y))
    assert layer(y).max() <= 0.5 and torch.equal(layer(y, bounds=(None, None)), DTVpRestorer(2)(y))


@pytest.mark.parametrize(
    ("bounds", "is_complex", "message"),
    [
        (0, False, "pass .lower, upper."),
        ((1, 0), False, "lower <= upper"),
        ((float("nan"), None), False, "bounds holds nan"),
        ((torch.zeros(3, 3), None), False, "broadcasts to"),
        ((0, None), True, "modulus"),
        ((0.5, 1), True, "modulus"),
    ],
)
def test_bad_bounds(bounds, is_complex, message):
    with pytest.raises(ValueError, match=message):
        restore(torch.rand(8, 8) * (1j if is_complex else 1), bounds=bounds)
