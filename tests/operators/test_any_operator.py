"""The solver under operators that are no blur."""

import deepinv
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, restore
from torch_dtvp.deepinv import DTVpReconstructor
from torch_dtvp.operators import Linear, Operator, SpaceVaryingBlur

from ..helpers import STREAK, colour_photograph, dense, dense_regulariser, photograph, psnr, random_maps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIDE = 32
TRUTH = photograph(SIDE)[None, None]


def halve(x):
    return F.avg_pool2d(x, 2)


class Fourier(Operator):
    """Some of the rows of k-space, each with a gain."""

    def __init__(self, side=SIDE):
        super().__init__()
        rows = torch.arange(side)
        self.gains = nn.Parameter(((rows % 3 == 0) | (rows < 4) | (rows > side - 4)).float()[:, None])

    def forward(self, x):
        return self.gains * torch.fft.fft2(x, norm="ortho")

    def adjoint(self, y):
        return torch.fft.ifft2(self.gains * y, norm="ortho")


def measured(operator, truth=TRUTH, sigma=0.01):
    y = operator(truth).detach()
    return y + sigma * (1 + y.is_complex()) ** 0.5 * torch.randn_like(y)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_quadratic_maps_give_the_dense_solution(boundary, is_complex):
    shape = 6, 7
    matrix = torch.randn(30, 42, dtype=torch.complex128 if is_complex else torch.float64)
    operator = Linear(lambda x: x.flatten(1).to(matrix.dtype) @ matrix.T, (1, *shape))
    y = measured(operator, photograph(*shape).double()[None, None], 0.1)[0]
    restorer = DTVpRestorer(boundary=boundary, mu=0.3)
    result = restorer.solve(y, maps=Maps.from_ellipse(2, 1, 0, 5), operator=operator, tolerance=1e-9)

    def difference(unit, axis):
        return np.roll(unit, -1, axis) - unit if boundary == "periodic" else np.diff(unit, axis=axis)

    d = np.concatenate([dense(lambda unit, axis=axis: difference(unit, axis), shape) for axis in (0, 1)])
    a = matrix.numpy()
    expected = np.linalg.solve(10 * d.T @ d + 0.3 * (a.conj().T @ a).real, 0.3 * (a.conj().T @ y.numpy()).real)
    assert result.converged and result.image.shape == (1, *shape) and result.mu.item() == pytest.approx(0.3)
    np.testing.assert_allclose(result.image.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_any_maps_reach_scipys_minimum_at_the_strength_that_was_found(noise):
    shape, matrix = (6, 7), torch.rand(60, 42).double() ** 8
    operator, maps = Linear(lambda x: x.flatten(1) @ matrix.T, (1, *shape)), random_maps(shape, (1.3, 2))
    clean, mask = operator(200 * torch.rand(1, 1, *shape).double()), torch.arange(60) > 4
    y, sigma = (torch.poisson(clean), None) if noise == "poisson" else (clean + 5 * torch.randn_like(clean), 5.0)
    restorer = DTVpRestorer(boundary="periodic", noise=noise, tau=1.0)
    result = restorer.solve(y.where(mask, torch.nan), None, sigma, maps, operator=operator, mask=mask, tolerance=1e-8)
    a, g, mu, regulariser = matrix[5:].numpy(), y[0, 5:].numpy(), result.mu.item(), dense_regulariser(maps, shape)

    def objective(u):
        (value, slope), z = regulariser(u), a @ u
        cost, pull = (z - g - g * np.log(z / g), 1 - g / z) if noise == "poisson" else ((z - g) ** 2 / 2, z - g)
        return value + mu * cost.sum(), slope + mu * a.T @ pull

    found = result.image.numpy().ravel()
    options = {"method": "SLSQP", "bounds": [(0, None)] * 42, "tol": 1e-6} if noise == "poisson" else {"method": "BFGS"}
    best = minimize(objective, 100 + np.random.default_rng(0).random(42), jac=True, **options)
    assert objective(found)[0] == pytest.approx(best.fun, rel=1e-5)
    assert np.linalg.norm(a @ found - g) == pytest.approx(result.sigma.item() * 55**0.5, rel=1e-3)


@pytest.fixture
def few_steps(monkeypatch):
    """The same code in a fraction of the time."""
    monkeypatch.setattr("torch_dtvp._layer.plug_and_play.SCHEDULE", (2, 3, 0.42, 0.5))
    monkeypatch.setattr("torch_dtvp._admm.pilot.EVIDENCE_ROUNDS", 2)
    monkeypatch.setattr("torch_dtvp._problem.solver.PILOT_STEPS", 3)
    monkeypatch.setattr("torch_dtvp._problem.assembly.SAMPLE_STEPS", 3)


@pytest.mark.usefixtures("few_steps")
@pytest.mark.parametrize("method", ["ml", "tv", "learned"])
def test_gradients_against_finite_differences(method):
    operator = Fourier(8).double()
    layer = DTVpRestorer(None if method == "learned" else 3, method=method, operator=operator).double()
    operator.gains.data += 0.2  # a gain of exactly zero leaves its measurement out
    y = measured(operator, photograph(8).double()[None, None], 0.02)

    def run(y, sigma, log_betas, gains):
        return functional_call(layer, {"log_betas": log_betas, "operator.gains": gains}, (y, None, sigma))

    arguments = [y, torch.tensor(0.02).double(), layer.log_betas, operator.gains]
    arguments = [each.detach().clone().requires_grad_() for each in arguments]
    assert torch.autograd.gradcheck(run, arguments, eps=1e-7, atol=1e-5, rtol=1e-3, fast_mode=True)


def test_gradients_reach_what_a_function_closes_over_through_autograds_adjoint():
    def run(taps):
        operator = Linear(lambda x: F.conv2d(x, taps, stride=2), (1, 9, 9))
        return DTVpRestorer(2, checkpoint=True)(y, sigma=0.05, operator=operator)

    taps = (torch.rand(1, 1, 3, 3).double() / 4).requires_grad_()
    y = F.conv2d(photograph(9).double()[None, None], taps, stride=2).detach()
    assert torch.autograd.gradcheck(run, [taps], eps=1e-7, atol=1e-5, rtol=1e-3, fast_mode=True)


@pytest.mark.parametrize("method", ["ml", "tv", "learned"])
def test_the_result_follows_the_unit_and_ignores_the_scale_and_the_batch(method):
    layer, zoom = DTVpRestorer(method=method).requires_grad_(False), Linear(halve, (1, SIDE, SIDE))
    y = measured(zoom)
    plain = layer(y, sigma=0.01, operator=zoom)
    assert psnr(plain, TRUTH) > psnr(F.interpolate(y, scale_factor=2), TRUTH)
    scaled = layer(1e-9 * y, sigma=1e-11, operator=Linear(lambda x: 1e-9 * halve(x), zoom.shape))
    both = layer(torch.cat([4000 * y + 700, y.mT]), sigma=[40, 0.05], operator=zoom)
    for twin in (scaled, (both[:1] - 700) / 4000):
        assert_close(twin, plain, atol=2e-3, rtol=0)


def test_solve_returns_maps_that_give_its_image_again():
    operator = Fourier().requires_grad_(False)
    y = measured(operator)
    for method in ("ml", "learned"):
        first = DTVpRestorer(method=method).solve(y, sigma=0.01, operator=operator, tolerance=1e-5)
        again = DTVpRestorer(mu=first.mu.item()).solve(y, None, 0.01, first.maps, operator=operator, tolerance=1e-5)
        assert first.converged and (again.image - first.image).std() < 1e-3
        assert psnr(first.image, TRUTH) > psnr(operator.adjoint(y).real, TRUTH) + 3


@pytest.mark.parametrize("method", ["ml", "tv"])
def test_separate_channels_get_their_own_maps(method):
    truth, zoom = colour_photograph(16)[None], Linear(halve, (3, 16, 16))
    result = DTVpRestorer(10, method=method, channels="separate").solve(
        measured(zoom, truth), sigma=0.01, operator=zoom
    )
    assert result.maps.p.shape == (1, 3, 16, 16) and psnr(result.image, truth) > 28


@pytest.mark.usefixtures("few_steps")
@pytest.mark.parametrize(
    ("method", "operator"),
    [("learned", Fourier(8)), ("ml", Linear(halve, (3, 8, 8))), ("tv", SpaceVaryingBlur(STREAK.expand(2, 1, -1, -1)))],
)
def test_no_synchronisation(method, operator):
    """Meta tensors have no values to read."""
    layer = DTVpRestorer(None if method == "learned" else 2, method=method, operator=operator).to("meta")
    y = operator(torch.empty(2, 3, 8, 8, device="meta")).detach().requires_grad_()
    result = layer(y, sigma=0.1)
    assert result.shape == (2, 3, 8, 8) and torch.autograd.grad(result.sum(), y)[0].is_meta


@pytest.mark.usefixtures("few_steps")
def test_the_layer_with_an_operator_is_one_graph():
    layer = DTVpRestorer(1, operator=Fourier(8), sigma=0.01)
    y = measured(layer.operator, photograph(8)[None, None])
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(y), layer(y))


