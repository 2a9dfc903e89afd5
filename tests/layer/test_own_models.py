"""A noise model and an estimator of the user's own."""

import copy
import pickle

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage, optimize
from torch import nn
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, dtvp, noise, operators, restore

from ..helpers import STREAK, colour_photograph, observe, photograph, psnr
from ..stacks import PSF, specimen


class Robust(noise.NoiseModel):
    def __init__(self):
        super().__init__()
        self.width = nn.Parameter(torch.tensor(1.0))

    def cost(self, predicted, observed, sigma):
        return (1 + ((predicted - observed) / (self.width * sigma)) ** 2).sqrt()


class Quadratic(noise.NoiseModel):
    def cost(self, predicted, observed, sigma):
        return ((predicted - observed) / sigma) ** 2 / 2


def model(cost):
    return type("Mine", (noise.NoiseModel,), {"cost": lambda _, *arguments: cost(*arguments)})()


MATRIX = torch.randn(500, 400, generator=torch.Generator().manual_seed(0)) / 20


def case(name):
    """The truth, its measurements with no noise, sigma, and the call's other arguments."""
    if name == "volume":
        truth = torch.tensor(specimen((6, 20, 20), 300)[0]).float() / 300
        return truth, torch.tensor(ndimage.convolve(truth, PSF)), 0.02, {"kernel": PSF, "dims": 3, "iterations": 24}
    if name == "operator":
        operator = operators.Linear(lambda x: x.flatten(1) @ MATRIX.T.to(x), (1, 20, 20))
        return photograph(20)[None], MATRIX @ photograph(20).flatten(), 0.02, {"operator": operator}
    truth = colour_photograph(40)
    return (
        truth,
        observe(truth, STREAK if name == "blur" else None, 0),
        0.02,
        {"kernel": STREAK} if name == "blur" else {},
    )


def by_layer(y, **options):
    return DTVpRestorer(**options)(y).detach()


def by_solve(y, **options):
    return DTVpRestorer(**options).solve(y, tolerance=1e-3).image


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "call"),
    [("noise", restore), ("blur", by_layer), ("blur", by_solve), ("volume", restore), ("operator", restore)],
)
@torch.no_grad()
def test_a_quadratic_cost_is_gaussian_noise_and_a_robust_one_ignores_outliers(name, call):
    truth, clean, sigma, options = case(name)
    y = clean + sigma * torch.randn_like(clean)
    assert_close(call(y, sigma=sigma, noise=Quadratic(), **options), call(y, sigma=sigma, **options), atol=2e-3, rtol=0)
    y = y + (torch.rand_like(y) < 0.02) * torch.randn_like(y)
    robust, gaussian = (call(y, sigma=sigma, noise=each, **options).view_as(truth) for each in (Robust(), "gaussian"))
    assert psnr(robust, truth) > psnr(gaussian, truth) + 3


ROWS = (torch.fft.fftfreq(48).abs() < 0.12) | (torch.arange(48) % 3 == 0)
SCAN = operators.Linear(lambda x: torch.fft.fft2(x, norm="ortho")[:, :, ROWS], (1, 48, 48))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("operator", [None, SCAN], ids=["noise", "operator"])
@torch.no_grad()
def test_less_noise_is_no_worse_for_a_robust_cost(operator):
    truth = photograph(48)[None, None]
    clean = truth if operator is None else operator(truth)
    quiet, noisy = (
        psnr(restore(clean + sigma * torch.randn_like(clean), operator=operator, noise=Robust()), truth)
        for sigma in (0.003, 0.04)
    )
    assert quiet > noisy


@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_the_outliers_of_quiet_data_stay_out():
    truth = photograph(48)
    y = observe(truth, None, 0.003) + 100 * (torch.rand(48, 48) < 0.02) * torch.randn(48, 48)
    assert psnr(restore(y, sigma=0.003, noise=Robust()), truth) > 18


@pytest.mark.parametrize("route", ["tiles", "dask", "mask and a map of sigma"])
@torch.no_grad()
def test_a_robust_cost_serves_the_other_options(route):
    truth = photograph(64)
    y, hit = observe(truth), torch.rand(64, 64) < 0.02
    spoiled, options = y + hit * torch.randn(64, 64), {"tile": 32}
    if route == "mask and a map of sigma":
        options = {"mask": torch.rand(64, 64) < 0.8, "sigma": torch.linspace(0.02, 0.03, 64).expand(64, 64)}
    image = da.from_array(spoiled.numpy()) if route == "dask" else spoiled
    found = torch.tensor(np.asarray(restore(image, STREAK, noise=Robust(), **options)))
    assert psnr(found, truth) > psnr(restore(y, STREAK, **options), truth) - 1


