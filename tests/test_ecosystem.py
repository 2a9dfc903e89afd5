import deepinv
import PIL.Image
import pytest
import torch
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

from torch_dtvp import Maps, dtvp, kernels, restore
from torch_dtvp.deepinv import DTVpDenoiser, DTVpPrior, DTVpReconstructor
from torch_dtvp.transforms import Restore

from .helpers import STREAK, colour_photograph, observe, photograph, psnr, random_maps

physics_of = deepinv.physics
NOISE = physics_of.GaussianNoise(0.01)
EVEN = torch.tensor([[4.0, 2, 0, 0], [0, 3, 4, 1]])[None, None] / 14


@pytest.mark.parametrize("kernel", [STREAK[None, None], EVEN, 2 * EVEN], ids=["odd", "even", "unnormalised"])
@pytest.mark.parametrize("padding", ["valid", "circular", "reflect", "fft"])
def test_reconstructor_inverts_each_blur(kernel, padding):
    x, noise = colour_photograph(40)[None], physics_of.GaussianNoise(0.003)
    if padding == "fft":
        physics = physics_of.BlurFFT(x.shape[1:], kernel, noise_model=noise)
    else:
        physics = physics_of.Blur(kernel, padding, noise_model=noise)
    result = DTVpReconstructor()(physics(x), physics)
    assert result.shape == x.shape
    assert psnr(result[..., 3:-3, 3:-3], x[..., 3:-3, 3:-3]) > 33


def test_reconstructor_reads_the_physics_on_every_call():
    x, model, physics = photograph(24)[None, None], DTVpReconstructor(), physics_of.Blur(EVEN, "circular")
    y = observe(x, mode="wrap")
    assert_close(model(y, physics), restore(y, EVEN, method="ml", boundary="periodic"))  # ZeroNoise: estimated
    physics.update(filter=STREAK[None, None])
    physics.set_noise_model(physics_of.GaussianNoise(0.05))
    assert_close(model(y, physics), restore(y, STREAK, 0.05, method="ml", boundary="periodic"))
    with pytest.raises(TypeError, match="LinearPhysics"):
        model(y, physics_of.Physics(torch.square))


@pytest.mark.parametrize("name", ["denoising", "inpainting"])
def test_reconstructor_without_blur(name):
    x, noise = photograph(40)[None, None], physics_of.GaussianNoise(0.05)
    physics = (
        physics_of.Denoising(noise)
        if name == "denoising"
        else physics_of.Inpainting(x.shape[1:], 0.7, noise_model=noise)
    )
    y = physics(x)
    assert psnr(DTVpReconstructor()(y, physics), x) > psnr(y, x) + 3


def test_trainer_moves_the_betas():
    model, physics = DTVpReconstructor(3), physics_of.Blur(EVEN, noise_model=physics_of.GaussianNoise(0.02))
    before = model.restorer.log_betas.detach().clone()
    images = deepinv.datasets.TensorDataset(x=photograph(32, 16).reshape(2, 1, 16, 16))
    trainer = deepinv.Trainer(
        model=model,
        physics=physics,
        optimizer=torch.optim.Adam(model.parameters(), 0.1),
        train_dataloader=torch.utils.data.DataLoader(images, 2),
        online_measurements=True,
        epochs=2,
        device="cpu",
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    )
    trainer.train()
    assert (model.restorer.log_betas - before).abs().min() > 0


def test_denoiser_and_prior_inside_deepinvs_optimisers():
    x, physics = (
        photograph(32)[None, None],
        physics_of.Blur(STREAK[None, None], "circular", noise_model=physics_of.GaussianNoise(0.02)),
    )
    y = physics(x)
    for prior in (deepinv.optim.PnP(DTVpDenoiser(6)), DTVpPrior(iterations=15)):
        parameters = {"stepsize": 1.0, "lambda": 0.005, "g_param": 0.02}
        model = deepinv.optim.optim_builder(
            "PGD", max_iter=6, params_algo=parameters, data_fidelity=deepinv.optim.L2(), prior=prior
        )
        assert psnr(model(y, physics), x) > psnr(y, x) + 1


def test_prior_prox_is_stationary_and_takes_gamma_by_name():
    x, maps = torch.rand(1, 1, 10, 10).double(), random_maps((10, 10), (1.5, 2))
    prior = DTVpPrior(maps)
    u = prior.prox(x, 123.0, gamma=0.1)
    assert_close(prior(x), dtvp(x, maps))
    assert (0.1 * prior.grad(u.clone()) + u - x).abs().max() < 1e-3
    assert DTVpPrior().fn(x) == dtvp(x, Maps.from_ellipse(1, 1, 0))