@torch.no_grad()
def test_stalled_data_steps_are_skipped_at_no_loss_and_a_device_that_runs_them_gets_the_same(monkeypatch):
    fourier, calls = Fourier(), []
    y = measured(fourier)

    def run():
        calls.clear()
        operator = Linear(lambda x: (calls.append(1), fourier(x))[1], (1, SIDE, SIDE), fourier.adjoint)
        return DTVpRestorer(method="learned")(y, sigma=0.01, operator=operator), len(calls)

    skipping, few = run()
    monkeypatch.setattr("torch_dtvp._admm.linear_system.is_eager_cpu", lambda _: False)
    assert torch.equal(run()[0], skipping)
    monkeypatch.setattr("torch_dtvp._layer.plug_and_play.TOLERANCE", 0)
    whole, many = run()
    assert few < 0.6 * many and psnr(skipping, TRUTH) > psnr(whole, TRUTH) - 0.1


@pytest.mark.parametrize("method", ["ml", "learned"])
def test_the_operator_is_applied_at_most_500_times(method):
    counts = {"forward": 0, "adjoint": 0}

    def counted(name, function):
        return lambda values: (counts.update({name: counts[name] + 1}), function(values))[1]

    fourier = Fourier(8).requires_grad_(False)
    operator = Linear(counted("forward", fourier), (1, 8, 8), counted("adjoint", fourier.adjoint))
    restore(measured(fourier, photograph(8)[None, None]), operator=operator, method=method, bounds=(0, None))
    assert 100 < min(counts.values()) <= max(counts.values()) <= 500


