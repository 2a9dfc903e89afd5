"""``DTVpReconstructor`` over deepinv's own list of linear physics."""

import inspect

import deepinv
import pytest
import torch
from deepinv import physics as dp

from torch_dtvp.deepinv import DTVpReconstructor

from ..helpers import STREAK, colour_photograph, photograph, psnr

SIDE = 24
GREY, COLOUR = photograph(SIDE)[None, None], colour_photograph(SIDE)[None]
TWO, SHAPE, FILTER = torch.cat([GREY, 0.3 * GREY], 1), (1, SIDE, SIDE), STREAK[None, None]
CLIP = torch.stack([TWO.roll(frame // 2, 3) for frame in range(4)], 2)


def shown(*shape):
    mask = (torch.rand(*shape[:-1], 1) < 0.5).float().expand(shape).clone()
    mask[..., SIDE // 2 - 3 : SIDE // 2 + 3, :] = 1
    return mask


def for_both_parts(mask):
    return mask.expand(1, 2, *mask.shape)


class Shifted(dp.Blur):
    def A(self, x, **kwargs):
        return super().A(x.roll(3, 3))

    def A_adjoint(self, y, **kwargs):
        return super().A_adjoint(y).roll(-3, 3)


# Each physics, its truth, and the least PSNR.
CASES = {
    "Blur": (lambda: dp.Blur(FILTER, "circular"), GREY, 30),
    "Blur of a volume": (lambda: dp.Blur(FILTER[:, :, None].repeat(1, 1, 3, 1, 1) / 3, "circular"), CLIP[:, :1], 26),
    "Blur with its own A": (lambda: Shifted(FILTER, "circular"), GREY, 30),
    "BlurFFT": (lambda: dp.BlurFFT(SHAPE, FILTER), GREY, 30),
    "CompressedSensing": (lambda: dp.CompressedSensing(400, SHAPE), GREY, 27),
    "CompressedSensing, complex": (
        lambda: dp.CompressedSensing(400, SHAPE, dtype=torch.cfloat),
        GREY * (0.8 + 0.6j),
        27,
    ),
    "CompressiveSpectralImaging": (lambda: dp.CompressiveSpectralImaging((3, SIDE, SIDE), mode="sd"), COLOUR, 15),
    "Decolorize": (lambda: dp.Decolorize(), COLOUR, 13),
    "Demosaicing": (lambda: dp.Demosaicing((SIDE, SIDE)), COLOUR, 30),
    "Denoising": (lambda: dp.Denoising(dp.ZeroNoise()), GREY, 38),
    "Downsampling": (lambda: dp.Downsampling(SHAPE, "bicubic", 2), GREY, 26),
    "DownsamplingMatlab": (lambda: dp.DownsamplingMatlab(2), GREY, 26),
    "DynamicMRI": (lambda: dp.DynamicMRI(for_both_parts(shown(4, SIDE, SIDE))), CLIP, 30),
    "HyperSpectralUnmixing": (lambda: dp.HyperSpectralUnmixing(torch.rand(2, 6)), TWO, 30),
    "Inpainting": (lambda: dp.Inpainting(SHAPE, 0.6), GREY, 27),
    "Inpainting with weights": (lambda: dp.Inpainting(SHAPE, 0.3 + torch.rand(SHAPE)), GREY, 34),
    "MRI": (lambda: dp.MRI(for_both_parts(shown(SIDE, SIDE))), TWO, 30),
    "MultiCoilMRI": (
        lambda: dp.MultiCoilMRI(for_both_parts(shown(SIDE, SIDE)), torch.randn(1, 2, SIDE, SIDE, dtype=torch.cfloat)),
        TWO,
        30,
    ),
    "Pansharpen": (lambda: dp.Pansharpen((3, SIDE, SIDE), factor=2), COLOUR, 27),
    "SequentialMRI": (lambda: dp.SequentialMRI(for_both_parts(shown(3, SIDE, SIDE))), TWO, 30),
    "SinglePixelCamera": (lambda: dp.SinglePixelCamera(160, (1, 16, 16)), GREY[..., :16, :16], 27),
    "SpaceVaryingBlur": (
        lambda: dp.SpaceVaryingBlur(FILTER[:, :, None], torch.ones(1, 1, 1, SIDE, SIDE), "circular"),
        GREY,
        30,
    ),
    "StructuredRandom": (lambda: dp.StructuredRandom(SHAPE, SHAPE), GREY, 34),
    "LinearPhysics": (lambda: dp.LinearPhysics(lambda x: x + x.flip(3) / 2, img_size=SHAPE), GREY, 30),
    "DecomposablePhysics": (lambda: dp.DecomposablePhysics(mask=0.5 + torch.rand(1, *SHAPE)), GREY, 36),
    "ComposedLinearPhysics": (lambda: dp.compose(dp.BlurFFT(SHAPE, FILTER), dp.Inpainting(SHAPE, 0.8)), GREY, 27),
    "StackedLinearPhysics": (lambda: dp.stack(dp.BlurFFT(SHAPE, FILTER), dp.Inpainting(SHAPE, 0.3)), GREY, 30),
    "PhysicsCropper": (lambda: dp.PhysicsCropper(dp.Blur(FILTER, "circular"), (2, 2)), GREY, 24),
    "LinearPhysicsMultiScaler": (lambda: dp.LinearPhysicsMultiScaler(dp.BlurFFT(SHAPE, FILTER), SHAPE), GREY, 30),
    "BlurMultiScaler": (lambda: dp.BlurMultiScaler(dp.Blur(FILTER, "circular"), SHAPE), GREY, 30),
    "BlurFFTMultiScaler": (lambda: dp.BlurFFTMultiScaler(dp.BlurFFT(SHAPE, FILTER), SHAPE), GREY, 30),
    "InpaintingMultiScaler": (lambda: dp.InpaintingMultiScaler(dp.Inpainting(SHAPE, 0.6), SHAPE), GREY, 27),
    "VirtualLinearPhysics": (
        lambda: dp.VirtualLinearPhysics(
            physics=dp.BlurFFT(SHAPE, FILTER),
            transform=deepinv.transform.Shift(),
            g_params={"x_shift": torch.tensor([2]), "y_shift": torch.tensor([1])},
        ),
        GREY,
        30,
    ),
    "TiledSpaceVaryingBlur": (
        lambda: dp.TiledSpaceVaryingBlur(FILTER[:, :, None].expand(-1, -1, 4, -1, -1), 16, 8),
        GREY,
        24,
    ),
    "PtychographyLinearOperator": (lambda: dp.PtychographyLinearOperator(SHAPE), GREY * (0.8 + 0.6j), 20),
    "UltrasoundPlaneWave": (
        lambda: dp.UltrasoundPlaneWave(
            (SIDE, SIDE), [-0.1, 0.0, 0.1], torch.stack([torch.linspace(-2e-3, 2e-3, 24), torch.zeros(24)], 1), 128, 2e7
        ),
        GREY,
        10,
    ),
    "Tomography": (lambda: dp.Tomography(16, SIDE, normalize=True), GREY, 26),
    "Upsampling": (lambda: dp.Upsampling((1, 2 * SIDE, 2 * SIDE), "bicubic", 2), GREY, 26),
}


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_measured_data_with_no_noise_model(name):
    make, truth, least = CASES[name]
    physics = make()
    y = physics.A(truth)
    y = y + 0.005 * deepinv.utils.randn_like(y)
    error = (DTVpReconstructor(20)(y, physics) - truth).abs()
    assert psnr(error, 0) > least


def test_every_class_is_tried_unless_it_needs_another_package():
    linear = {name for name, kind in vars(dp).items() if inspect.isclass(kind) and issubclass(kind, dp.LinearPhysics)}
    assert linear - CASES.keys() == {"NonCartesianMRI", "PET", "RadioInterferometry", "TomographyWithAstra"}
