import os
import subprocess
import sys

import torch
from torch._dynamo.utils import counters
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, restore

from .helpers import STREAK, colour_photograph, observe, photograph


def test_compiled_path_agrees_and_serves_new_sizes():
    def compare(batch, height, width):
        images = torch.stack([observe(photograph(height, width), seed=seed) for seed in range(batch)])[:, None]
        assert_close(restore(images, STREAK, compile=True), restore(images, STREAK, compile=False), atol=1e-3, rtol=0)

    before = counters["stats"]["unique_graphs"]
    restore(photograph(24), STREAK)
    assert counters["stats"]["unique_graphs"] == before  # by default a small picture waits for no compiler
    uncached = counters["aot_autograd"]["autograd_cache_bypass"]
    compare(1, 40, 40)
    compare(2, 24, 24)
    graphs = counters["stats"]["unique_graphs"]
    assert graphs > before
    compare(1, 33, 57)
    compare(5, 21, 30)
    restore(observe(photograph(70)), STREAK, tile=48, compile=True)
    assert counters["stats"]["unique_graphs"] == graphs
    assert counters["aot_autograd"]["autograd_cache_bypass"] == uncached  # a second process starts from the disk


def test_compiled_colour_and_fourier_residual_agree():
    image = observe(colour_photograph(30), mode="wrap")
    compiled, eager = (restore(image, STREAK, boundary="periodic", method="learned", compile=c) for c in (True, False))
    assert_close(compiled, eager, atol=1e-4, rtol=0)


def test_whole_model_compiles_to_one_graph_with_the_same_gradients():
    layer = DTVpRestorer(2, rounds=1, boundary="periodic", kernel=STREAK, sigma=0.02, learn_kernel=True)
    image = observe(photograph(16))[None, None].requires_grad_()

    def value_and_gradients(model):
        result = model(image)
        return result, torch.autograd.grad(result.square().sum(), [image, *layer.parameters()])

    assert_close(
        value_and_gradients(torch.compile(layer, fullgraph=True)),
        value_and_gradients(layer),
        atol=1e-3,
        rtol=1e-2,
    )


def test_every_part_of_the_default_layer_traces():
    layer, image = DTVpRestorer(2, kernel=STREAK), torch.rand(1, 3, 12, 12)
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(image), layer(image))


def test_without_a_compiler_it_warns_once_and_runs():
    script = "import torch, torch_dtvp as t; print([t.restore(torch.rand(9, 9), compile=True).shape for _ in 'ab'])"
    finished = subprocess.run(
        [sys.executable, "-W", "always", "-c", script],
        env=os.environ | {"CXX": "no-such-compiler"},
        capture_output=True,
        text=True,
    )
    assert finished.stdout.count("[9, 9]") == 2, finished.stderr
    assert finished.stderr.count("no C++ compiler") == 1
