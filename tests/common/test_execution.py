"""The native loops and ``torch.compile`` give what the tensor code gives."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, _native, restore
from torch_dtvp._admm.native import update_t
from torch_dtvp._admm.regulariser import Form, Shrinkage
from torch_dtvp._admm.splits import Split
from torch_dtvp._admm.splits import update_t as defined_t
from torch_dtvp._common import execution as _execution
from torch_dtvp._common.execution import compiling
from torch_dtvp._maps.likelihood import Search, fit_windows, floored, moments

from ..helpers import ROOT, STREAK, colour_photograph, observe, photograph

sides = st.integers(1, 40)


@pytest.fixture(autouse=True, scope="module")
def _at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_execution, "SMALLEST", 0)
        yield


def assert_paths_agree(function, inputs, tolerance):
    """In the results, and in the gradients of a random mixture of them."""

    def run(choice):
        with compiling(choice):
            results = function()
        generator = torch.Generator().manual_seed(1)
        loss = sum((each * torch.randn(each.shape, generator=generator)).sum() for each in results)
        return [*results, *(torch.autograd.grad(loss, inputs) if inputs else ())]

    for index, (native, defined) in enumerate(zip(run(None), run(False), strict=True)):
        assert (native - defined).norm() <= tolerance * (defined.norm() + 0.1), index


def test_the_loops_serve_float32_unless_they_are_turned_off(monkeypatch):
    image, calls, update = observe(photograph(24)), [], _native.Loops.update_t
    assert _execution.native_loops(image) is _native.Loops and _execution.native_loops(image.double()) is None
    monkeypatch.setattr(_native.Loops, "update_t", lambda *arguments: calls.append(1) or update(*arguments))
    defined = restore(image, STREAK, compile=False)
    assert not calls
    assert_close(restore(image, STREAK), defined, atol=1e-3, rtol=0)
    assert calls


@given(st.integers(1, 2), st.integers(1, 4), sides, sides, st.booleans(), st.booleans())
def test_the_step_and_its_gradient(batch, channels, height, width, own_maps, warm):
    torch.manual_seed(height)
    u = torch.randn(batch, channels, height, width, requires_grad=True)
    splits = [each.requires_grad_() for each in torch.randn(2, 2, *u.shape)]
    p, a, b, log_slope, guess = torch.rand(5, batch, channels if own_maps else 1, height, width)
    maps = [each.requires_grad_() for each in (1.05 + 0.9 * p, 1.3 * (a - 0.5), 1.3 * (b - 0.5), 2 * log_slope - 1)]
    beta, factor = (each.requires_grad_() for each in 0.5 + torch.rand(2, batch, 1, 1, 1))
    shrinkage = Shrinkage(maps[0], maps[1:3], maps[3], Form.CONVEX, 3)

    def update(function=update_t):
        from_t, root, new = function(
            u, Split(*splits, factor), None, guess + 0.5 if warm else None, shrinkage, beta, 1.6
        )
        return from_t, root.clamp_max(3), new.auxiliary, new.multiplier

    inputs = [u, *splits, *maps, beta, factor]
    assert_paths_agree(update, inputs, 1e-3)
    by_hand, by_autograd = (
        torch.autograd.grad(sum(each.sin().sum() for each in update(function)), inputs)
        for function in (update_t, defined_t)
    )
    assert_close(by_hand, by_autograd, atol=2e-3, rtol=1e-2)


@given(st.integers(1, 2), sides, sides, st.sampled_from([5, 7]), st.integers(1, 3), st.sampled_from([0.3, 1.0]))
def test_the_estimator_and_its_gradient(batch, height, width, window, stride, least_p):
    torch.manual_seed(width)
    field = (torch.randn(2, batch, 1, height + window, width + window) ** 3).requires_grad_()
    search = Search(least_p, 2.0, 0.99, p_start=2.0, rounds=12)
    assert_paths_agree(
        lambda: fit_windows(floored(moments(*field), 0.01), (window, window), stride, search), [field], 5e-3
    )


@given(
    st.sampled_from(["ml", "learned", "tv"]),
    st.sampled_from([1, 3]),
    st.integers(30, 70),
    st.sampled_from(["unknown", "periodic"]),
    st.sampled_from([None, 0.02]),
)
@torch.no_grad()
def test_whole_calls(method, channels, width, boundary, sigma):
    images = torch.stack([observe(colour_photograph(70)[:channels, :37, :width], seed=seed) for seed in range(2)])
    native, defined = (
        DTVpRestorer(10, method=method, boundary=boundary, compile=choice)(images, STREAK, sigma)
        for choice in (None, False)
    )
    assert_close(native, defined, atol=1e-3, rtol=0)


def test_threads_change_nothing():
    image, before = observe(colour_photograph(64)), torch.get_num_threads()
    expected = restore(image, STREAK)
    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=[3]) as pool:
        assert_close(list(pool.map(restore, [image] * 2, [STREAK] * 2)), [expected] * 2, atol=1e-4, rtol=0)
    torch.set_num_threads(before)


def test_in_the_workers_of_a_data_loader():
    images = [observe(photograph(64), seed=seed) for seed in range(2)]
    expected = [restore(image) for image in images]
    loader = torch.utils.data.DataLoader(images, batch_size=None, num_workers=1, collate_fn=restore, timeout=100)
    assert_close(list(loader), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("fault", "loads"),
    [
        ("sys.modules['numba'] = None", False),
        ("import tempfile; tempfile.TemporaryFile = lambda **_: open('', 'w')", True),
    ],
    ids=["no numba", "no cache"],
)
def test_it_runs_whatever_is_missing(fault, loads):
    script = f"""import sys, torch, torch_dtvp
{fault}
image = torch.rand(64, 64)
native, defined = (torch_dtvp.restore(image, sigma=0.3, method="tv", compile=each) for each in (None, False))
from torch_dtvp._common.execution import native_loops
assert (native - defined).abs().max() < 1e-3 and (native_loops(image) is not None) == {loads}"""
    finished = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0 and not finished.stderr, finished.stderr


def value_and_gradients(model, image):
    result = model(image)
    return result, torch.autograd.grad(result.square().sum(), [image, *model.parameters()])


def test_the_whole_model_is_one_graph_with_the_same_gradients():
    layer = DTVpRestorer(2, rounds=1, boundary="periodic", kernel=STREAK, sigma=0.02, learn_kernel=True, compile=False)
    image = observe(photograph(16))[None, None].requires_grad_()
    whole = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(whole, image), value_and_gradients(layer, image), atol=1e-3, rtol=1e-2)


def test_every_part_of_the_default_layer_traces():
    layer, image = DTVpRestorer(2, kernel=STREAK, compile=False), torch.rand(1, 3, 12, 12)
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(image), layer(image))


def test_the_cache_follows_every_source(tmp_path):
    shutil.copytree(ROOT / "torch_dtvp" / "_native", tmp_path / "loops", ignore=shutil.ignore_patterns("__pycache__"))
    # Only the loop that tries Numba out is needed, and none of torch.
    (tmp_path / "loops" / "__init__.py").write_text("")
    (tmp_path / "torch.py").write_text("Tensor = type('Tensor', (), {})\nget_num_threads = lambda: 1")
    script = (
        "from loops import threads; threads.try_out(); print(len(threads._there_and_back._compiled.stats.cache_hits))"
    )

    def run():
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        return subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    assert [run().stdout, run().stdout] == ["0\n", "1\n"]
    with open(tmp_path / "loops" / "vector.py", "a") as file:
        file.write("\nexp = log\n")
    assert "AssertionError" in run().stderr
