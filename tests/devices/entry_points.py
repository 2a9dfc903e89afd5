"""A small call of each public entry point. Only those that need a file library or deepinv import it."""

import tempfile
from importlib import import_module

import numpy as np
import torch

import torch_dtvp
from torch_dtvp import BGGD, DTVpRestorer, Maps, kernels, metrics, operators, restore, transforms

from ..stacks import PSF, specimen

torch.manual_seed(0)
STREAK = torch.tensor([[4.0, 2, 0, 0, 0], [0, 3, 4, 1, 0], [0, 0, 1, 3, 2]]) / 20
SCENE = torch.from_numpy(specimen((2, 64, 64))[0][0]).float() / 400 + 0.1


def observe(side, kernel=STREAK, sigma=0.02):
    blurred = torch.conv2d(SCENE[None], kernel.flip(0, 1)[None, None], padding="same")[0, :side, :side]
    return blurred + sigma * torch.randn(side, side)


PICTURE, COLOUR = observe(40), torch.stack([gain * observe(24) for gain in (0.9, 0.7, 0.5)])[None]
PAINTED = PICTURE.clone()
PAINTED[10:22, 8:30], PAINTED[30, 30] = 1, 2
STACK, LOGITS = torch.from_numpy(specimen((6, 16, 18))[1]) / 300, torch.randn(1, 4, 16, 16)
STACK[-1], STACK[:, 5, 5] = 0, 9
SMALL, SMALL_PSF = PICTURE[None, None, :16, :16], torch.from_numpy(PSF[2:7, 2:7, 2:7]).float()
SOFT = observe(64, kernels.gaussian(1.5), 0.003)
SAMPLES, SHORT = torch.randn(300, 2), {"iterations": 1}


def fourier():
    return operators.Linear(lambda x: torch.fft.fft2(x, norm="ortho")[..., :12, :], (1, 16, 16), dtype=torch.complex64)


SHIFTED_COPIES = operators.Linear(lambda x: torch.cat([x.roll(step, -1) for step in range(4)], 1), (1, 16, 16))
SPARKED = SHIFTED_COPIES(SMALL) + 0.02 * torch.randn(4, 16, 16) + 5 * (torch.rand(4, 16, 16) < 0.01)

LAYERS = {  # each gives the layer and the arguments of its forward
    "measured sigma": lambda: (DTVpRestorer(1, kernel=STREAK), [COLOUR]),
    # Rounding flips a ReLU or two, which moves the gradient by 1e-3. So the CPU runs the same tensor code.
    "learned": lambda: (DTVpRestorer(method="learned", kernel=STREAK, compile=False), [COLOUR]),
    "padded": lambda: (DTVpRestorer(2, kernel=STREAK, sigma=0.02), [torch.nn.functional.pad(COLOUR, (3, 0, 0, 2))]),
    "each channel": lambda: (DTVpRestorer(2, sigma=0.02, strength=torch.tensor([[1.0, 2, 3]])), [COLOUR]),
    "photons, bounds": lambda: (DTVpRestorer(3, method="tv", noise="poisson", gain=0.01, bounds=(0, 1)), [SMALL]),
    "impulses": lambda: (DTVpRestorer(2, method="tv", noise="impulse", learn_strength=True), [SMALL]),
    "volume": lambda: (DTVpRestorer(1, dims=3, kernel=SMALL_PSF, noise="auto", offset=None), [STACK[:5]]),
    "operator": lambda: (DTVpRestorer(1, method="tv", sigma=0.02, operator=fourier()), [fourier()(SMALL)]),
}


def through_files(to):
    from torch_dtvp import io

    with tempfile.TemporaryDirectory() as folder:
        io.write(f"{folder}/a.tif", to(PICTURE))
        Maps.from_logits(to(LOGITS)).save(f"{folder}/maps.npz")
        return to(torch.from_numpy(io.read(f"{folder}/a.tif").image)), to(Maps.load(f"{folder}/maps.npz").p)


