"""Warm starts, the gradient of the minimiser, and the cost of a short layer."""

import io

import pytest
import torch

from experiments.speed.memory import peak_bytes
from torch_dtvp import DTVpRestorer, Maps, kernels, operators

from ..helpers import STREAK, observe, photograph, psnr, random_maps

TRUTH = photograph(48)
IMAGE = observe(TRUTH, mode="wrap")


@pytest.mark.parametrize("method", ["ml", "tv"])
def test_a_warm_start_saves_iterations_and_ends_at_the_same_image(method):
    layer = DTVpRestorer(method=method, kernel=STREAK, sigma=0.02, boundary="periodic")
    cold, file = layer.solve(IMAGE), io.BytesIO()
    torch.save(cold, file)
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for init, share in ((cold.image, 0.7), (stored, 0.1)):
        warm = layer.solve(IMAGE, init=init)
        assert warm.converged and warm.iterations <= share * cold.iterations and psnr(warm.image, cold.image) > 55


@pytest.mark.parametrize("method", ["ml", "tv"])
def test_a_warm_start_from_an_image_finds_its_margin(method):
    layer, image = DTVpRestorer(method=method, kernel=STREAK, sigma=0.02), observe(TRUTH)
    cold = layer.solve(image)
    warm = layer.solve(image, init=cold.image)
    assert warm.converged and warm.iterations <= 0.7 * cold.iterations and psnr(warm.image, cold.image) > 45


def test_with_an_operator_only_a_good_start_ends_sooner():
    operator = operators.Linear(torch.nn.AvgPool2d(4), (1, 48, 48))
    y = operator(TRUTH[None, None]) + 0.01 * torch.randn(1, 1, 12, 12)
    layer = DTVpRestorer(method="tv", operator=operator, sigma=0.01)
    cold = layer.solve(y)
    good, poor = (layer.solve(y, init=init) for init in (cold.image, 16 * operator.adjoint(y)))
    assert good.iterations <= 0.7 * cold.iterations and poor.iterations > 1.5 * good.iterations
    assert good.converged and psnr(good.image, cold.image) > 45


def test_an_earlier_solve_of_other_data_or_settings_does_not_change_the_result():
    layer, other = DTVpRestorer(kernel=STREAK, sigma=0.02), observe(TRUTH.roll(2, 1), seed=1)[:24, :24]
    earlier = layer.solve(same := IMAGE[:24, :24])
    for image, options in ((other, {}), (same, {"strength": 1.2}), (same, {"bounds": (0.2, None)})):
        assert psnr(layer.solve(image, init=earlier, **options).image, layer.solve(image, **options).image) > 45


def test_an_earlier_solve_under_other_bounds_brings_neither_its_maps_nor_its_betas():
    layer, image = DTVpRestorer(kernel=STREAK, sigma=0.02, boundary="periodic"), IMAGE[:24, :24]
    earlier, cold = (layer.solve(image, bounds=(least, None)) for least in (0.0, 0.4))
    assert torch.equal(layer.solve(image, init=earlier, bounds=(0.4, None)).maps.p, cold.maps.p)


@pytest.mark.parametrize(
    "model",
    [{"kernel": STREAK}, {"operator": operators.Linear(torch.nn.Identity(), (1, 24, 24)), "method": "tv"}],
    ids=["blur", "operator"],
)
def test_a_warm_start_from_another_problem_ends_where_a_cold_one_does(model):
    layer, image = DTVpRestorer(10, sigma=0.02, **model), IMAGE[None, :24, :24]
    cold = layer.solve(image, bounds=(-1, 2))
    narrow = layer.solve(image, bounds=(0.3, 0.5), tolerance=1e-2)
    for earlier in (narrow, *(layer.solve(each, bounds=(-1, 2e3)) for each in (image + 100, 1e3 * image))):
        warm = layer.solve(image, bounds=(-1, 2), init=earlier)
        assert warm.converged and psnr(warm.image, cold.image) > 50
    assert psnr(layer.solve(image + 100, init=layer.solve(image)).image - 100, cold.image) > 50


def test_a_solve_that_has_not_converged_says_so():
    with pytest.warns(UserWarning, match="did not converge in max_iterations=3"):
        assert not DTVpRestorer(2).solve(IMAGE, STREAK, 0.02, max_iterations=3).converged


