"""A result has the unit of its input, whatever that is."""

import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, estimate_kernel, estimate_maps, kernels, operators, restore

from ..helpers import STREAK, observe, photograph
from ..stacks import PSF, specimen

PICTURE, STACK = observe(photograph(32, 36)), torch.from_numpy(specimen((5, 10, 12))[1]) / 300
ZOOM = operators.Linear(torch.nn.AvgPool2d(2), (1, 16, 16))
FOURIER = operators.Linear(lambda x: torch.fft.fft2(x, norm="ortho")[..., :12, :], (1, 16, 16), dtype=torch.complex64)
VARYING = operators.SpaceVaryingBlur(torch.stack([STREAK, STREAK.flip(0)])[None])
SMALL, SHORT = PICTURE[None, :16, :16], {"iterations": 6}
CALLS = {
    "picture": lambda unit: restore(unit * PICTURE, STREAK),
    "denoising": lambda unit: restore(unit * PICTURE, method="ml", bounds=(0.2 * unit, None), **SHORT),
    "photons": lambda unit: restore(
        unit * (PICTURE + 1), STREAK, noise="poisson", gain=unit / 500, offset=unit, **SHORT
    ),
    "mu": lambda unit: DTVpRestorer(6, method="tv")(
        unit * PICTURE, STREAK, 0.02 * unit, mu=100 / unit, init=unit * PICTURE
    ),
    "layer": lambda unit: DTVpRestorer(4)(unit * PICTURE, STREAK),
    "complex": lambda unit: restore(unit * (PICTURE + 1j * PICTURE.flip(0)), STREAK, **SHORT),
    "volume": lambda unit: restore(unit * STACK, PSF[2:7, 2:7, 2:7], dims=3, **SHORT),
    "operator": lambda unit: DTVpRestorer(3)(unit * ZOOM(SMALL), operator=ZOOM),
    "complex operator": lambda unit: DTVpRestorer(3)(unit * FOURIER(SMALL), sigma=0.02 * unit, operator=FOURIER),
    "varying blur": lambda unit: DTVpRestorer(3)(unit * SMALL, operator=VARYING),
    "dask": lambda unit: torch.tensor(
        restore(da.from_array((unit * PICTURE).numpy(), (32, 18)), STREAK, **SHORT).compute()
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CALLS)
def test_any_unit_gives_the_same_image(name):
    expected = CALLS[name](1.0).detach()

    @settings(max_examples=2)
    @given(st.floats(-30, 30))
    @example(-30.0)
    @example(30.0)
    def check(exponent):
        assert_close(CALLS[name](10**exponent).detach() / 10**exponent, expected, atol=5e-3, rtol=0)

    check()


@pytest.mark.parametrize("unit", [1e-17, 2.0**80])
def test_what_is_reported_and_estimated_follows_the_unit(unit):
    plain, scaled = (DTVpRestorer(3, method="tv").solve(each * PICTURE, STREAK, max_iterations=3) for each in (1, unit))
    assert_close((scaled.sigma / unit, scaled.mu * unit), (plain.sigma, plain.mu), rtol=0.01, atol=0)
    assert_close(estimate_maps(unit * PICTURE).p, estimate_maps(PICTURE).p, atol=0.02, rtol=0)
    with pytest.warns(UserWarning, match=f"sigma={1e-3 * unit:.3g} looks too low".replace("+", ".")):
        restore(unit * observe(photograph(64), sigma=0.05), STREAK, 1e-3 * unit, **SHORT)
    blurred = observe(photograph(96), kernels.gaussian(1.5), 0.003)
    found = [estimate_kernel(each * blurred, shape="gaussian") for each in (1, unit)]
    np.testing.assert_allclose(*found, atol=1e-3)
