import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from experiments.speed.memory import peak_bytes
from torch_dtvp import DTVpRestorer, Maps, dtvp, kernels, restore

from ..helpers import STREAK, dense, dense_blur, observe, photograph, random_maps, torchrun

pytestmark = pytest.mark.filterwarnings("ignore:method='learned' is outside")


def gradients(layer, image, **arguments):
    image = image.clone().requires_grad_()
    return torch.autograd.grad(layer(image, **arguments).square().sum(), [image, *layer.parameters()])


@pytest.mark.parametrize(
    ("boundary", "channels", "estimate"),
    [("periodic", 1, False), ("unknown", 1, True), ("periodic", 3, False)],
)
def test_whole_layer_against_finite_differences(boundary, channels, estimate):
    layer = DTVpRestorer(4, boundary=boundary).double()
    image = observe(photograph(12, 14).double().expand(channels, -1, -1))

    def run(image, kernel, log_betas, sigma=None):
        return functional_call(layer, {"log_betas": log_betas}, (image, kernel, sigma))

    arguments = [image, STREAK.double(), layer.log_betas.detach()] + [torch.tensor(0.02).double()] * (not estimate)
    arguments = [argument.clone().requires_grad_() for argument in arguments]
    assert torch.autograd.gradcheck(run, arguments, eps=1e-7, atol=1e-6, rtol=1e-4, fast_mode=True)


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_supplied_maps_against_finite_differences(boundary):
    layer, image = DTVpRestorer(3, boundary=boundary).double(), observe(photograph(8).double())
    fields = [field.requires_grad_() for field in vars(random_maps((8, 8), (0.7, 2.5))).values()]
    assert torch.autograd.gradcheck(lambda *fields: layer(image, STREAK, 0.02, Maps(*fields)), fields, fast_mode=True)


def test_float32_gradient_follows_float64_where_p_sits_on_its_bound():
    image, layer = torch.rand(4, 1, 12, 12), DTVpRestorer(10, kernel=torch.ones(3, 3), sigma=0.1)
    single, double = gradients(layer, image)[0], gradients(layer.double(), image.double())[0]
    assert (single - double).norm() < 0.05 * double.norm()


def test_detached_maps_change_the_gradient_but_not_the_value():
    image, (true, cheap) = (
        observe(photograph(16)),
        (DTVpRestorer(4, detach_maps=flag) for flag in (False, True)),
    )
    assert torch.equal(true(image), cheap(image))
    assert not torch.allclose(gradients(true, image)[0], gradients(cheap, image)[0], atol=1e-2)


@pytest.mark.parametrize("p", [None, 0.5, 1.0, 2.0])
@pytest.mark.parametrize("image", [torch.zeros(12, 12), torch.ones(12, 12), (9 * photograph(12)).clamp(1, 2)])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_gradients_are_finite_on_flat_images(p, image, sigma):
    layer = DTVpRestorer(4, kernel=STREAK, learn_kernel=True, sigma=sigma, learn_sigma=sigma is not None)
    maps = None if p is None else Maps.from_ellipse(torch.tensor(p), 1.3, 0.4)
    assert all(gradient.isfinite().all() for gradient in gradients(layer, image, maps=maps))
    if maps is not None:
        leaves = [leaf.clone().requires_grad_() for leaf in (image, *vars(maps).values())]
        assert all(each.isfinite().all() for each in torch.autograd.grad(dtvp(leaves[0], Maps(*leaves[1:])), leaves))


def test_checkpointing_keeps_the_gradient_and_bounds_the_memory():
    image, maps = observe(photograph(32)), Maps.from_ellipse(1.5, 1.3, 0.4)

    def peak(depth, checkpoint):
        return peak_bytes(lambda: gradients(DTVpRestorer(depth, checkpoint=checkpoint), image, maps=maps))

    assert peak(70, True) < 3 * peak(10, True) < peak(100, False)
    assert_close(*(gradients(DTVpRestorer(12, checkpoint=flag), image) for flag in (True, False)))


