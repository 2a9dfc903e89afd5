"""Every step can be seen, and every quantity learned."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils._pytree import tree_map
from torch.utils.data import DataLoader

from torch_dtvp import DTVpRestorer, Maps, dtvp, kernels, operators, prox_dtvp, restore
from torch_dtvp.deepinv import DTVpPrior

from ..helpers import STREAK, dense, dense_blur, observe, photograph, psnr, random_maps

BATCH = torch.stack([observe(photograph(16), seed=seed) for seed in range(2)])[:, None]
ZOOM = operators.Linear(nn.AvgPool2d(2), (1, 32, 32))
CASES = {
    "ml": {"iterations": 4, "kernel": STREAK},
    "paper": {"iterations": 3, "kernel": STREAK, "method": "paper"},
    "learned": {"kernel": STREAK, "method": "learned"},
    "zoom": {"iterations": 5, "operator": ZOOM, "sigma": 0.02},
}
each_case = pytest.mark.parametrize("options", CASES.values(), ids=CASES)


def leaf(value):
    return torch.as_tensor(value).double().clone().requires_grad_()


def test_the_users_parameters_are_the_layers():
    given = [nn.Parameter(each) for each in (STREAK.clone(), torch.tensor(0.02), torch.tensor(1.5))]
    layer = DTVpRestorer(3, kernel=given[0], sigma=given[1], strength=given[2])
    assert {id(each) for each in given} < {id(each) for each in layer.parameters()}
    layer(BATCH).square().sum().backward()
    assert all(each.grad.abs().sum() > 0 for each in given)
    layer.load_state_dict(DTVpRestorer(3, kernel=STREAK, sigma=0.5).state_dict(), strict=False)
    assert given[1].item() == pytest.approx(0.5)
    maps = tree_map(nn.Parameter, random_maps((4, 4)))
    assert {id(each) for each in vars(maps).values()} < {id(each) for each in DTVpPrior(maps).parameters()}


def test_a_non_negative_kernel_stays_a_blur():
    layer = DTVpRestorer(2, kernel=STREAK, sigma=0.02, learn_kernel="non-negative")
    assert_close(layer.kernel, STREAK, atol=1e-3, rtol=0)
    optimiser = torch.optim.Adam(layer.parameters(), 0.3)
    for _ in range(5):
        layer(BATCH).diff().square().sum().backward()
        optimiser.step()
    assert layer.kernel.min() >= 0 and layer.kernel.sum().item() == pytest.approx(1)
    assert (layer.kernel - STREAK).abs().max() > 0.05
    layer.reset_parameters()
    assert_close(layer.kernel, STREAK, atol=1e-3, rtol=0)
    assert_close(layer.log_betas, DTVpRestorer(2).log_betas)


@each_case
def test_hooks_see_the_iterates_and_the_last_is_the_result(options):
    layer, seen = DTVpRestorer(**options), []
    for module in layer.layers:
        module.register_forward_hook(lambda module, _, output: seen.append((module, output.image)))
    result = layer(BATCH)
    assert [module for module, _ in seen] == list(layer.layers) and "ADMMLayer" in repr(layer)
    assert torch.equal(torch.stack([image for _, image in seen]), layer.iterates(BATCH))
    assert torch.equal(seen[-1][1], result) and not torch.equal(seen[-2][1], result)


def test_iterates_of_the_network_under_an_operator():
    layer = DTVpRestorer(method="learned", operator=ZOOM, sigma=0.02).requires_grad_(False)
    iterates = layer.iterates(BATCH)
    assert len(iterates) == 10 and torch.equal(iterates[-1], layer(BATCH))


@each_case
def test_init_is_where_the_iterations_start(options):
    layer = DTVpRestorer(**options)
    start = torch.rand_like(layer(BATCH), requires_grad=True)
    assert torch.autograd.grad(layer(BATCH, init=start).square().sum(), start)[0].abs().sum() > 0
    if "iterations" in options:
        assert_close(layer.resized(0)(BATCH, init=start), start, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="init has shape"):
        layer(BATCH, init=start[0])


def test_resized_interpolates_the_betas():
    layer = DTVpRestorer(3, kernel=STREAK)
    layer.log_betas.data = torch.randn(3, 2)
    twin = layer.resized(7)
    assert_close(
        twin.log_betas[:, 0].detach(),
        torch.tensor(np.interp(np.linspace(0, 2, 7), range(3), layer.log_betas[:, 0].detach())).float(),
    )
    assert len(twin.iterates(BATCH)) == 7 and len(layer.layers) == 3
    DTVpRestorer(7, kernel=STREAK).load_state_dict(twin.state_dict())


@pytest.mark.parametrize("case", ["ml", "learned", "zoom"])
@pytest.mark.parametrize("name", ["strength", "mu"])
def test_a_level_for_each_item_equals_the_numbers_and_has_its_gradient(case, name):
    options, values, batch = CASES[case], [0.7, 2.0] if name == "strength" else [900.0, 3000.0], BATCH.double()
    layer = DTVpRestorer(**options).double().requires_grad_(False)
    apart = [DTVpRestorer(**options, **{name: value}).double()(item) for value, item in zip(values, batch, strict=True)]
    assert_close(layer(batch, **{name: leaf(values)}), torch.stack(apart), atol=1e-6, rtol=0)
    assert gradcheck(lambda log: layer(batch, **{name: log.exp()}), leaf(np.log(values)), fast_mode=True, atol=1e-4)


def test_the_strength_can_be_learned_or_given_to_restore():
    layer = DTVpRestorer(3, strength=2, learn_strength=True)
    assert_close(layer(BATCH), DTVpRestorer(3, strength=2)(BATCH))
    assert torch.autograd.grad(layer(BATCH).diff().square().sum(), layer.log_strength)[0] < 0
    assert_close(restore(BATCH, strength=torch.tensor([1.0, 3.0]))[1], restore(BATCH[1], strength=3), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="strength holds -1"):
        layer(BATCH, strength=torch.tensor([1.0, -1.0]))


@pytest.mark.parametrize("as_operator", [False, True])
def test_a_map_of_sigma_gives_weighted_least_squares(as_operator):
    image, sigma = observe(photograph(8, 9).double()), 0.02 * (0.5 * torch.randn(8, 9).double()).exp()
    dx, dy = (dense(lambda unit, axis=axis: np.roll(unit, -1, axis) - unit, (8, 9)) for axis in (1, 0))
    model = (
        {"operator": operators.Linear(operators.Blur(STREAK, "periodic"), (1, 8, 9))}
        if as_operator
        else {"kernel": STREAK}
    )
    layer = DTVpRestorer(boundary="periodic", mu=30, **model)
    found = layer.solve(image[None], sigma=sigma, maps=Maps.from_ellipse(2.0, 1.0, 0.0), tolerance=1e-9)
    blur = dense_blur(STREAK, (8, 9))
    weighted = 30 * blur.T * (found.sigma / sigma).square().numpy().ravel()
    expected = np.linalg.solve(weighted @ blur + 2 * (dx.T @ dx + dy.T @ dy), weighted @ image.numpy().ravel())
    np.testing.assert_allclose(found.image.ravel(), expected, atol=1e-5)
    assert gradcheck(
        lambda sigma: layer.resized(5).double()(image[None], sigma=sigma), leaf(sigma), fast_mode=True, eps=1e-8
    )


@pytest.mark.parametrize("method", ["ml", "learned"])
@pytest.mark.parametrize("kernel", [None, STREAK], ids=["noise", "blur"])
def test_a_map_of_sigma_equals_one_level_if_flat_and_beats_it_if_not(method, kernel):
    truth, layer = photograph(64), DTVpRestorer(method=method, kernel=kernel).requires_grad_(False)
    even = observe(truth, kernel)
    assert psnr(layer(even, sigma=torch.full_like(even, 0.02)), layer(even, sigma=0.02)) > 55
    for sigma in (torch.where(torch.rand(64, 64) < 0.3, high, 0.02) for high in (0.1, 5.0)):
        noisy = observe(truth, kernel, 0) + sigma * torch.randn(64, 64)
        weighted, plain = (psnr(layer(noisy, sigma=each), truth) for each in (sigma, sigma.square().mean().sqrt()))
        assert weighted > max(plain, 26)


@pytest.mark.parametrize("method", ["ml", "learned"])
@pytest.mark.parametrize("kernel", [None, STREAK], ids=["noise", "blur"])
def test_under_a_map_of_sigma_the_quiet_half_fares_as_it_would_alone(method, kernel):
    truth, layer = photograph(64), DTVpRestorer(method=method, kernel=kernel).requires_grad_(False)
    sigma, noise = torch.where(torch.arange(64) < 32, 0.005, 0.1).expand(64, 64), torch.randn(64, 64)
    mixed, quiet = (observe(truth, kernel, 0) + each * noise for each in (sigma, 0.005))
    found = layer(mixed, sigma=sigma)
    given, both, alone = (psnr(each[:, :26], truth[:, :26]) for each in (mixed, found, layer(quiet, sigma=0.005)))
    assert both > max(given, alone - 0.7) and psnr(found, truth) > psnr(mixed, truth) + 1


@pytest.mark.parametrize("kernel", [None, kernels.gaussian(1.0)], ids=["identity", "blur"])
def test_under_an_operator_a_steep_map_of_sigma_harms_neither_half(kernel):
    truth = torch.from_numpy(data.grass()[None, :64, :64]) / 255
    operator = operators.Linear(nn.Identity() if kernel is None else operators.Blur(kernel), truth.shape)
    sigma = torch.where(torch.arange(64) < 32, 0.001, 0.1).expand(64, 64)
    y = operator(truth) + sigma * torch.randn(64, 64)
    found = DTVpRestorer().requires_grad_(False)(y, sigma=sigma, operator=operator)
    for half, gain in ((np.s_[..., :26], -0.1), (np.s_[..., 38:], 2)):
        assert psnr(found[half], truth[half]) > psnr(y[half], truth[half]) + gain


def test_faint_noise_is_not_traded_for_detail():
    truth = torch.from_numpy(data.grass()[:64, :64]) / 255
    noisy = observe(truth, None, 0.003)
    assert psnr(DTVpRestorer()(noisy, sigma=0.003), truth) > psnr(noisy, truth) - 0.05


def test_the_regulariser_can_leave_out_the_steps_across_the_border():
    for shape, maps in (
        ((5, 6), Maps.from_ellipse(1, 1, 0)),
        ((4, 5, 6), Maps.from_logits(torch.zeros(1, 7, 1, 1, 1))),
    ):
        image = torch.rand(shape)
        steps = [np.diff(image, axis=axis, append=image.narrow(axis, -1, 1)) for axis in range(len(shape))]
        expected = maps.weight.item() * (np.linalg.norm(steps, axis=0) ** maps.p.item()).sum()
        assert dtvp(image, maps, boundary="unknown").item() == pytest.approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="boundary='mirror'"):
        dtvp(image, maps, boundary="mirror")


@pytest.mark.parametrize(
    ("make", "values"), [(kernels.gaussian, [1.2]), (kernels.disk, [2.21]), (kernels.motion, [5.4, 25.0])]
)
def test_a_shape_has_the_gradients_of_its_parameters(make, values):
    assert_close(make(*map(leaf, values)).float(), make(*values))
    assert gradcheck(make, [leaf(value) for value in values], eps=1e-8)
    both = make(torch.tensor([1.0, values[0]]), *values[1:])
    assert_close(both[1, 0], make(*values))
    assert both[0].sum().item() == pytest.approx(1)


@given(st.floats(-30, 38))
def test_any_logits_give_valid_maps(power):
    raw = (10**power * torch.randn(2, 4, 16, 16).clamp(-3, 3)).requires_grad_()
    result = DTVpRestorer(2)(BATCH, sigma=0.1, maps=Maps.from_logits(raw), mu=100.0)
    assert result.isfinite().all() and torch.autograd.grad(result.sum(), raw)[0].isfinite().all()


def test_maps_with_three_axes_are_a_batch_and_maps_collate():
    maps = random_maps((3, 5, 6))
    assert maps.p.shape == (3, 1, 5, 6)
    items = [(index, tree_map(lambda field, index=index: field[index, None], maps)) for index in range(3)]
    assert_close(vars(next(iter(DataLoader(items, 3)))[1]), vars(maps))
    colour, layer = torch.rand(3, 5, 6), DTVpRestorer(2, sigma=0.1)
    assert_close(layer(colour, maps=maps), layer(colour, maps=tree_map(lambda field: field.transpose(0, 1), maps)))


@each_case
def test_grad_vmap_and_jacrev(options):
    layer = DTVpRestorer(**options).double()

    def figures(image):
        return layer(image).square().flatten()[:40].view(2, 20).sum(1)

    expected = torch.stack([torch.autograd.functional.jacobian(figures, item) for item in BATCH.double()])
    assert_close(torch.func.jacrev(figures)(BATCH[0].double()), expected[0])
    assert_close(torch.func.vmap(torch.func.grad(lambda item: figures(item)[1]))(BATCH.double()), expected[:, 1])


@pytest.mark.parametrize("p", [(0.5, 0.9), (1.0, 1.0), (1.1, 2.5)])
def test_the_prox_under_vmap_and_double_backward(p):
    arguments = [leaf(each) for each in (3 * torch.randn(1, 2, 2, 2, 2), *vars(random_maps((2, 2), p)).values(), 1.5)]
    assert gradgradcheck(lambda q, p, a, w, beta: prox_dtvp(q, Maps(p, a, w), beta), arguments, fast_mode=True)
    fields, maps = torch.randn(3, 1, 1, 2, 2, 2).double(), random_maps((2, 2), p)
    assert_close(torch.func.vmap(lambda q: prox_dtvp(q, maps, 1.0))(fields)[:, 0], prox_dtvp(fields[:, 0], maps, 1.0))


@pytest.mark.parametrize("kind", ["given", "learned", "tv"])
def test_double_backward_through_the_layer(kind):
    layer = DTVpRestorer(method=kind) if kind == "learned" else DTVpRestorer(3, method="tv")
    maps, layer = random_maps((8, 8)) if kind == "given" else None, layer.double().requires_grad_(False)
    image = leaf(observe(photograph(8)))
    assert gradgradcheck(lambda image: layer(image, STREAK, 0.02, maps), image, fast_mode=True, eps=1e-8, atol=1e-3)


def test_double_backward_with_detached_maps_and_in_float32():
    def second(dtype):
        layer, image = DTVpRestorer(3, rounds=1, detach_maps=True, kernel=STREAK, sigma=0.02).to(dtype), BATCH.to(dtype)
        loss = layer(image).diff().square().sum()
        return torch.autograd.grad(
            torch.autograd.grad(loss, layer.log_betas, create_graph=True)[0].sum(), layer.log_betas
        )[0]

    assert (second(torch.float32) - second(torch.float64)).norm() < 0.1 * second(torch.float64).norm()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_what_cannot_work_says_so():
    layer, image = DTVpRestorer(2, sigma=0.1), BATCH.clone().requires_grad_()
    with pytest.raises(NotImplementedError, match="detach_maps=True"):
        torch.autograd.grad(layer(image).square().sum(), image, create_graph=True)[0].square().sum().backward()
    with pytest.raises(NotImplementedError, match="no forward mode"):
        torch.func.jvp(layer, (BATCH,), (BATCH,))
    with pytest.raises(NotImplementedError, match=r"torch\.jit"):
        torch.jit.trace(layer, BATCH)


def test_an_exported_layer_takes_any_batch_in_another_process(tmp_path):
    layer, other = DTVpRestorer(2, rounds=1, kernel=STREAK), torch.rand(5, 1, 16, 16)
    program = torch.export.export(layer, (BATCH,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, tmp_path / "layer.pt2")
    torch.save(other, tmp_path / "in.pt")
    script = (
        "import torch_dtvp, torch; torch.save(torch.export.load('layer.pt2').module()(torch.load('in.pt')), 'out.pt')"
    )
    finished = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert_close(torch.load(tmp_path / "out.pt"), layer(other), atol=1e-4, rtol=0)
