import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_dtvp import kernels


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
