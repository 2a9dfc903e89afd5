import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch import nn
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, kernels, restore
from torch_dtvp._admm.fourier_system import Basis, FourierSystem
from torch_dtvp._admm.linear_system import Grid
from torch_dtvp._common import ops
from torch_dtvp.operators import Blur, SpaceVaryingBlur

from ..helpers import STREAK, observe, photograph, psnr

sizes = st.tuples(st.integers(1, 11), st.integers(1, 11))


@given(sizes, sizes, st.booleans())
def test_blur_is_scipys_convolution_and_has_its_adjoint(shape, kernel_shape, periodic):
    (x, y), kernel = torch.randn(2, *shape).double(), torch.rand(tuple(map(min, shape, kernel_shape))).double() + 0.1
    blur = Blur(kernel, "periodic" if periodic else "unknown")
    expected = ndimage.convolve(x, kernel / kernel.sum(), mode="wrap" if periodic else "reflect")
    np.testing.assert_allclose(blur(x), expected, atol=1e-12)
    assert_close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())


@given(sizes, sizes, st.tuples(st.integers(1, 4), st.integers(1, 4)))
def test_space_varying_blur_interpolates_scipys_convolutions(shape, kernel_shape, grid):
    (x, y), bank = torch.randn(2, *shape).double(), torch.rand(*grid, *map(min, shape, kernel_shape)).double() + 0.1
    down, across = (
        [np.interp(np.linspace(0, count - 1, length), range(count), node) for node in np.eye(count)]
        for count, length in zip(grid, shape, strict=True)
    )
    expected = sum(
        np.outer(down[row], across[column]) * ndimage.convolve(x, bank[row, column] / bank[row, column].sum())
        for row, column in np.ndindex(grid)
    )
    blur = SpaceVaryingBlur(bank)
    np.testing.assert_allclose(blur(x), expected, atol=1e-12)
    assert_close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())


@given(sizes, st.sampled_from(Basis), st.booleans())
def test_the_fourier_system_has_its_adjoint(shape, basis, colour):
    g, u, v = torch.randn(3, 1, 3, *shape).double()
    transfer = torch.fft.rfft2(torch.rand(1, 1, *shape).double())
    laplacian, gains = ops.laplacian_symbol(shape, g), torch.rand(1, 3, 1, 1).double()
    system = FourierSystem.of(g, Grid(shape, colour), shape, transfer, laplacian, gains, basis)
    residual = system.forward(v)
    assert_close((system.forward(u) * residual).sum(), (u * system.adjoint(residual)).sum())


@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_a_blur_is_solved_as_its_kernel_is(boundary):
    image, blur = observe(photograph(24), mode="wrap"), Blur(nn.Parameter(STREAK.clone()), boundary)
    with torch.no_grad():
        assert torch.equal(restore(image, operator=blur, sigma=0.02), restore(image, STREAK, 0.02, boundary=boundary))
    layer = DTVpRestorer(2, operator=blur)
    layer(image).square().sum().backward()
    assert dict(layer.named_parameters())["operator.kernel"].grad.abs().min() > 0


def test_a_grid_of_kernels_beats_any_one_of_them_up_to_the_borders():
    streaks = [kernels.motion(7, angle) for angle in (0, 45, 90, 135)]
    blur, truth = SpaceVaryingBlur(torch.stack(streaks).view(2, 2, 7, 7)), photograph(72)
    # Cut from a larger scene, so that nothing is known beyond the borders.
    image, truth = observe(blur(truth), None, 0.005)[3:-3, 3:-3], truth[3:-3, 3:-3]
    single = DTVpRestorer()(image, torch.stack(streaks).mean(0), 0.005)
    assert psnr(restore(image, operator=blur, method="ml"), truth) > max(
        psnr(image, truth) + 5, psnr(single, truth) + 3
    )
