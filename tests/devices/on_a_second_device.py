"""Run each public entry point on the stand-in device and on the CPU, and print what differed as JSON."""

import contextlib
import json
import tempfile
import warnings

import deepinv
import numpy as np
import torch
from torch.utils._pytree import tree_leaves

import torch_dtvp
from torch_dtvp import BGGD, DTVpRestorer, Maps, io, kernels, metrics, operators, plot, restore, transforms
from torch_dtvp import deepinv as adapters

from ..helpers import STREAK, observe, photograph
from ..stacks import PSF, specimen
from .stand_in_gpu import GPU, Device

PICTURE, COLOUR = observe(photograph(40)), observe(photograph(24)).expand(1, 3, -1, -1) * torch.rand(3, 1, 1)
PAINTED = PICTURE.clone()
PAINTED[10:22, 8:30], PAINTED[30, 30] = 1, 2
STACK, LOGITS = torch.from_numpy(specimen((6, 16, 18))[1]) / 300, torch.randn(1, 4, 16, 16)
STACK[-1], STACK[:, 5, 5] = 0, 9
SMALL, SMALL_PSF = PICTURE[None, None, :16, :16], torch.from_numpy(PSF[2:7, 2:7, 2:7]).float()
SAMPLES, SHORT = torch.randn(300, 2), {"iterations": 1}


def fourier():
    return operators.Linear(lambda x: torch.fft.fft2(x, norm="ortho")[..., :12, :], (1, 16, 16), dtype=torch.complex64)


LAYERS = {  # each gives the layer and the arguments of its forward
    "measured sigma": lambda: (DTVpRestorer(1, kernel=STREAK), [COLOUR]),
    "learned": lambda: (DTVpRestorer(method="learned", kernel=STREAK), [COLOUR]),
    "photons, bounds": lambda: (DTVpRestorer(3, method="tv", noise="poisson", gain=0.01, bounds=(0, 1)), [SMALL]),
    "impulses": lambda: (DTVpRestorer(2, method="tv", noise="impulse", learn_strength=True), [SMALL]),
    "volume": lambda: (DTVpRestorer(1, dims=3, kernel=SMALL_PSF, noise="auto", offset=None), [STACK[:5]]),
    "operator": lambda: (DTVpRestorer(1, method="tv", sigma=0.02, operator=fourier()), [fourier()(SMALL)]),
}


def through_files(to):
    with tempfile.TemporaryDirectory() as folder:
        io.write(f"{folder}/a.tif", to(PICTURE))
        Maps.from_logits(to(LOGITS)).save(f"{folder}/maps.npz")
        return to(torch.from_numpy(io.read(f"{folder}/a.tif").image)), to(Maps.load(f"{folder}/maps.npz").p)


def drawn(to):
    figure = plot.plot_maps(Maps.from_logits(to(LOGITS)), to(SMALL))
    return [to(torch.tensor(np.array(image.get_array(), "f4"))) for axis in figure.axes for image in axis.images]


def reconstructed(to):
    physics = to(deepinv.physics.Blur(STREAK[None, None], "circular", noise_model=deepinv.physics.GaussianNoise(0.02)))
    return to(adapters.DTVpReconstructor(2))(to(SMALL), physics)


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
    "SpaceVaryingBlur": lambda to: to(operators.SpaceVaryingBlur(torch.stack([STREAK, STREAK.flip(0)])[None]))(
        to(SMALL)
    ),
    "restore, Blur": lambda to: restore(to(SMALL), operator=to(operators.Blur(STREAK)), linear_light=True, **SHORT),
    "estimate_kernel": lambda to: torch_dtvp.estimate_kernel(
        to(observe(photograph(64), kernels.gaussian(1.5), 0.003)), shape="gaussian"
    ),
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
        metrics.isnr(to(PICTURE), to(PAINTED), to(photograph(40))),
        metrics.degrade(to(PICTURE), to(STREAK), 30, seed=0).image,
    ],
    "files": through_files,
    "plot_maps": drawn,
    # The transform itself takes only plain tensors, which those of a real device are.
    "transforms": lambda to: transforms.Restore(STREAK, 0.02, **SHORT)._restore(to(SMALL[0])),
    "DTVpReconstructor": reconstructed,
    "DTVpDenoiser": lambda to: to(adapters.DTVpDenoiser(2))(to(SMALL), 0.05),
    "DTVpPrior": lambda to: to(adapters.DTVpPrior(iterations=3)).prox(to(SMALL), gamma=0.02),
}


def compared(expected, found, *logs):
    pairs = list(zip(tree_leaves(expected), tree_leaves(found), strict=True))
    with Device():
        error = max(float((b.detach().cpu() - a.detach()).norm() / (a.detach().norm() + 1e-6)) for a, b in pairs)
    faults = [fault for log in logs for fault in log.faults]
    return {"error": error, "faults": faults, "stays": all(each.device == GPU for _, each in pairs)}


def of_layer(make):
    """The result and its gradients, and the waits of its forward pass."""

    def with_gradients(layer, arguments, log):
        image = arguments[0].detach().requires_grad_()
        with log:
            result = layer(image, *arguments[1:])
        return result, torch.autograd.grad(result.abs().square().sum(), [image, layer.log_betas])

    expected = with_gradients(*make(), contextlib.nullcontext())
    with Device() as log:
        layer, arguments = make()
        layer, arguments = layer.to(GPU), [each.to(GPU) for each in arguments]
    with Device() as backward:
        found = with_gradients(layer, arguments, forward := Device())
    return compared(expected, found, log, forward, backward) | {"waits": list(forward.syncs)}


def of_call(call):
    expected = call(lambda each: each)
    with Device() as log:
        found = call(lambda each: each.to(GPU))
    return compared(expected, found, log)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report = {name: of_layer(make) for name, make in LAYERS.items()}
    print(json.dumps(report | {name: of_call(call) for name, call in CALLS.items()}))
