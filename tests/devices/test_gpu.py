"""Every public entry point on CUDA, against the CPU: `pytest -m gpu`."""

import warnings

import pytest
import torch
from torch.utils._pytree import tree_leaves

from torch_dtvp import DTVpRestorer

from .entry_points import CALLS, COLOUR, LAYERS, STREAK

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")]
GPU = "cuda"


@pytest.fixture(autouse=True)
def _in_full_precision():
    """TF32 would make the networks differ by a thousandth."""
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False), warnings.catch_warnings(action="ignore"):
        yield


def assert_agree(found, expected, tolerance=2e-3):
    for own, other in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        assert own.device.type == GPU
        assert (own.detach().cpu() - other.detach().cpu()).norm() <= tolerance * (other.detach().norm().cpu() + 1e-6)


def with_gradients(layer, image):
    result = layer(image := image.detach().requires_grad_())
    return result, torch.autograd.grad(result.abs().square().sum(), [image, layer.log_betas])


def on_gpu(name):
    layer, (image,) = LAYERS[name]()
    return layer.to(GPU), image.to(GPU)


@pytest.mark.parametrize("name", CALLS)
def test_a_call(name):
    try:
        expected = CALLS[name](lambda each: each)
    except ModuleNotFoundError as error:
        pytest.skip(f"needs {error.name}")
    assert_agree(CALLS[name](lambda each: each.to(GPU)), expected)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_and_its_gradients(name):
    layer, (image,) = LAYERS[name]()
    assert_agree(with_gradients(*on_gpu(name)), with_gradients(layer, image), 1e-2)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", LAYERS)
def test_autocast_changes_nothing(name, dtype):
    layer, image = on_gpu(name)
    with torch.autocast(GPU, dtype):
        result = layer(image.requires_grad_())
    gradients = torch.autograd.grad(result.abs().square().sum(), [image, layer.log_betas])
    assert_agree((result, gradients), with_gradients(layer, image), 1e-2)


@pytest.mark.parametrize("name", LAYERS)
@torch.no_grad()
def test_forward_is_captured_in_a_graph(name):
    """Any wait for the device would make the capture fail."""
    (layer, image), stream, graph = on_gpu(name), torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # the plans of the FFTs are made outside the graph
        layer(image)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        result = layer(image)
    image.copy_(image.flip(-1))
    graph.replay()
    assert_agree(result, layer(image))


def test_compiled_steps():
    plain, compiled = (DTVpRestorer(3, kernel=STREAK, sigma=0.02, compile=each).to(GPU) for each in (None, True))
    assert_agree(with_gradients(compiled, COLOUR.to(GPU)), with_gradients(plain, COLOUR.to(GPU)), 1e-2)
