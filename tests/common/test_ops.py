import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.testing import assert_close

from torch_dtvp._common import ops

sizes = st.tuples(st.integers(1, 11), st.integers(1, 11))


@given(sizes, sizes)
def test_blur_is_scipys_convolution(shape, kernel_shape):
    image, kernel = torch.randn(shape).double(), torch.randn(tuple(map(min, shape, kernel_shape))).double()
    np.testing.assert_allclose(ops.convolve(image, kernel), ndimage.convolve(image, kernel, mode="wrap"), atol=1e-12)


@given(sizes)
def test_gradient_has_its_adjoint_and_its_symbol(shape):
    image, field = torch.randn(2, 3, *shape).double(), torch.randn(2, 2, 3, *shape).double()
    assert_close((ops.differences(image) * field).sum(), (image * ops.differences_adjoint(field)).sum())
    by_symbol = ops.from_spectrum(ops.to_spectrum(image) * ops.laplacian_symbol(shape, image), shape)
    assert_close(ops.differences_adjoint(ops.differences(image)), by_symbol)


def test_gradient_puts_x_first():
    ramp = torch.arange(5.0).expand(1, 1, 4, 5)
    for field in (ops.differences(ramp).movedim(0, 2), ops.central_gradient(ramp, False), ops.cell_gradient(ramp)):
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


@given(st.integers(1, 9), st.integers(0, 25))
def test_a_mirrored_margin_wraps_around(size, margin):
    line = np.arange(size, dtype="f4")
    expected = np.roll(np.pad(line, (margin // 2, margin - margin // 2), "symmetric"), -(margin // 2))
    assert np.array_equal(ops.grow_mirrored(torch.from_numpy(line), [size + margin]), expected)