def test_an_old_style_function_and_inference_mode_still_get_an_adjoint():
    class Halve(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return halve(x)

        @staticmethod
        def backward(ctx, y):
            return F.interpolate(y, scale_factor=2) / 4

    y = halve(TRUTH)
    with torch.inference_mode():
        first, second = (
            restore(y, sigma=0.01, operator=Linear(each, (1, SIDE, SIDE)), iterations=5)
            for each in (halve, Halve.apply)
        )
    assert_close(first, second)


def enlarge(y):
    return F.interpolate(y, scale_factor=2)


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (halve, enlarge, "adjoint does not match"),
        (halve, lambda y: enlarge(y).roll(1, 3) / 4, "adjoint does not match"),
        (halve, lambda y: y, "adjoint gives shape"),
        (lambda x: halve(x) + 0.1, None, "not linear"),
        (lambda x: halve(x).abs(), None, "not linear"),
        (lambda x: halve(x) * torch.nan, None, "norm nan"),
        (lambda x: halve(halve(x)), None, "image has shape"),
        (lambda x: x @ torch.ones(5, 5), None, "forward fails"),
        (lambda x: halve(x) * 1j, None, "dtype"),
    ],
)
def test_a_faulty_operator_is_named(forward, adjoint, message):
    for solve in (restore, DTVpRestorer().solve):
        with pytest.raises(ValueError, match=message):
            solve(halve(TRUTH), sigma=0.01, operator=Linear(forward, (1, SIDE, SIDE), adjoint))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": STREAK}, "pass one of them"),
        ({"tile": 16}, "tile=16"),
        ({"mask": torch.ones(3, 3)}, "mask has shape"),
        ({"operator": halve}, "operators.Linear"),
    ],
)
def test_what_cannot_go_with_an_operator_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        restore(halve(TRUTH), **{"sigma": 0.01, "operator": Linear(halve, (1, SIDE, SIDE))} | options)


def test_the_layer_does_not_diverge_in_silence():
    wrong = Linear(halve, (1, SIDE, SIDE), lambda y: enlarge(y).flip(3))
    with pytest.warns(UserWarning, match="misses the measurements"):
        DTVpRestorer(10)(halve(TRUTH), sigma=0.01, operator=wrong)


physics_of = deepinv.physics
PHYSICS = {
    "zoom": lambda: physics_of.Downsampling((1, SIDE, SIDE), "bicubic", 2),
    "tomography": lambda: physics_of.Tomography(12, SIDE, normalize=False),
    "compressed sensing": lambda: physics_of.CompressedSensing(500, (1, SIDE, SIDE)),
    "stacked": lambda: physics_of.stack(
        physics_of.Downsampling((1, SIDE, SIDE), "bicubic", 4, noise_model=physics_of.GaussianNoise(0.003)),
        physics_of.Inpainting((1, SIDE, SIDE), 0.4, noise_model=physics_of.GaussianNoise(0.02)),
    ),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_the_reconstructor_takes_any_linear_physics(name):
    physics = PHYSICS[name]()
    with torch.no_grad():
        assert psnr(DTVpReconstructor()(physics(TRUTH), physics), TRUTH) > 27


def test_the_reconstructor_measures_noise_that_is_not_gaussian():
    physics = physics_of.Downsampling((1, SIDE, SIDE), "bicubic", 2, noise_model=physics_of.UniformNoise(0.01))
    assert psnr(DTVpReconstructor(10)(physics(TRUTH), physics), TRUTH) > 27
    assert psnr(DTVpReconstructor(10, sigma=0.006)(physics(TRUTH), physics), TRUTH) > 27


@pytest.mark.parametrize("method", ["ml", "tv"])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_video_borrows_what_a_frame_lacks_from_its_neighbours(method, channels):
    truth = colour_photograph(16)[None, :channels, None].expand(-1, -1, 6, -1, -1)
    shown = (torch.rand(6, 16, 16) < 0.4).float()
    y = measured(shown.mul, truth)
    video = restore(y, sigma=0.01, operator=Linear(shown.mul, truth.shape[1:]), dims=3, method=method, iterations=24)
    frames = restore(y[0].transpose(0, 1), None, 0.01, mask=shown[:, None], iterations=24).transpose(0, 1)
    assert psnr(video, truth) > psnr(frames, truth) + 1
    with pytest.raises(ValueError, match="pass dims=3"):
        restore(y, sigma=0.01, operator=Linear(shown.mul, truth.shape[1:]))
