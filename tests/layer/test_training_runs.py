"""What a layer meets inside a training run: feature maps, averaged weights, half precision and the compiler."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, operators
from torch_dtvp._maps.likelihood import Search, moments

from ..helpers import ROOT, STREAK, observe, photograph

pytestmark = pytest.mark.filterwarnings("ignore:method='learned' is outside", "ignore:the result misses")
KINDS = [
    torch.relu,
    lambda x: (x - x.quantile(0.97)).relu(),
    torch.zeros_like,
    lambda x: torch.full_like(x, 0.7),
    lambda x: 1e-6 * x,
    lambda x: 1e-3 * x.relu(),
    lambda x: (x == x.max()).float(),
    lambda x: (x > x.median()).float(),
]
METHODS = "ml", "learned", "tv", "paper", "tvp", "tvp-sv"
OPTIONS = [{"method": method} for method in METHODS] + [
    {"channels": "separate"},
    {"kernel": STREAK},
    {"mu": 3.0},
    {"sigma": 0.0},
    {"noise": "impulse"},
    {"noise": "poisson", "gain": 0.01},
    {"operator": None},
    {"operator": None, "method": "tv"},
]


def feature_maps(channels, side=24):
    """Each channel is of a kind of its own. The last item is blank."""
    planes = F.conv2d(photograph(side + 2)[None, None] - 0.4, torch.randn(2 * channels, 1, 3, 3))[0]
    planes = torch.stack([KINDS[torch.randint(len(KINDS), ())](plane) for plane in planes])
    return F.pad(planes.view(2, channels, side, side), (0, 0, 0, 0, 0, 0, 0, 1))


def amplification(layer, features, **arguments):
    result = layer(features.requires_grad_(), **arguments)
    incoming = torch.randn_like(result)
    found, *others = torch.autograd.grad(result, [features, *layer.parameters()], incoming)
    assert all(each.isfinite().all() for each in (result, *others))
    return found.norm() / incoming.norm()


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: " ".join(map(str, options.items()))[:40])
def test_the_gradient_through_feature_maps_is_finite_and_small(options):
    for channels, side, unit in ((1, 24, 1e-30), (3, 24, 1), (8, 24, 1e-4), (64, 8, 1)):
        zoom = operators.Linear(nn.AvgPool2d(2), (channels, 2 * side, 2 * side))
        given = options | ({"operator": zoom} if "operator" in options else {})
        layer = DTVpRestorer(None if "learned" in options.values() else 4, **given)
        assert amplification(layer, unit * feature_maps(channels, side).abs()) < 50, channels


@pytest.mark.parametrize("method", ["ml", "tv"])
def test_conjugate_gradients_do_not_amplify_dead_channels(method):
    layer = DTVpRestorer(10, method=method, operator=operators.Linear(nn.AvgPool2d(2), (4, 16, 16)))
    features = F.pad(KINDS[1](torch.randn(16, 1, 8, 8)), (0, 0, 0, 0, 0, 3))
    assert amplification(layer, features) < 50


def test_a_sparse_channel_of_a_segmenter():
    assert amplification(DTVpRestorer(5), torch.tensor(np.load(Path(__file__).with_name("feature-map.npy")))) < 50


@pytest.mark.parametrize("method", ["tv", "learned"])
def test_symmetric_and_blank_measurements(method):
    y = torch.linspace(0, 1, 8) * torch.tensor([1.0, 0]).view(2, 1, 1, 1).expand(2, 1, 8, 1)
    layer = DTVpRestorer(10, method=method, operator=operators.Linear(nn.AvgPool2d(2), (1, 16, 16)))
    assert amplification(layer, y) < 50


def test_a_faint_channel_keeps_its_values_and_a_dead_one_passes_the_gradient_on():
    features, layer = observe(photograph(24).expand(4, -1, -1))[None], DTVpRestorer(3, kernel=STREAK)
    units = torch.tensor([1, 1e-6, 0, 1]).view(4, 1, 1)
    leaf = (units * features).requires_grad_()
    result, incoming = layer(leaf), torch.randn_like(features)
    assert torch.equal(result, layer(leaf.detach()))
    assert_close(torch.autograd.grad(result, leaf, incoming)[0][:, 1:3], incoming[:, 1:3], atol=1e-2, rtol=0)


@pytest.mark.parametrize("operator", [None, operators.Linear(nn.Identity(), (1, 16, 16))], ids=["picture", "operator"])
def test_a_wholly_masked_item_leaves_the_others_alone(operator, monkeypatch):
    monkeypatch.setattr("torch_dtvp._common.checks.is_eager_cpu", lambda _: False)  # as on a GPU
    layer, y = DTVpRestorer(3, operator=operator, sigma=0.1), torch.rand(2, 1, 16, 16)
    seen = torch.tensor([True, False]).view(2, 1, 1, 1)
    both, alone = layer(y, mask=seen), layer(y[:1], mask=seen[:1])
    assert both[1].abs().max() < 1e-6
    gradients = (torch.autograd.grad(each[0].square().sum(), layer.log_betas) for each in (both, alone))
    assert_close(*gradients, atol=1e-3, rtol=1e-2)


@pytest.mark.parametrize(
    "options", [{"method": "learned"}, {"sigma": 0.0, "bounds": (None, torch.tensor([torch.inf] * 8 + [0.5] * 8))}]
)
def test_an_average_of_parameters_and_buffers_loads_and_runs(options):
    layer, again, y = DTVpRestorer(**options), DTVpRestorer(**options), observe(photograph(16))
    averaged = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(0.9995), use_buffers=True)
    for _ in range(5):
        averaged.update_parameters(layer)
    assert all(each.is_floating_point() for each in layer.state_dict().values())
    again.load_state_dict(averaged.module.state_dict())
    assert_close(again(y), layer(y), atol=1e-4, rtol=0)


@pytest.mark.parametrize("version", [0, 1, 2, 2.999])
def test_a_checkpoint_whose_version_was_averaged_loads_into_the_same_parameters(version):
    layer = DTVpRestorer(method="learned")
    before, state = list(layer.parameters()), {name: 2 * each for name, each in layer.state_dict().items()}
    with warnings.catch_warnings(action="error"):
        layer.load_state_dict(state | {"format_version": torch.tensor(version)})
    assert_close(before, list(state.values()))


def test_the_weights_of_another_network_warn_unless_nothing_is_trained():
    state = torch.load(ROOT / "tests/released/at_11e417e/pickled.pt", weights_only=False)["tuned"].state_dict()
    trained, frozen = (DTVpRestorer(method="learned", kernel=state["kernel"], sigma=1) for _ in range(2))
    with pytest.warns(UserWarning, match="optimiser"):
        nn.Sequential(trained).load_state_dict({f"0.{name}": each for name, each in state.items()})
    with warnings.catch_warnings(action="error"):
        trained.load_state_dict(state)
        trained.load_state_dict({"network.guide.bias": state["network.guide.bias"]}, strict=False)
        frozen.requires_grad_(False).load_state_dict(state)
    assert not any(each.requires_grad for each in frozen.parameters())


class Strided(operators.Operator):
    def __init__(self):
        super().__init__()
        self.taps = nn.Parameter(torch.rand(1, 1, 2, 2))

    def forward(self, x):
        return F.conv2d(x, self.taps, stride=2)

    def adjoint(self, y):
        return F.conv_transpose2d(y, self.taps, stride=2)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("has_adjoint", [False, True])
def test_an_operator_with_weights_works_in_half_precision(dtype, has_adjoint):
    operator = Strided() if has_adjoint else operators.Linear(Strided(), (1, 16, 16))
    y = operator(photograph(16)[None, None]).detach().to(dtype)
    layer = DTVpRestorer(3, operator=operator, sigma=0.02).to(dtype)
    result = layer(y)
    result.mean().backward()
    assert all(each.dtype == dtype and each.grad.any() for each in layer.parameters())
    assert torch.equal(result, layer.float()(y.float()).to(dtype))


def test_forward_names_a_growth_that_it_ignores():
    with pytest.warns(UserWarning, match="penalty_growth is ignored"):
        DTVpRestorer(2, penalty_growth=1.1)(torch.rand(8, 8), sigma=0.1)


@pytest.mark.parametrize(("batch", "channels", "side"), [(1, 1, 8), (4, 3, 32)], ids=["tensor code", "native loops"])
def test_every_custom_operator_keeps_what_its_fake_promises(batch, channels, side):
    x, y = torch.randn(2, batch, channels, side, side).unbind()
    p, a, b, log_k = (0.5 * torch.rand(4, batch, 1, side, side)).unbind()
    planes, fit = moments(x, y), ([5, 5], 3, [float(each) for each in Search(1, 2, 0.9, 2, 3)])
    ours = torch.ops.torch_dtvp
    estimates, field, beta = ours.fit(planes, *fit), torch.stack([x, y]), torch.ones(batch, 1, 1, 1)
    cases = {
        "prox": (field.transpose(3, 4), 1 + p, a, b, log_k, None, 3),
        "update_t": ([x, field, field.flip(0), beta, 2 * beta, 1 + p, a, b, log_k], None, None, 3, 1.6),
        "update_t_backward": ([x, p, field, -field], [field, beta, 2 * beta, field.flip(0), p, 1 + p, a, b], None, 1.6),
        "fit": (planes, *fit),
        "fit_backward": (torch.randn_like(estimates), planes, estimates, *fit),
    }
    registered = {name for name in torch._C._dispatch_get_all_op_names() if name.startswith("torch_dtvp::")}
    assert registered == {
        f"torch_dtvp::{name}" for name in (*cases, "layer", "layer_backward")
    }  # those two keep a graph
    for name, arguments in cases.items():
        torch.library.opcheck(getattr(ours, name).default, arguments)
