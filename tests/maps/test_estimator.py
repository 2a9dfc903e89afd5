import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import gammaln, polygamma
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from torch_dtvp import BGGD, Maps, estimate_maps, fit_bggd
from torch_dtvp._maps import likelihood

from ..helpers import observe, photograph


def test_density_is_gaussian_at_p_2_and_integrates_to_one():
    points = torch.randn(9, 2).double()
    expected = multivariate_normal(cov=0.3 * np.array([[1, 0.4], [0.4, 1]])).logpdf(points)
    np.testing.assert_allclose(BGGD(2, 1.4, math.pi / 4, 0.3).log_prob(points), expected)
    axis = torch.linspace(-12, 12, 601).double()
    assert BGGD(1.2, 1.6, 1, 0.3).log_prob(torch.cartesian_prod(axis, axis)).exp().sum() * 0.04**2 == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.parametrize(("p", "degrees"), [(1, 20), (1, 45), (0.6, 110), (0.15, 20), (2, 110), (4.5, 45)])
def test_recovers_the_parameters(p, degrees):
    fit = fit_bggd(BGGD(p, 1.4, math.radians(degrees), 0.3).sample(60_000), (0.1, 5))
    assert fit.p == pytest.approx(p, rel=0.04)
    assert fit.e1 == pytest.approx(1.4, abs=0.02)
    assert math.degrees(fit.theta) == pytest.approx(degrees, abs=1.5)
    assert math.log(fit.m / 0.3) == pytest.approx(0, abs=0.1 / min(p, 1) ** 2)


def profile_cost(parameters, samples):
    p, rho, theta = parameters
    along, across = samples @ [np.cos(theta), np.sin(theta)], samples @ [-np.sin(theta), np.cos(theta)]
    mass = np.mean((along**2 / (1 + rho) + across**2 / (1 - rho)) ** (p / 2))
    return np.log(1 - rho**2) / 2 + gammaln(1 + 2 / p) + 2 / p * (1 + np.log(p * mass / 2))


@pytest.mark.parametrize(("window", "p_max"), [(3, 5), (7, 2), (7, 5)])
def test_likelihood_is_no_worse_than_scipys(window, p_max):
    gradients = torch.from_numpy(np.stack(np.gradient(observe(photograph(56).double(), None, 0.01).numpy())[::-1], -1))
    windows = gradients.unfold(0, window, 14).unfold(1, window, 14).flatten(3).flatten(0, 1).mT
    fit = fit_bggd(windows, (0.1, p_max))
    for samples, p, e1, theta in zip(windows.numpy(), fit.p, fit.e1, fit.theta, strict=True):
        bounds = [(0.1, p_max), (0, 0.9999), (None, None)]
        best = min(
            minimize(profile_cost, start, (samples,), bounds=bounds).fun for start in ([0.5, 0.5, 1], [2, 0.5, 2.5])
        )
        assert profile_cost([p.item(), e1.item() - 1, theta.item()], samples) <= best + 1e-6


def test_maps_are_the_fits_of_their_windows_whatever_the_strips(monkeypatch):
    image = observe(photograph(20).double(), None)
    maps = estimate_maps(image, 5, sigma=0.0)
    fit = fit_bggd(np.stack(np.gradient(image.numpy())[::-1], -1)[8:13, 4:9].reshape(-1, 2))
    for name in ("p", "e1", "theta", "m"):
        assert_close(getattr(maps, name)[0, 0, 10, 6], getattr(fit, name), rtol=1e-4, atol=0)
    monkeypatch.setattr(likelihood, "STRIP_SAMPLES", 3000)
    assert_close(estimate_maps(image, 5, sigma=0.0).weight, maps.weight)


@pytest.mark.parametrize("degrees", [20, 110])
def test_theta_is_the_direction_of_the_gradient(degrees):
    y, x = torch.meshgrid(torch.arange(32.0), torch.arange(32.0), indexing="ij")
    stripes = torch.sin(0.3 * (x * math.cos(math.radians(degrees)) + y * math.sin(math.radians(degrees))))
    assert (estimate_maps(stripes).theta[..., 5:-5, 5:-5].rad2deg() - degrees).abs().max() < 1


