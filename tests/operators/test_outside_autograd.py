"""Operators that run in NumPy or SciPy, and bring their adjoint."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, restore
from torch_dtvp.operators import Linear

from ..helpers import photograph

MATRIX = sparse.random_array((50, 64), density=0.2, rng=np.random.default_rng(0)).tocsr()
DENSE, TRUTH = torch.from_numpy(MATRIX.toarray()), photograph(8).double()[None, None]


def in_scipy(x):
    return torch.from_numpy(x.detach().flatten(1).numpy() @ MATRIX.T)


def back_in_scipy(y):
    return torch.from_numpy(y.numpy() @ MATRIX).view(-1, 1, 8, 8)  # this one would refuse a tracked tensor


def gradients(forward, adjoint, **options):
    gain, y = torch.tensor(1.5).double().requires_grad_(), (1.5 * in_scipy(TRUTH)).requires_grad_()
    operator = Linear(lambda x: gain * forward(x), (1, 8, 8), adjoint and (lambda y: gain * adjoint(y)))
    layer = DTVpRestorer(3, operator=operator, sigma=0.05, **options).double()
    return torch.autograd.grad((layer(y) - TRUTH).square().sum(), [layer.log_betas, y, gain])


@pytest.mark.parametrize(
    ("forward", "options"),
    [(in_scipy, {}), (in_scipy, {"checkpoint": True}), (lambda x: (in_scipy(x) + x.flatten(1) @ DENSE.T) / 2, {})],
    ids=["scipy", "checkpoint", "half in autograd"],
)
def test_gradients_are_those_of_the_same_operator_in_torch(forward, options):
    assert_close(gradients(forward, back_in_scipy, **options), gradients(lambda x: x.flatten(1) @ DENSE.T, None))


def test_an_operator_that_works_in_place_changes_nothing_of_the_callers():
    shown, buffer = (torch.rand(8, 8) > 0.3).double(), torch.zeros_like(TRUTH)
    y = shown * TRUTH + 0.01 * torch.randn_like(TRUTH)
    kept, careless = y.clone(), Linear(lambda x: buffer.copy_(x.mul_(shown)), (1, 8, 8), lambda y: y.mul_(shown))
    careless.shape = None  # so that the adjoint is asked for it, with the caller's data
    with torch.no_grad():
        found, expected = (
            restore(y, sigma=0.01, operator=each, iterations=4) for each in (careless, Linear(shown.mul, (1, 8, 8)))
        )
    assert torch.equal(y, kept)
    assert_close(found, expected)
