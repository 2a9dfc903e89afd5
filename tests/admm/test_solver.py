"""``solve`` against SciPy on small convex problems."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import huber, kl_div
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, dtvp, kernels, restore
from torch_dtvp._noise.impulses import find_impulses

from ..helpers import STREAK, dense_blur, dense_regulariser, observe, photograph, psnr, random_maps

SHAPE = 9, 10
KERNEL = STREAK.double() / STREAK.double().sum()
BLUR = dense_blur(KERNEL, SHAPE)


def assert_minimises(result, maps, data_term, tolerance=1e-5):
    regulariser = dense_regulariser(maps, SHAPE)

    def objective(u):
        (prior, prior_slope), (cost, slope) = regulariser(u), data_term(BLUR @ u)
        return prior + cost.sum(), prior_slope + BLUR.T @ slope

    start = np.full(BLUR.shape[0], result.image.mean().item()) + 1e-3 * np.random.default_rng(0).random(len(BLUR))
    best = minimize(objective, start, jac=True, method="BFGS", options={"gtol": 1e-9, "maxiter": 3000})
    assert result.converged
    assert objective(result.image.numpy().ravel())[0] == pytest.approx(best.fun, rel=tolerance)


def solve(image, sigma, maps, mask=None, **options):
    restorer = DTVpRestorer(boundary="periodic", **options)
    return restorer.solve(image, KERNEL, sigma, maps, mask=mask, tolerance=1e-7, max_iterations=3000)


@pytest.fixture
def observed():
    return observe(photograph(*SHAPE).double() + 0.3 * torch.rand(SHAPE), KERNEL, mode="wrap")


@pytest.mark.parametrize("mu", [None, 300.0])
@pytest.mark.parametrize("masked", [False, True])
def test_gaussian(observed, mu, masked):
    maps, mask = random_maps(SHAPE, (1.2, 2.5)), torch.rand(SHAPE) < 0.7 if masked else None
    result = solve(observed, 0.02, maps, mask, **({"tau": 1.0} if mu is None else {"mu": mu}))
    seen, g = np.ones(len(BLUR)) if mask is None else mask.numpy().ravel(), observed.numpy().ravel()
    weight = seen * result.mu.item()
    assert_minimises(result, maps, lambda z: (weight * (z - g) ** 2 / 2, weight * (z - g)))
    if mu is None:
        assert np.linalg.norm(seen * (BLUR @ result.image.numpy().ravel() - g)) == pytest.approx(
            0.02 * seen.sum() ** 0.5, rel=1e-4
        )
        assert_close(result.history["objective"][-1, 0], dtvp(result.image, maps))
    else:
        assert result.mu.item() == pytest.approx(mu)


def test_total_variation(observed):
    result, g = solve(observed, 0.02, None, method="tv", mu=400.0), observed.numpy().ravel()
    assert_minimises(result, Maps.from_ellipse(1, 1, 0), lambda z: (200 * (z - g) ** 2, 400 * (z - g)), 1e-3)


@pytest.mark.parametrize("mu", [None, 60.0])
def test_poisson(observed, mu):
    counts, maps = torch.poisson(20 * observed.clamp_min(0.2)), random_maps(SHAPE, (1.3, 2))
    if mu is None:  # or a flat image would meet the discrepancy
        counts[:, :5] += 12
        counts += 1
    else:
        counts[4, 4] = 0
    result, g = solve(counts, None, maps, noise="poisson", mu=mu), counts.numpy().ravel()
    mu = result.mu.item()
    assert_minimises(result, maps, lambda z: (mu * kl_div(g, z.clip(1e-9)), mu * (1 - g / z.clip(1e-9))))


def test_impulse(observed):
    observed[2, 3], observed[6, 7], maps = 3, -2, random_maps(SHAPE, (1.3, 2))
    result, g = solve(observed, 0.004, maps, noise="impulse", mu=100.0), observed.numpy().ravel()
    contrast = observed.std(correction=0)
    found = find_impulses((observed / contrast)[None, None], None, 0.004 / contrast)[0, 0]
    assert found[2, 3] and found[6, 7]
    weight = 100 * ~found.numpy().ravel()
    assert (weight * np.abs(BLUR @ result.image.numpy().ravel() - g) > 1.2).any()  # the linear part is in play
    assert_minimises(result, maps, lambda z: (weight * huber(0.012, z - g), weight * (z - g).clip(-0.012, 0.012)))


def test_an_unfinished_run_says_so(observed):
    result = DTVpRestorer(method="tv").solve(observed, KERNEL, 0.02, max_iterations=3)
    assert (result.converged, result.iterations, len(result.history["mu"])) == (False, 3, 3)


@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_a_stalled_run_is_finite_and_not_called_converged(factor):
    restorer = DTVpRestorer(method="tv", beta_t=factor, beta_r=factor, mu=30.0)
    result = restorer.solve(observe(photograph(24), None), None, 0.02, max_iterations=60)
    assert result.image.isfinite().all() and not result.converged


def test_items_stop_on_their_own():
    batch = torch.stack([observe(photograph(20)), observe(photograph(20).T, sigma=0.1)])[:, None]
    restorer = DTVpRestorer(method="tv", boundary="periodic")
    singles = [restorer.solve(image, STREAK, sigma) for image, sigma in zip(batch, (0.02, 0.1), strict=True)]
    assert singles[0].iterations != singles[1].iterations
    assert_close(restorer.solve(batch, STREAK, [0.02, 0.1]).image, torch.stack([each.image for each in singles]))


@pytest.mark.parametrize("method", ["ml", "tv"])
def test_returned_maps_and_mu_give_the_same_image_again(method):
    image = 255 * observe(photograph(24), mode="wrap")
    first = DTVpRestorer(method=method, boundary="periodic").solve(image, STREAK, 5.0, tolerance=1e-5)
    again = DTVpRestorer(boundary="periodic", mu=first.mu.item()).solve(image, STREAK, 5.0, first.maps, tolerance=1e-5)
    assert (again.image - first.image).std() < 0.2


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_warm_started_prox_keeps_the_result(boundary, monkeypatch):
    layer, image = DTVpRestorer(kernel=STREAK, sigma=0.02, boundary=boundary), observe(photograph(48), mode="wrap")
    warm = layer(image)
    monkeypatch.setattr("torch_dtvp._layer.rounds.COLD_LAYERS", len(layer.log_betas))
    assert 0 < (warm - layer(image)).std() < 0.01 * 0.02


@pytest.mark.parametrize("sigma", [0.001, 0.02])
def test_the_learned_schedule_does_as_well_as_all_layers(sigma):
    truth = photograph(128)
    image = observe(truth, kernels.gaussian(1.5), sigma)
    few, every = (restore(image, kernels.gaussian(1.5), method="ml", iterations=count) for count in (None, 40))
    assert not torch.equal(few, every) and psnr(few, truth) > psnr(every, truth) - 0.1


def test_growing_penalties_settle_a_non_convex_problem_at_a_lower_objective():
    image, maps = observe(photograph(20), mode="wrap"), Maps.from_ellipse(0.5, 1.5, 1.0)
    restorers = (DTVpRestorer(penalty_growth=each, boundary="periodic") for each in (None, 1))
    growing, fixed = (restorer.solve(image, STREAK, 0.02, maps, max_iterations=400) for restorer in restorers)
    assert growing.converged and not fixed.converged
    assert growing.history["objective"][-1] < fixed.history["objective"][-1]