def drawn(to):
    from torch_dtvp import plot

    figure = plot.plot_maps(Maps.from_logits(to(LOGITS)), to(SMALL))
    return [to(torch.tensor(np.array(image.get_array(), "f4"))) for axis in figure.axes for image in axis.images]


def adapters():
    return import_module("torch_dtvp.deepinv")


def reconstructed(to):
    import deepinv

    physics = to(deepinv.physics.Blur(STREAK[None, None], "circular", noise_model=deepinv.physics.GaussianNoise(0.02)))
    return to(adapters().DTVpReconstructor(2))(to(SMALL), physics)


def solved(to):
    found = to(DTVpRestorer(2, method="tv")).solve(to(SMALL), to(STREAK), 0.02, max_iterations=4)
    return found.image, found.mu, found.maps.p


CALLS = {  # each takes a function that moves a tensor or a module
    "restore, defects": lambda to: restore(to(PAINTED), to(STREAK), **SHORT),
    "restore, tiles": lambda to: restore(
        to(PICTURE), STREAK, 0.02, tile=20, find_defects=False, return_std=True, **SHORT
    ),
    "restore, volume": lambda to: restore(to(STACK), to(SMALL_PSF), dims=3, **SHORT),
    "restore, operator": lambda to: restore(to(fourier()(SMALL)), operator=fourier(), iterations=1),
    "restore, faulty measurements": lambda to: restore(to(SPARKED), operator=SHIFTED_COPIES, **SHORT),
    "SpaceVaryingBlur": lambda to: to(operators.SpaceVaryingBlur(torch.stack([STREAK, STREAK.flip(0)])[None]))(
        to(SMALL)
    ),
    "restore, Blur": lambda to: restore(to(SMALL), operator=to(operators.Blur(STREAK)), linear_light=True, **SHORT),
    "estimate_kernel": lambda to: torch_dtvp.estimate_kernel(to(SOFT), shape="gaussian"),
    "solve": solved,
    "iterates": lambda to: to(DTVpRestorer(3).resized(2)).iterates(to(SMALL), sigma=0.02),
    "estimate_maps": lambda to: torch_dtvp.estimate_maps(to(SMALL), p_range=(1, 2)).p,
    "fit_bggd": lambda to: BGGD(**vars(torch_dtvp.fit_bggd(to(SAMPLES), (1, 2)))).log_prob(to(SAMPLES)),
    "dtvp": lambda to: torch_dtvp.dtvp(to(SMALL), Maps.from_logits(to(LOGITS))),
    "prox_dtvp": lambda to: torch_dtvp.prox_dtvp(to(LOGITS[:, None, :2]), Maps.from_logits(to(LOGITS)), 2.0),
    "kernels": lambda to: [
        *(shape(to(torch.tensor(2.0))) for shape in (kernels.gaussian, kernels.disk, kernels.motion)),
        kernels.prepare(to(STREAK)),
    ],
    "metrics": lambda to: [
        *(metric(to(PICTURE), to(PAINTED)) for metric in (metrics.psnr, metrics.ssim)),
        metrics.isnr(to(PICTURE), to(PAINTED), to(SCENE[:40, :40])),
        metrics.degrade(to(PICTURE), to(STREAK), 30, seed=0).image,
    ],
    "files": through_files,
    "plot_maps": drawn,
    # The transform itself takes only plain tensors, which those of a real device are.
    "transforms": lambda to: transforms.Restore(STREAK, 0.02, **SHORT)._restore(to(SMALL[0])),
    "DTVpReconstructor": reconstructed,
    "DTVpDenoiser": lambda to: to(adapters().DTVpDenoiser(2))(to(SMALL), 0.05),
    "DTVpPrior": lambda to: to(adapters().DTVpPrior(iterations=3)).prox(to(SMALL), gamma=0.02),
}