def test_a_given_mu_minimises_the_stated_objective():
    """Against SciPy, in units other than one."""
    y, sigma, mu = 50 * torch.rand(1, 1, 6, 6, dtype=torch.float64), 4.0, 0.2
    maps, law = Maps.from_ellipse(p=1.5, e1=1.3, theta=0.4), Robust().requires_grad_(False)

    def objective(x):
        x = torch.tensor(x).view_as(y).requires_grad_()
        value = dtvp(x, maps).sum() + mu * sigma**2 * law.cost(x, y, sigma).sum()
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    best = optimize.minimize(objective, y.flatten().numpy(), jac=True, method="BFGS").x
    found = DTVpRestorer(noise=law, mu=mu, boundary="periodic").solve(y, None, sigma, maps, tolerance=1e-7).image
    np.testing.assert_allclose(found.flatten(), best, atol=0.01)


COSTS = {
    "robust": (Robust().requires_grad_(False), -3),
    "huber": (noise.Impulse(), -3),
    "photons": (noise.Poisson(2, 0.5), 0.5 + 1e-9),  # which has no value under its offset
}


@pytest.mark.parametrize("name", COSTS)
def test_newton_finds_the_prox(name):
    law, least = COSTS[name]
    value, observed, step = torch.rand(3, 40, dtype=torch.float64)
    value, observed, step, sigma = 8 * value - 3, 1 + 3 * observed, (8 * step - 6).exp(), torch.tensor(0.2)
    for found, *arguments in zip(law.prox(value, observed, sigma, step), value, observed, step, strict=True):

        def objective(x, value=arguments[0], observed=arguments[1], step=arguments[2]):
            return float(step * law.cost(torch.as_tensor(x), observed, sigma) + (x - value) ** 2 / 2)

        best = optimize.minimize_scalar(objective, bounds=(least, 5), method="bounded", options={"xatol": 1e-8})
        assert found.item() == pytest.approx(best.x, abs=0.002)


def test_a_closed_form_prox_is_used():
    class Absolute(noise.NoiseModel):
        def cost(self, predicted, observed, sigma):
            return (predicted - observed).abs() / sigma

        def prox(self, value, observed, sigma, step):
            calls.append(value.shape)
            return value - (value - observed).clamp(-step / sigma, step / sigma)

    calls, truth = [], photograph(32)
    y = observe(truth) + (torch.rand(32, 32) < 0.02)
    assert psnr(restore(y, STREAK, 0.02, noise=Absolute()), truth) > psnr(observe(truth), truth)
    assert set(calls) == {(1, 1, 32, 32)}


class Edges(nn.Module):
    """Smooths less where the image is steep."""

    def __init__(self):
        super().__init__()
        self.scale, self.calls = nn.Parameter(torch.tensor(2.0)), []

    def forward(self, image, sigma):
        self.calls.append((image.detach(), sigma.detach()))
        slope = (image - image.roll(1, -1)).square().mean(1, keepdim=True) / sigma**2
        one = torch.ones_like(slope)
        return Maps(1.5 * one, torch.stack([0 * one] * (2 if image.dim() == 4 else 5), 2), 1 / (self.scale + slope))


@pytest.mark.parametrize("name", ["blur", "volume", "operator"])
def test_the_gradients_are_true(name):
    _, clean, sigma, options = case(name)
    y = (clean + sigma * torch.randn_like(clean)).double()[..., *[slice(12)] * 2 * (name != "operator")]
    layer = DTVpRestorer(**options | {"iterations": 3}, sigma=sigma, noise=Robust(), method=Edges(), rounds=2).double()
    inputs = [y.requires_grad_(), layer.noise.width, layer.estimator.scale]
    weights = torch.randn_like(layer(y))
    for each, gradient in zip(inputs, torch.autograd.grad((layer(y) * weights).sum(), inputs), strict=True):
        direction, losses = 1e-7 * torch.randn_like(each), []
        with torch.no_grad():
            for move in (direction, -2 * direction):
                each += move
                losses.append((layer(y) * weights).sum().item())
            each += direction
        assert (gradient * direction).sum().item() == pytest.approx((losses[0] - losses[1]) / 2, rel=0.02)


def test_checkpoints_and_inference_mode_change_nothing():
    y, layers = (
        torch.rand(12, 12),
        [DTVpRestorer(4, noise=Robust(), sigma=0.1, checkpoint=each) for each in (False, True)],
    )
    assert_close(*(torch.autograd.grad(layer(y).square().sum(), layer.noise.width) for layer in layers))
    with torch.inference_mode():
        found = layers[0](y)
    assert_close(found, layers[0](y).detach())


def test_the_models_are_submodules_and_survive_copies():
    layer, y = DTVpRestorer(4, noise=Robust(), method=Edges(), sigma=0.1), torch.rand(12, 12)
    assert {"noise.width", "estimator.scale"} < layer.state_dict().keys()
    before = layer(y)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(y), before)
        twin.noise.width.data *= 3
        assert not torch.allclose(twin(y), before)
    layer.noise = noise.Gaussian()
    assert_close(layer(y), DTVpRestorer(4, method=Edges(), sigma=0.1)(y))


