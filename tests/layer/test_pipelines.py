"""The layer within other people's training pipelines."""

import numpy as np
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, kernels, operators, restore
from torch_dtvp._defects.fill import find_fill
from torch_dtvp._layer import compiled

from ..helpers import STREAK, colour_photograph, dense_blur, dense_regulariser, observe, photograph, psnr, random_maps

TRUTH, BLUR = colour_photograph(56)[None], kernels.gaussian(1.2)
BLURRED = observe(TRUTH, BLUR)


def features(channels=4, picture=None):
    filters = torch.randn(channels, 1, 3, 3, generator=torch.Generator().manual_seed(0))
    return F.conv2d((photograph(34) if picture is None else picture)[None, None] - 0.4, filters).relu()


@pytest.mark.parametrize("method", ["ml", "learned"])
@torch.no_grad()
def test_padding_and_an_erased_patch_are_masked_and_kept(method):
    layer, shown, y = (
        DTVpRestorer(10, method=method, kernel=BLUR),
        torch.ones(56, 56, dtype=torch.bool),
        BLURRED.clone(),
    )
    y[..., :3, :], y[..., 20:35, 25:40] = 0, torch.tensor([0.9, 0.1, 0.5]).view(3, 1, 1)
    shown[:3], shown[20:35, 25:40] = False, False
    found, plain = layer(torch.cat([y, BLURRED]))
    assert psnr(found[:, shown], TRUTH[0][:, shown]) > psnr(layer(y, mask=shown)[..., shown], TRUTH[..., shown]) - 0.5
    assert torch.equal(found[:, ~shown], y[0][:, ~shown])
    assert_close(plain, layer(BLURRED)[0], atol=1e-3, rtol=0)


@given(st.floats(-3, 0) | st.floats(1.1, 3), st.integers(0, 40), st.integers(1, 15), st.integers(10, 40))
def test_a_fill_of_any_value_is_found_exactly(value, top, height, width):
    y, fill = BLURRED.clone(), torch.zeros(1, 1, 56, 56, dtype=torch.bool)
    fill[..., top : top + height, :width] = True
    assert torch.equal(find_fill(y.masked_fill(fill, value), BLUR[None, None], None), fill)


@pytest.mark.parametrize(
    "image",
    [
        features(1),
        features(50, BLURRED[0, 0]).transpose(0, 1),
        (2 * BLURRED).clamp(0.4, 1),
        (BLURRED[:, :1] * 16).round(),
        observe((photograph() > 0.3).float(), BLUR, 0)[None, None],
    ],
    ids=["ReLU", "ReLUs of a blurred picture", "clipped", "few levels", "drawing"],
)
def test_flat_parts_of_the_scene_are_no_fill(image):
    assert not find_fill(image, BLUR[None, None], None).any()


@pytest.mark.parametrize("options", [{"channels": "separate"}, {"method": "learned"}], ids=str)
@torch.no_grad()
def test_channels_that_are_solved_apart_each_take_their_own_strength(options):
    layer, y, strengths = DTVpRestorer(sigma=0.1, **options), features(), torch.tensor([[0.5, 1, 2, 6]])
    found = layer(y, strength=strengths)
    for channel, strength in enumerate(strengths[0].tolist()):
        assert_close(found[:, channel], layer(y, strength=strength)[:, channel], atol=1e-4, rtol=0)


def test_joint_channels_take_their_own_strength_and_learn_it():
    layer, y = (
        DTVpRestorer(5, sigma=0.1, strength=torch.ones(1, 4), learn_strength=True),
        features() + 0.1 * torch.randn(4, 32, 32),
    )
    assert_close(even := layer(y), layer(y, strength=1.0), atol=1e-4, rtol=0)
    roughness = (layer(y, strength=torch.tensor([[1.0, 8, 1, 1]])).diff().abs() + 1e-9).mean((0, 2, 3))
    assert (roughness / even.diff().abs().mean((0, 2, 3))).argmin() == 1
    even.square().sum().backward()
    assert layer.log_strength.grad.unique().numel() == 4
    assert not torch.equal(restore(y, strength=torch.tensor([[1.0, 8, 1, 1]])), restore(y))