@pytest.mark.parametrize("image", [torch.zeros(9, 9), torch.eye(9), torch.arange(9.0).expand(9, 9), torch.ones(1, 1)])
@pytest.mark.parametrize("window", [1, 3, 11])
def test_degenerate_windows_stay_finite(image, window):
    maps = estimate_maps(image, window, p_range=(0.1, 5))
    assert all(field.isfinite().all() for field in (maps.p, maps.e1, maps.theta, maps.weight))


def test_implicit_gradient_with_active_and_free_bounds():
    image = observe(photograph(12).double(), None).requires_grad_()
    p = estimate_maps(image, 5, p_range=(1, 2)).p
    assert (p == 2).any() and ((p > 1) & (p < 2)).any()

    def fields(image):
        maps = estimate_maps(image, 5, p_range=(1, 2))
        return maps.p, maps.anisotropy, maps.weight.log()

    assert torch.autograd.gradcheck(fields, image, fast_mode=True, atol=1e-4)


def test_maps_survive_a_file_and_refuse_a_newer_one(tmp_path):
    maps, path = estimate_maps(photograph(12)), tmp_path / "maps.npz"
    maps.save(path)
    assert_close(vars(Maps.load(path)), vars(maps), rtol=0, atol=0)
    with pytest.raises(FileExistsError):
        maps.save(path)
    np.savez(path, version=3)
    with pytest.raises(ValueError, match="format version 3"):
        Maps.load(path)
    np.savez(path, version=1, p=np.array([{}]))
    with pytest.raises(ValueError, match="does not hold maps"):
        Maps.load(path)


def test_maps_of_format_1_load(tmp_path):
    np.savez(tmp_path / "maps.npz", version=1, p=[[[[1.5]]]], anisotropy=[[[[[0.0]], [[0.5]]]]], weight=[[[[2.0]]]])
    maps = Maps.load(tmp_path / "maps.npz")
    assert [field.item() for field in (maps.p, maps.e1, maps.theta, maps.weight)] == [
        1.5,
        1.5,
        math.pi / 4,
        2,
    ]


def test_bad_arguments():
    with pytest.raises(ValueError, match="window=4"):
        estimate_maps(torch.rand(9, 9), 4)
    with pytest.raises(ValueError, match="p_range"):
        fit_bggd(torch.rand(9, 2), (2, 1))
    with pytest.raises(ValueError, match=r"samples has shape \(9, 3\)"):
        fit_bggd(torch.rand(9, 3))


def test_series_for_digamma_matches_scipy():
    x = torch.linspace(1, 40, 200)
    value, slope = likelihood._digamma_and_slope(x)
    assert np.allclose(value, polygamma(0, x.double()), atol=1e-6)
    assert np.allclose(slope, polygamma(1, x.double()), atol=1e-5)


def test_the_gradient_of_a_short_fit_is_near_that_of_its_rounds():
    """Some windows have not converged after three rounds. An implicit gradient is far too large in those."""
    image = 100 * observe(photograph(96), torch.ones(2, 2) / 4, 0)[None, None]
    planes = likelihood.floored(likelihood.moments(image.diff(dim=3)[..., 1:, :], image.diff(dim=2)[..., 1:]), 0.002)
    planes, search = planes.requires_grad_(), likelihood.Search(1.0, 2.0, 0.99, 2.0, rounds=3)
    fitted = likelihood.fit_windows(planes, (7, 7), 3, search)
    unrolled = likelihood._converge(likelihood._Windows.of(planes, [7, 7], 3), search)
    weights = torch.randn_like(unrolled[:3])
    ours, true = (
        torch.autograd.grad(each, planes, weights)[0] * planes[:, :1].detach()
        for each in (torch.cat([fitted.p.log(), fitted.a, fitted.b], 1)[0], unrolled[:3])
    )
    assert (ours - true).norm() < 0.2 * true.norm()