def test_an_estimator_sees_the_users_units_in_each_round():
    y, edges = 1000 * observe(colour_photograph(24))[None] + 500, Edges()
    layer = DTVpRestorer(9, method=edges, rounds=3, kernel=STREAK, sigma=20.0)
    iterates = layer.iterates(y)
    assert [float(sigma) for _, sigma in edges.calls] == pytest.approx([20] * 3)
    assert_close([image for image, _ in edges.calls[1:]], [iterates[2], iterates[5]])


@pytest.mark.parametrize("call", [by_layer, by_solve, restore])
def test_fixed_maps_give_what_the_argument_maps_gives(call):
    y, maps = observe(photograph(24)), Maps.from_ellipse(p=1.2, e1=1.4, theta=torch.rand(24, 24))
    found = call(y, kernel=STREAK, method=lambda image, sigma: maps, rounds=1)
    layer = DTVpRestorer(kernel=STREAK)
    expected = layer.solve(y, maps=maps, tolerance=1e-3).image if call is by_solve else layer(y, maps=maps).detach()
    assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "law", "keywords"),
    [
        ("gaussian", noise.Gaussian(), {}),
        ("impulse", noise.Impulse(), {}),
        ("poisson", noise.Poisson(2, 5, 1), {"gain": 2, "offset": 5, "read_noise": 1}),
    ],
)
def test_the_names_stand_for_the_models(name, law, keywords):
    y = 2 * torch.poisson(50 * photograph(24)) + 5
    assert torch.equal(restore(y, STREAK, noise=law), restore(y, STREAK, noise=name, **keywords))


def test_a_cameras_pattern_is_taken_off():
    counts, pattern = torch.poisson(50 * observe(photograph(24), sigma=0)), 100 + 20 * torch.randn(24)
    found, even = restore(counts + pattern, STREAK, noise="poisson", offset=pattern), pattern.mean().item()
    assert_close(found, restore(counts + even, STREAK, noise="poisson", offset=even), atol=0.05, rtol=0)


def test_a_background_of_counts_is_explained_and_can_be_learned():
    truth, scatter = photograph(20), 60 * torch.rand(500)
    operator = operators.Linear(lambda x: 100 * x.flatten(1) @ (MATRIX > 0.1).float().T, (1, 20, 20))
    y = torch.poisson(operator(truth[None, None])[0] + 10 * scatter)
    layer = DTVpRestorer(operator=operator, noise=noise.Poisson(offset=nn.Parameter(10 * scatter)))
    found, blind = layer(y)[0], restore(y, operator=operator, noise="poisson")[0]
    assert abs(found.mean() / truth.mean() - 1) < 0.02 and psnr(found, truth) > psnr(blind, truth) + 3
    found.sum().backward()
    assert layer.noise.offset.grad.sum() < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": model(lambda p, y, s: (p - y).square().sum())}, r"Mine\(\): its cost returned shape \(\)"),
        ({"noise": model(lambda p, y, s: (p - y).square() / p.mean())}, "is not elementwise"),
        ({"noise": model(lambda p, y, s: -(p - y).square())}, "negative log-likelihood"),
        ({"noise": model(lambda p, y, s: (p - 5).log())}, "make it finite"),
        ({"noise": noise.NoiseModel()}, "has no cost"),
        ({"noise": Robust}, "an instance of"),
        ({"noise": Robust(), "gain": 2}, "give them to noise.Poisson"),
        ({"noise": "poisson", "offset": torch.zeros(3, 5)}, r"offset has shape \(3, 5\)"),
        ({"method": Edges}, "pass an instance"),
        ({"method": lambda image, sigma: image}, "must return the Maps.*is a Tensor"),
        ({"method": lambda image, sigma: Maps.from_ellipse(torch.ones(3, 3), 1, 0)}, "must return the Maps.*broadcast"),
        ({"method": Edges(), "window": 5}, "method=Edges fits no windows"),
    ],
)
@pytest.mark.parametrize("call", [by_layer, restore])
def test_mistakes_are_named(call, options, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call(torch.rand(12, 12), **options)


def test_a_compiled_layer_takes_a_cost():
    layer, y = DTVpRestorer(1, method="tv", noise=Robust(), sigma=0.1, boundary="periodic"), torch.rand(1, 1, 8, 8)
    results = [each(y) for each in (layer, torch.compile(layer, backend="eager"))]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(each.square().sum(), layer.noise.width) for each in results))


def test_a_warm_start_does_not_keep_the_maps_of_another_offset():
    y, pattern = torch.poisson(500 * photograph(24)), torch.zeros(24, 24)
    first, second = (DTVpRestorer(noise=noise.Poisson(offset=pattern + each)) for each in (0, 1))
    assert first.solve(y)._saved["signature"] != second.solve(y)._saved["signature"]