def test_transform_restores_only_images():
    pixels = (255 * observe(colour_photograph(24))).clamp(0, 255).round().to(torch.uint8)
    sample = {
        "label": torch.tensor(3),
        "image": tv_tensors.Image(pixels),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 8, 9]], format="XYXY", canvas_size=(24, 24)),
        "mask": tv_tensors.Mask(pixels[0] > 99),
        "name": "portrait",
    }
    transform = v2.Compose([Restore(STREAK, 5.0)])
    result, expected = transform(sample), restore(pixels, STREAK, 5.0).round().clamp(0, 255).to(torch.uint8)
    assert isinstance(result["image"], tv_tensors.Image) and torch.equal(result["image"], expected)
    assert all(result[name] is sample[name] for name in ("label", "boxes", "mask", "name"))
    assert torch.equal(
        v2.functional.pil_to_tensor(transform(PIL.Image.fromarray(pixels.permute(1, 2, 0).numpy()))), expected
    )
    plain, label = transform(pixels, 3)
    assert label == 3 and torch.equal(plain, expected)


def test_a_label_before_the_image_does_not_take_its_place():
    image = observe(photograph(24))[None]
    sample = Restore(STREAK, iterations=4)({"label": torch.tensor(3), "boxes": torch.ones(9, 4), "image": image})
    assert torch.equal(sample["image"], restore(image, STREAK, iterations=4))
    assert sample["label"] == 3 and (sample["boxes"] == 1).all()


@pytest.mark.parametrize(
    ("make", "gain"),
    [
        (lambda: deepinv.physics.Blur(kernels.gaussian(1.5)[None, None], "constant", noise_model=NOISE), 4),
        (lambda: deepinv.physics.Denoising(deepinv.physics.SaltPepperNoise(0.03, 0.03)), 15),
    ],
    ids=["zero padding", "salt and pepper"],
)
def test_deepinv_physics_that_break_the_usual_model(make, gain):
    truth, physics = photograph(48)[None, None], make()
    y = physics(truth)
    assert psnr(DTVpReconstructor()(y, physics), truth) > psnr(y, truth) + gain


def test_a_valid_kernel_may_exceed_the_measurement():
    truth = photograph(24, 40)[None, None]
    physics = deepinv.physics.Blur(kernels.gaussian(1.0, 15)[None, None], noise_model=NOISE)
    y = physics(truth)
    x = DTVpReconstructor()(y, physics)
    assert x.shape == truth.shape and psnr(x[..., 7:-7, 7:-7], truth[..., 7:-7, 7:-7]) > psnr(y, truth[..., 7:-7, 7:-7])


@pytest.mark.parametrize(("padding", "total"), [("circular", 4), ("valid", 0.3), ("constant", 4), ("reflect", -2)])
def test_bounds_hold_for_the_image_whatever_the_filter_sums_to(padding, total):
    truth, noise = photograph(32)[None, None].clamp(0.2, 0.7), physics_of.GaussianNoise(0.01 * abs(total))
    physics = physics_of.Blur(total * STREAK[None, None], padding, noise_model=noise)
    x = DTVpReconstructor(10, bounds=(0.2, 0.7))(physics(truth), physics)
    assert torch.equal(x, x.clamp(0.2, 0.7)) and psnr(x, truth) > 31


@pytest.mark.parametrize("is_stacked", [False, True])
def test_salt_and_pepper_are_left_out_under_any_operator(is_stacked):
    truth = photograph(32)[None, None]
    physics = physics_of.Downsampling((1, 32, 32), "bicubic", 2, noise_model=physics_of.SaltPepperNoise(0.05, 0.05))
    if is_stacked:
        physics = physics_of.stack(physics, physics_of.Inpainting((1, 32, 32), 0.2, noise_model=NOISE))
    assert psnr(DTVpReconstructor(10)(physics(truth), physics), truth) > 28


def test_a_prox_of_weight_zero_is_the_identity():
    x = torch.rand(3, 1, 12, 12)
    found = DTVpPrior(iterations=20).prox(x, gamma=torch.tensor([0, 1e-30, 0.1]))
    assert_close(found[:2], x[:2])
    assert (found[2] - x[2]).std() > 0.05
