import math

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch.testing import assert_close

from torch_dtvp import Maps, dtvp, prox_dtvp
from torch_dtvp._maps.maps import to_fields
from torch_dtvp._prox.function import CONVEX_STEPS, remainder

from ..helpers import dense_regulariser, random_maps

coordinate = st.floats(-4, 4).map(lambda value: round(value, 6))


@given(coordinate, coordinate, st.floats(0.1, 6), st.floats(1, 1.999), st.floats(0, 3.14), st.floats(0.1, 10))
@example(-1.0178, 2.1316, 0.6097, 1.98827, 0, 1.892)  # two minima besides zero
@example(0, 0, 0.5, 1.5, 1, 1)
@example(0, 0, 2, 1.5, 1, 1)
@example(2, 0, 0.5, 1.9, 0, 1)
@example(0, 2, 0.5, 1.9, 0, 3)
@example(1, 2, 1, 1, 0, 1)
@example(0.3, 0.2, 1, 1.4, 2, 1)
@example(1, 2, 2, 1.7, 2, 1)
def test_prox_matches_a_search_of_the_plane(x, y, p, e1, theta, beta):
    def objective(t):
        along, across = (
            t[0] * math.cos(theta) + t[1] * math.sin(theta),
            t[1] * math.cos(theta) - t[0] * math.sin(theta),
        )
        return (along**2 / e1 + across**2 / (2 - e1)) ** (p / 2) + beta / 2 * ((t[0] - x) ** 2 + (t[1] - y) ** 2)

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 501) * math.hypot(x, y)] * 2)).reshape(2, -1)
    polished = minimize(objective, grid[:, objective(grid).argmin()], method="Nelder-Mead", tol=1e-12)
    for dtype, tolerance in ((torch.float64, 1e-9), (torch.float32, 1e-4)):
        q = torch.tensor([x, y], dtype=dtype).view(1, 1, 2, 1, 1)
        t = prox_dtvp(q, Maps.from_ellipse(p, e1, theta), beta).flatten().double().numpy()
        assert objective(t) <= min(polished.fun, objective([0, 0])) + tolerance


@pytest.mark.parametrize("p", [(0.3, 0.9), (1.0, 1.0), (1.1, 1.9), (2.0, 2.0), (2.1, 5.0)])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_gradcheck_for_every_argument(p, channels):
    maps = random_maps((2, 1, 2, 2), p)
    arguments = (
        2 * torch.randn(2, channels, 2, 2, 2).double(),
        maps.p,
        maps.anisotropy,
        maps.weight,
        torch.rand(2).double() + 1,
    )
    arguments = [argument.requires_grad_() for argument in arguments]
    assert torch.autograd.gradcheck(
        lambda q, p, a, w, beta: prox_dtvp(q, Maps(p, a, w), beta), arguments, fast_mode=True
    )


def test_gradient_at_zero_and_isotropy_for_the_linear_prox():
    q = torch.zeros(1, 1, 2, 1, 1, requires_grad=True)
    prox_dtvp(q, Maps.from_ellipse(2.0, 1.0, 0.0), 2.0).sum().backward()
    assert_close(q.grad, torch.full_like(q, 0.5))


def test_channels_shrink_together():
    q = torch.randn(1, 3, 2, 4, 4).double()
    expected = q * (1 - 2 / q.norm(dim=(1, 2), keepdim=True)).clamp_min(0)
    assert_close(prox_dtvp(q, Maps.from_ellipse(1.0, 1.0, 0.0), 0.5), expected)


def convex_search(guess, calls):
    """The relative error of the layers' short search, each call going on from the last one's root."""
    maps, q = random_maps((1, 1, 64, 64), e1=1.99, dtype=torch.float32), 3 * torch.randn(1, 1, 2, 64, 64)
    p, a, b, log_weight = to_fields(maps)
    for _ in range(calls):
        v, guess = remainder(q.movedim(2, 0), p, a, b, log_weight + p.log(), guess, CONVEX_STEPS)
    return (q - v.movedim(0, 2) - prox_dtvp(q, maps, 1.0)).norm() / q.norm()


def test_short_convex_search_is_close_to_the_global_one():
    assert convex_search(None, calls=1) < 1e-3


@pytest.mark.parametrize("guess", [0.0, 1.0, 1e6])
def test_warm_steps_reach_the_minimiser_from_any_guess(guess):
    assert convex_search(torch.full((1, 1, 64, 64), guess), calls=15) < 1e-5


def test_one_concave_pixel_changes_no_other():
    q, maps = torch.randn(1, 1, 2, 6, 7), random_maps((1, 1, 6, 7), dtype=torch.float32)
    p = maps.p.clone()
    p[..., 0, 0] = 0.5
    mixed = Maps.from_ellipse(p, maps.e1, maps.theta, maps.weight)
    convex = Maps.from_ellipse(maps.p, maps.e1, maps.theta, maps.weight)
    assert torch.equal(prox_dtvp(q, mixed, 1.0)[..., 1:], prox_dtvp(q, convex, 1.0)[..., 1:])


def test_regulariser_matches_dense_matrices():
    image, maps = torch.rand(5, 6).double().requires_grad_(), random_maps((5, 6), (0.5, 3))
    value, gradient = dense_regulariser(maps, (5, 6))(image.detach().numpy().ravel())
    dtvp(image, maps).backward()
    assert dtvp(image, maps).item() == pytest.approx(value)
    np.testing.assert_allclose(image.grad.flatten(), gradient, rtol=1e-7)


@pytest.mark.parametrize(
    ("q", "maps", "beta", "message"),
    [
        (torch.ones(1, 2, 3, 3), (1, 1, 0), 1.0, "q has shape"),
        (torch.ones(1, 1, 2, 3, 3), (1, 1, 0), 0.0, "beta holds 0"),
        (torch.ones(1, 1, 2, 3, 3), (-1, 1, 0), 1.0, "maps.p holds -1"),
        (torch.ones(1, 1, 2, 3, 3), (1, 2.5, 0), 1.0, "maps.e1 holds 2.5"),
        (torch.ones(1, 1, 2, 3, 3), (torch.ones(4, 4), 1, 0), 1.0, "does not broadcast"),
    ],
)
def test_bad_arguments(q, maps, beta, message):
    with pytest.raises(ValueError, match=message):
        prox_dtvp(q, Maps.from_ellipse(*maps), beta)
