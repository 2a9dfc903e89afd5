import pytest
import torch
from skimage.restoration import inpaint_biharmonic, richardson_lucy
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, kernels, restore

from ..helpers import STREAK, colour_photograph, observe, photograph, psnr


def salted(image, share=0.2):
    draw = torch.rand(image.shape)
    return torch.where(draw < share / 2, 0, torch.where(draw > 1 - share / 2, 1, image))


def case(name, size):
    """Options, an image and a mask."""
    image = observe(photograph(size))
    if name == "poisson":
        return {"noise": name}, torch.poisson(50 * image.clamp_min(0)) + 1, None
    if name == "impulse":
        return {"noise": name}, salted(image), None
    return {}, image, torch.rand(size, size) < 0.6


def test_poisson_beats_richardson_lucy_and_is_not_negative():
    truth, kernel = photograph(96), kernels.gaussian(2, 9)
    counts = torch.poisson(10 * observe(truth, kernel, 0))
    restored, inner = restore(counts, kernel, noise="poisson") / 10, (slice(8, -8),) * 2
    rivals = [torch.from_numpy(richardson_lucy(counts.numpy(), kernel.numpy(), n, clip=False)) / 10 for n in (1, 2, 4)]
    assert (counts == 0).any() and restored.min() >= 0
    assert psnr(restored[inner], truth[inner]) > max(psnr(rival[inner], truth[inner]) for rival in rivals) + 0.3


def test_gain_and_offset_convert_to_photons():
    _, counts, _ = case("poisson", 24)
    converted = restore(4 * counts + 100, STREAK, noise="poisson", gain=4, offset=100)
    assert_close((converted - 100) / 4, restore(counts, STREAK, noise="poisson"), atol=1e-2, rtol=0)


@pytest.mark.parametrize("truth", [photograph(96), colour_photograph(64)], ids=["grey", "colour"])
def test_salt_and_pepper_costs_little(truth):
    observed = observe(truth)
    assert (
        psnr(restore(salted(observed), STREAK, noise="impulse"), truth) > psnr(restore(observed, STREAK), truth) - 1.5
    )


def test_hot_pixels_of_any_value_are_removed():
    truth = photograph(64)
    hot = observe(truth) + (torch.rand(64, 64) < 0.02) * (0.3 + 5 * torch.rand(64, 64))
    assert psnr(restore(hot, STREAK, noise="impulse"), truth) > psnr(restore(observe(truth), STREAK), truth) - 0.5


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
def test_values_under_the_mask_never_matter(noise):
    image, mask = observe(photograph(24)).abs(), torch.rand(24, 24) < 0.7
    results = [restore(torch.where(mask, image, junk), STREAK, mask=mask, noise=noise) for junk in (torch.nan, -1e9)]
    assert torch.equal(*results)


@pytest.mark.filterwarnings("error")
def test_inpainting_matches_biharmonic():
    truth, mask = photograph(96), torch.rand(96, 96) < 0.5
    rival = torch.from_numpy(inpaint_biharmonic((truth * mask).numpy(), ~mask.numpy()))
    assert psnr(restore(truth * mask, None, 0, mask=mask), truth) > psnr(rival, truth)


def test_lines_continue_across_a_scratch():
    y, x = torch.meshgrid(torch.arange(48.0), torch.arange(48.0), indexing="ij")
    lines, mask = torch.sin(0.6 * (y + 0.5 * x)), (x - 24).abs() > 1
    assert (restore(lines * mask, None, 0.01, mask=mask) - lines)[6:-6, 23:26].abs().max() < 0.2


@pytest.mark.parametrize("name", ["poisson", "impulse", "mask"])
def test_gradcheck(name):
    options, image, mask = case(name, 12)
    restorer = DTVpRestorer(4, boundary="periodic", **options).double()
    arguments = (
        (image.double() + 1e-7 * torch.randn(12, 12)).requires_grad_(),
        STREAK.double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(lambda *both: restorer(*both, mask=mask), arguments, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("name", ["poisson", "impulse", "mask"])
def test_batched_and_tiled(name):
    options, image, mask = case(name, 96)
    whole = restore(image, STREAK, mask=mask, **options)
    batch = restore(torch.stack([image, 2 * image.T])[:, None], STREAK, mask=mask, **options)
    assert_close(batch[0, 0], whole, atol=1e-3 * whole.max(), rtol=0)
    assert (restore(image, STREAK, mask=mask, tile=48, **options) - whole).std() < 0.02 * whole.std()


def test_dense_salt_and_pepper_is_not_kept_as_paint():
    image = salted(observe(photograph(128)), 0.3)
    assert torch.equal(*(restore(image, STREAK, noise="impulse", find_defects=flag) for flag in (True, False)))


def test_filled_holes_are_not_taken_for_correlated_noise():
    truth, mask = photograph(128), torch.rand(128, 128) < 0.5
    assert psnr(restore(truth * mask, mask=mask), truth) > psnr(restore(truth * mask, None, 0, mask=mask), truth) - 0.4