@pytest.mark.parametrize("method", ["ml", "tv"])
@pytest.mark.parametrize(("kernel", "sigma"), [(None, 0.02), (STREAK, 0.003), (kernels.gaussian(1.5), 0.01)])
def test_one_layer_from_the_truth_ends_nearer_to_it_than_one_from_the_pilot(method, kernel, sigma):
    layer, image = DTVpRestorer(1, method=method, kernel=kernel, sigma=sigma), observe(TRUTH, kernel, sigma)
    assert psnr(layer(image, init=TRUTH), TRUTH) > psnr(layer(image), TRUTH) + 3


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", ["ml", "tv"])
def test_the_gradient_of_the_minimiser_settles_with_the_defaults(method):
    kernel, layer = kernels.gaussian(1.0), DTVpRestorer(method=method)
    image = observe(TRUTH[:32, :32], kernel, 0.01).requires_grad_()
    layer.solve(image, kernel, differentiable=True).image.mean().backward()
    assert image.grad.sum() == pytest.approx(1, abs=0.02)  # an offset of the data moves the result by as much


def assert_gradient_is_that_of_finite_differences(function, inputs):
    inputs = [each.double().requires_grad_() for each in inputs]
    result = function(*inputs)
    weights, directions = torch.randn_like(result), [torch.randn_like(each) for each in inputs]
    gradients = torch.autograd.grad((result * weights).sum(), inputs)
    with torch.no_grad():
        above, below = (
            function(*(a + step * b for a, b in zip(inputs, directions, strict=True))) for step in (1e-4, -1e-4)
        )
    terms = torch.stack([(a * b).sum() for a, b in zip(gradients, directions, strict=True)])
    error = terms.sum() - ((above - below) * weights).sum() / 2e-4
    assert error.abs() < 0.05 * terms.abs().min()  # so no input's gradient can be missing


EXACT = {"differentiable": True, "tolerance": 1e-8}


@pytest.mark.parametrize("options", [{}, {"bounds": (0.3, None)}], ids=["free", "bounded"])
def test_the_gradient_of_the_minimiser_to_the_data_the_maps_mu_and_the_kernel(options):
    layer = DTVpRestorer(1, boundary="periodic").double()

    def solved(y, logits, log_mu, kernel):
        maps = Maps.from_logits(logits)
        maps = Maps(1.5 + 0.25 * maps.p, maps.anisotropy, maps.weight)
        return layer.solve(y, kernel, 0.05, maps, mu=log_mu.exp(), **options, **EXACT).image

    inputs = torch.rand(5, 6), 0.3 * torch.randn(1, 4, 5, 6), torch.tensor(4.0), STREAK
    assert_gradient_is_that_of_finite_differences(solved, inputs)


def test_the_gradient_of_the_minimiser_to_an_operator():
    layer, maps = DTVpRestorer(1).double(), random_maps((1, 1, 4, 4), p=(1.6, 2.0))

    def solved(y, matrix):
        operator = operators.Linear(
            lambda x: x.flatten(1) @ matrix, (1, 4, 4), lambda y: (y @ matrix.T).view(-1, 1, 4, 4)
        )
        return layer.solve(y, sigma=0.1, maps=maps, operator=operator, mu=5.0, **EXACT).image

    assert_gradient_is_that_of_finite_differences(solved, (torch.randn(10), torch.randn(16, 10) / 4))


def test_its_memory_does_not_grow_with_the_iterations():
    layer, counts = DTVpRestorer(1, method="tv", kernel=STREAK, sigma=0.02, mu=50.0, boundary="periodic"), []

    def peak(tolerance):
        def work():
            found = layer.solve(IMAGE[:24, :24].clone().requires_grad_(), tolerance=tolerance, differentiable=True)
            found.image.square().sum().backward()
            counts.append(found.iterations)

        return peak_bytes(work)

    assert peak(3e-4) < 1.05 * peak(3e-2) and counts[0] > 4 * counts[1]


@pytest.mark.parametrize(
    ("layer", "options", "message"),
    [
        ({}, {"maps": random_maps((1, 1, 8, 8), p=(0.5, 2.0))}, "p down to"),
        ({"penalty_growth": 1.1}, {}, "stops short"),
        ({}, {"max_iterations": 2}, "not settled"),
    ],
)
def test_it_is_refused_where_it_does_not_hold(layer, options, message):
    with pytest.raises(ValueError, match=message):
        DTVpRestorer(2, **layer).solve(IMAGE[:8, :8], STREAK, 0.02, differentiable=True, **options)


@torch.no_grad()
def test_a_short_layer_is_cheap():
    rows, counts = (torch.rand(32, 1) > 0.5).float(), [0, 0]

    def forward(x):
        counts[0] += 1
        return rows * torch.fft.fft2(x, norm="ortho")

    def adjoint(y):
        counts[1] += 1
        return torch.fft.ifft2(rows * y, norm="ortho")

    y = rows * torch.fft.fft2(TRUTH[None, :32, :32], norm="ortho")
    DTVpRestorer(5)(y, sigma=0.02, operator=operators.Linear(forward, (1, 32, 32), adjoint))
    assert 0 < max(counts) < 50