@pytest.mark.parametrize("channels", ["joint", "separate"])
def test_trains_inside_a_sequential(channels):
    layer = DTVpRestorer(3, kernel=STREAK, sigma=0.1, learn_kernel=True, learn_sigma=True, channels=channels)
    model = nn.Sequential(nn.Conv2d(1, 5, 3, padding=1), layer, nn.Conv2d(5, 1, 1))
    model(torch.rand(2, 1, 12, 12)).square().mean().backward()
    assert all(parameter.grad.abs().min() > 0 for parameter in layer.parameters())
    assert model[0].weight.grad.abs().sum() > 0
    assert (layer.beta_t > 0).all() and layer.beta_r.shape == (3,)


def test_separate_channels_do_not_see_each_other():
    image = observe(photograph(40, 96).reshape(2, 4, 20, 24))
    expected = DTVpRestorer(4)(image.flatten(0, 1)[:, None], STREAK, 0.1).view(image.shape)
    assert_close(DTVpRestorer(4, channels="separate")(image, STREAK, 0.1), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_memory_layout_does_not_matter(boundary):
    layer, image = DTVpRestorer(3, kernel=STREAK, boundary=boundary), torch.rand(2, 3, 12, 14)
    for twin in (image.contiguous(memory_format=torch.channels_last), image.mT.contiguous().mT):
        assert_close(gradients(layer, twin), gradients(layer, image), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("method", ["ml", "learned"])
def test_copies_behave_alike(method):
    layer, image = (
        DTVpRestorer(10, method=method, kernel=STREAK, sigma=0.1, learn_sigma=True),
        torch.rand(12, 12),
    )
    layer.log_betas.data += 0.3
    expected, file = layer(image), io.BytesIO()
    torch.save(layer.state_dict(), file)
    loaded = DTVpRestorer(10, method=method, kernel=torch.ones(3, 5), sigma=1.0)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(image), expected)
    assert_close(layer.double()(image.double()).float(), expected, atol=2e-2, rtol=0)


def test_state_dict_of_format_1_loads_and_a_newer_one_is_refused():
    state = {
        "log_betas": torch.zeros(2, 2),
        "format_version": torch.tensor(1),
        "kernel": STREAK,
        "log_sigma": torch.tensor(0.0),
    }
    layer = DTVpRestorer(2, kernel=torch.ones(3, 5), sigma=0.1)
    layer.load_state_dict(state)
    assert layer.sigma == 1 and layer.beta_t.tolist() == [1, 1]
    with pytest.raises(ValueError, match="format version 4"):
        layer.load_state_dict(state | {"format_version": torch.tensor(4)})
    newer = layer.state_dict()
    newer._metadata[""]["version"] += 1
    with pytest.raises(ValueError, match="format version 5"):
        layer.load_state_dict(newer)


@pytest.mark.parametrize("method", ["ml", "learned"])
def test_no_call_leaves_anything_behind(method):
    layer, image = DTVpRestorer(10, method=method), torch.rand(12, 12)
    with torch.inference_mode():
        layer(image, STREAK.T)
    with torch.no_grad():
        layer(torch.rand(2, 3, 9, 15), STREAK)
    fresh = DTVpRestorer(10, method=method)
    assert_close(gradients(layer, image, kernel=STREAK), gradients(fresh, image, kernel=STREAK), atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("method", ["ml", "learned"])
def test_low_precision_is_computed_in_float32(dtype, method):
    layer, image = DTVpRestorer(10, method=method, kernel=STREAK), observe(photograph(16)).to(dtype)
    expected = layer(image.float())
    assert torch.equal(layer(image), expected.to(dtype))
    with torch.autocast("cpu", dtype):
        assert torch.equal(layer(image.float()), expected)
    assert_close(layer.to(dtype)(image).float(), expected, atol=3e-2, rtol=0)


MODES = [
    {},
    {"method": "learned"},
    {"method": "paper"},
    {"noise": "poisson"},
    {"noise": "impulse"},
    {"boundary": "periodic"},
]


@pytest.mark.parametrize("options", MODES, ids=str)
def test_no_synchronisation_and_no_default_device(options):
    """Meta tensors have no values to read, and refuse to mix with CPU tensors."""
    layer = DTVpRestorer(None if "learned" in options.values() else 2, kernel=STREAK, **options).to("meta")
    assert all(gradient.is_meta for gradient in gradients(layer, torch.empty(2, 3, 12, 12, device="meta")))


def test_forward_on_fake_cuda():
    layer = DTVpRestorer(2)
    real = layer.state_dict()
    with FakeTensorMode(), torch.no_grad():
        state = {name: torch.empty(value.shape, device="cuda") for name, value in real.items()}
        arguments = torch.empty(2, 1, 12, 12, device="cuda"), torch.empty(3, 3, device="cuda"), 0.1
        assert functional_call(layer, state, arguments).is_cuda


def test_distributed_data_parallel():
    finished = torchrun("-m", "tests.layer.two_ranks")
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("in step") == 2


def test_a_call_can_choose_its_boundary_and_return_the_margin():
    truth, layer = photograph(40), DTVpRestorer(boundary="periodic")
    valid = observe(truth, sigma=0.002)[1:-1, 2:-2]
    inner, whole = (layer(valid, STREAK, boundary="unknown", margin=margin) for margin in (False, True))
    assert torch.equal(inner, DTVpRestorer()(valid, STREAK)) and torch.equal(whole[1:-1, 2:-2], inner)
    assert (whole - truth).std() < 0.03
    with pytest.raises(ValueError, match="boundary='unknown'"):
        layer(valid, STREAK, margin=True)


def test_a_given_pilot_weight_gives_the_quadratic_solution():
    image, layer = observe(photograph(8, 9).double()), DTVpRestorer(0, boundary="periodic")
    dx, dy = (dense(lambda unit, axis=axis: np.roll(unit, -1, axis) - unit, (8, 9)) for axis in (1, 0))
    blur = dense_blur(STREAK, (8, 9))
    expected = np.linalg.solve(blur.T @ blur + 0.3 * (dx.T @ dx + dy.T @ dy), blur.T @ image.numpy().ravel())
    result = layer(image, STREAK, 0.02, pilot_weight=torch.tensor([0.3]))
    np.testing.assert_allclose(result.detach().ravel(), expected, atol=1e-6)
    with pytest.raises(ValueError, match="pilot_weight has shape"):
        layer(image, pilot_weight=torch.ones(2))


def test_no_float64_reaches_the_device():
    class WithoutFloat64(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            assert not (isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64), function
            return result

    kernel, sigma, mask = STREAK.double().numpy(), torch.tensor(0.1).double(), torch.ones(12, 12).double()
    with WithoutFloat64():
        assert DTVpRestorer(2)(torch.empty(12, 12, device="meta"), kernel, sigma, mask=mask).dtype == torch.float32


def test_colour_costs_the_network_far_less_than_three_passes():
    def convolutions(channels):
        with FlopCounterMode(display=False) as counter, torch.no_grad():
            DTVpRestorer(method="learned", boundary="periodic")(torch.rand(channels, 32, 32), sigma=0.1)
        return counter.get_flop_counts()["Global"][torch.ops.aten.convolution]

    assert convolutions(3) < 1.4 * convolutions(1)


def test_restore_uses_no_operation_that_mps_or_deterministic_cuda_lacks():
    aten, used = torch.ops.aten, set()

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            used.add(function)
            return function(*args, **kwargs or {})

    sky = torch.full((64, 64), 0.1)
    sky[20, 20] = sky[40, 45] = 30
    with Recording(), warnings.catch_warnings(action="ignore"):
        restore(observe(sky, kernels.gaussian(1.2)), kernels.gaussian(1.2), iterations=2)
        restore(observe(photograph(64)), "auto", noise="impulse", iterations=2)
    assert aten.index_add_.default in used  # the stars were fitted
    assert not used & {aten.take.default, aten.put_.default, aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default}
