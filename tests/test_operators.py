import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, kernels
from torch_dtvp._front.restorer import prepare
from torch_dtvp._ground import operators as ops
from torch_dtvp._solver.calibration import Calibration

sizes = st.tuples(st.integers(1, 11), st.integers(1, 11))


@given(sizes, sizes)
def test_blur_is_scipys_convolution(shape, kernel_shape):
    image, kernel = torch.randn(shape).double(), torch.randn(tuple(map(min, shape, kernel_shape))).double()
    np.testing.assert_allclose(ops.convolve(image, kernel), ndimage.convolve(image, kernel, mode="wrap"), atol=1e-12)


@given(sizes)
def test_gradient_has_its_adjoint_and_its_symbol(shape):
    image, field = torch.randn(2, 3, *shape).double(), torch.randn(2, 3, 2, *shape).double()
    assert_close((ops.gradient(image) * field).sum(), (image * ops.differences_adjoint(*field.unbind(2))).sum())
    by_symbol = ops.from_spectrum(ops.to_spectrum(image) * ops.laplacian_symbol(shape, image), shape)
    assert_close(ops.differences_adjoint(*ops.differences(image)), by_symbol)


@given(sizes, sizes, st.booleans(), st.booleans())
def test_forward_model_has_its_adjoint(shape, kernel_shape, periodic, colour):
    image = torch.randn(1, 3, *shape).double()
    kernel = torch.rand(1, 1, *map(min, shape, kernel_shape)).double()
    restorer = DTVpRestorer(0, boundary="periodic" if periodic else "unknown", channels="auto" if colour else "joint")
    solver, observation = prepare(restorer, image, kernel, 1.0, None, None)
    problem = solver.run(observation, Calibration()).problem
    u, v = torch.randn(2, 1, 3, *problem.grid.shape).double()
    blurred, residual = (problem.predict(ops.to_spectrum(each)) + problem.observed for each in (u, v))
    assert_close(
        (blurred * residual).sum(),
        (u * ops.from_spectrum(problem.back_project(residual), problem.grid.shape)).sum(),
    )


def test_gradient_puts_x_first():
    ramp = torch.arange(5.0).expand(1, 1, 4, 5)
    for field in (ops.gradient(ramp), ops.central_gradient(ramp, False), ops.cell_gradient(ramp)):
        assert field[0, 0, :, 2, 2].tolist() == [1, 0]


@given(sizes, st.integers(0, 15), st.booleans())
def test_padding_is_numpys(shape, margin, periodic):
    image = torch.randn(shape)
    np.testing.assert_array_equal(
        ops.pad(image, margin, periodic), np.pad(image, margin, "wrap" if periodic else "symmetric")
    )


def test_opponent_space_is_orthonormal():
    basis = ops.to_opponent(torch.eye(3))
    assert_close(basis @ basis.T, torch.eye(3))
    assert_close(ops.from_opponent(basis), torch.eye(3))


def test_fast_lengths_skip_large_primes():
    assert [ops.fast_length(n) for n in (1, 83, 521, 1009)] == [8, 96, 560, 1024]


@pytest.mark.parametrize("kernel", [kernels.gaussian(1.3), kernels.disk(0.3), kernels.disk(3.2), kernels.motion(8, 30)])
def test_kernels_are_centred_and_sum_to_one(kernel):
    assert kernel.sum() == pytest.approx(1)
    assert_close(kernel, kernel.flip(0, 1))


def test_kernels_have_the_asked_size_and_direction():
    assert_close(kernels.motion(5, 0)[2], torch.full((5,), 0.2))
    rising = kernels.motion(9, 45)
    assert rising[2, 6] > 0 == rising[6, 6]
    assert 1 / kernels.disk(5).max() == pytest.approx(25 * np.pi, rel=0.01)
    assert (kernels.gaussian(2, 31).sum(0) * torch.arange(-15, 16) ** 2).sum() == pytest.approx(4, rel=1e-3)
