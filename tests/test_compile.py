import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, restore
from torch_dtvp._compile import cache, fusion

from .helpers import STREAK, observe, photograph

SCRIPT = """
import sys, torch, torch_dtvp
layer = torch_dtvp.DTVpRestorer(4, kernel=torch.ones(3, 3), sigma=0.1, compile=True)
print([layer(torch.rand(2, 1, 20, 30)).shape for _ in range(2)])
"""


def in_new_process(script, **environment):
    command = [sys.executable, "-W", "always", "-c", script]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def value_and_gradients(model, image):
    result = model(image)
    return result, torch.autograd.grad(result.square().sum(), [image, *model.parameters()])


def test_one_build_serves_all_sizes_the_gradient_and_the_next_process(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    restore(photograph(24), STREAK)
    assert not cache.folder().exists()  # by default a small picture waits for no compiler

    def compare(batch, height, width):
        images = torch.stack([observe(photograph(height, width), seed=seed) for seed in range(batch)])[:, None]
        layers = (DTVpRestorer(4, kernel=STREAK, sigma=0.02, learn_kernel=True, compile=each) for each in (True, False))
        fused, eager = (value_and_gradients(layer, images.requires_grad_()) for layer in layers)
        assert not torch.equal(fused[0], eager[0])
        assert_close(fused, eager, atol=2e-3, rtol=1e-2)
        return sorted(cache.folder().iterdir())

    assert compare(2, 24, 24) == compare(5, 21, 30) != []
    finished = in_new_process(SCRIPT + "assert 'torch._dynamo' not in sys.modules", CXX="no-such-compiler")
    assert finished.returncode == 0 and "cannot compile" not in finished.stderr, finished.stderr


@pytest.mark.parametrize(
    "fault",
    [{"CXX": "no-such-compiler"}, {"TORCHINDUCTOR_CACHE_DIR": os.devnull + "/cache"}],
    ids=["compiler", "cache"],
)
def test_where_it_cannot_compile_it_warns_once_and_runs(tmp_path, fault):
    finished = in_new_process(SCRIPT, **{"TORCHINDUCTOR_CACHE_DIR": str(tmp_path)} | fault)
    assert finished.stdout.count("20, 30]") == 2, finished.stderr
    assert finished.stderr.count("cannot compile") == 1


def test_a_large_job_builds_nothing_that_it_would_not_repay(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(fusion, "WORTH_LOADING", 0)
    image = observe(photograph(24))
    assert_close(restore(image, STREAK), restore(image, STREAK, compile=False), atol=1e-3, rtol=0)
    assert not cache.folder().exists()


def test_the_whole_model_is_one_graph_with_the_same_gradients():
    layer = DTVpRestorer(2, rounds=1, boundary="periodic", kernel=STREAK, sigma=0.02, learn_kernel=True)
    image = observe(photograph(16))[None, None].requires_grad_()
    whole = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(whole, image), value_and_gradients(layer, image), atol=1e-3, rtol=1e-2)


def test_every_part_of_the_default_layer_traces():
    layer, image = DTVpRestorer(2, kernel=STREAK), torch.rand(1, 3, 12, 12)
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(image), layer(image))