def test_a_mu_for_each_channel_gives_the_minimiser():
    shape, mus = (6, 7), np.array([3.0, 40.0])
    maps, y = random_maps(shape, (2, 2)), torch.rand(1, 2, *shape).double()
    layer, blur = DTVpRestorer(boundary="periodic", sigma=0.1), dense_blur(STREAK, shape)
    found = layer.solve(y, STREAK, maps=maps, mu=torch.tensor(mus)[None], tolerance=1e-9).image
    for mu, own, given_y in zip(mus, found[0].flatten(1).numpy(), y[0].flatten(1).numpy(), strict=True):

        def objective(u, mu=mu, given_y=given_y):
            (value, slope), residual = dense_regulariser(maps, shape)(u), blur @ u - given_y
            return value + mu * residual @ residual / 2, slope + mu * blur.T @ residual

        np.testing.assert_allclose(own, minimize(objective, given_y, jac=True).x, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": torch.ones(1, 5)}, r"strength has shape \(1, 5\)"),
        ({"mu": torch.tensor([[1.0, 1, 0, 1]])}, "mu holds 0"),
        ({"mu": torch.ones(1, 4), "operator": operators.Linear(torch.neg, (4, 32, 32))}, "one for each item"),
    ],
)
def test_a_wrong_strength_for_each_channel_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        DTVpRestorer(1)(features(), **options)


def test_weight_decay_is_for_the_network_alone():
    layer = DTVpRestorer(method="learned", kernel=STREAK, learn_kernel=True, sigma=0.1, learn_sigma=True)
    spared, names = layer.no_weight_decay(), dict(layer.named_parameters())
    assert {"log_betas", "log_sigma", "kernel"} <= spared < names.keys()
    assert all(name.startswith("network.") and names[name].dim() > 1 for name in names.keys() - spared)


@pytest.mark.parametrize("method", ["ml", "learned"])
def test_a_layer_that_was_built_on_the_meta_device(method):
    def build():
        return DTVpRestorer(method=method, kernel=kernels.gaussian(1.0), sigma=0.02, strength=2, learn_strength=True)

    with torch.device("meta"):
        layer, without_values = build(), DTVpRestorer(kernel=torch.ones(3, 3))
    assert all(each.is_meta for each in layer.state_dict().values())
    for each in layer.to_empty(device="cpu").state_dict().values():
        each.fill_(torch.nan)
    layer.reset_parameters()
    assert_close(layer.state_dict(), build().state_dict(), atol=0, rtol=0)
    with pytest.raises(ValueError, match="kernel was made on the meta device"):
        without_values.to_empty(device="cpu").reset_parameters()


def test_the_memory_format_is_kept():
    layer, last = DTVpRestorer(2, kernel=STREAK), BLURRED.contiguous(memory_format=torch.channels_last)
    assert layer(last).is_contiguous(memory_format=torch.channels_last) and layer(BLURRED).is_contiguous()
    assert_close(layer(last), layer(BLURRED), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("method", "kernel", "boundary", "optimise"),
    [("tv", None, "periodic", True), ("ml", STREAK, "unknown", False), ("learned", None, "periodic", False)],
)
@pytest.mark.filterwarnings("ignore")
def test_onnx(method, kernel, boundary, optimise):
    """The exporter's optimiser takes minutes for all but the smallest."""
    layer = DTVpRestorer(
        None if method == "learned" else 1, method=method, kernel=kernel, sigma=0.02, boundary=boundary
    ).eval()
    example, other = BLURRED[..., :16, :16].contiguous(), F.pad(BLURRED[..., 20:34, 20:36], (0, 0, 2, 0))
    model = torch.onnx.export(layer, (example,), dynamo=True, optimize=optimise, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    (found,) = session.run(None, {session.get_inputs()[0].name: other.numpy()})
    assert_close(torch.from_numpy(found), layer(other), atol=1e-3, rtol=0)


def test_the_default_backend_of_torch_compile():
    layer = DTVpRestorer(3, kernel=STREAK, learn_kernel=True, sigma=0.05, learn_sigma=True)
    y, whole = BLURRED.clone().requires_grad_(), torch.compile(layer, fullgraph=True)

    def gradients(model):
        loss = model(y).square().sum() + model(y.flip(3), BLUR, 0.02, mask=TRUTH[:, :1] > 0.2).sum()
        return torch.autograd.grad(loss, [y, *layer.parameters()])

    assert_close(gradients(whole), gradients(layer), atol=1e-3, rtol=1e-3)
    assert not compiled._graphs
