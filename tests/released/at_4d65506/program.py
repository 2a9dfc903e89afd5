"""A user's program against commit 4d65506: what that release added to 11e417e. It may only ever be added to.

Run with that commit on the path and a folder as its argument, it wrote the files beside it.
"""

import sys
from pathlib import Path

import dask.array as da
import torch
import torch.nn.functional as F
from safetensors.torch import save_file
from torch import nn

from torch_dtvp import DTVpRestorer, Maps, dtvp, kernels, operators, prox_dtvp, restore

from ..program import KERNEL, observation

COMMANDS = [
    "restore stack.tif -o a.tif --dims 3 --noise poisson --offset 1 --method tv",
    "restore stack.tif -o b.tif --kernel confocal --na 1.2 --index 1.33 --wavelength 520 --voxel 0.4,0.2,0.2 "
    "--pinhole 1.5 --save-kernel psf.tif --compare both.png",
    "maps stack.tif -o maps.png --kernel psf.tif --save maps.npz",
]
PSF = kernels.gaussian(0.8, 3) * torch.tensor([0.25, 0.5, 0.25])[:, None, None]


class Rows(operators.Operator):
    """Every other row of k-space and the lowest ones, each with a gain."""

    def __init__(self, height):
        super().__init__()
        rows = torch.fft.fftfreq(height, 1 / height)
        self.gains = nn.Parameter(((rows % 2 == 0) | (rows.abs() < 4)).float()[:, None])

    def forward(self, x):
        return self.gains * torch.fft.fft2(x, norm="ortho")

    def adjoint(self, y):
        return torch.fft.ifft2(self.gains * y, norm="ortho")


def truth():
    image = observation()[0]
    return image.reshape(1, 1, *image.shape[-2:])


def counts():
    scene = torch.stack([truth()[0, 0].roll(plane, 1)[:12, :14] for plane in range(6)])
    blurred = F.conv3d(F.pad(scene[None], [1] * 6, "replicate"), PSF[None, None])[0]
    return torch.poisson(200 * blurred.clamp_min(0), torch.Generator().manual_seed(0))


def inputs():
    """For each of the models."""
    small = F.avg_pool2d(truth(), 2)
    small = small + 0.02 * torch.randn(small.shape, generator=torch.Generator().manual_seed(0))
    pictures = dict.fromkeys(("strength", "non-negative", "blur", "varying"), observation()[1])
    return pictures | {"zoom": small, "rows": Rows(truth().shape[2])(truth()).detach(), "volume": counts()}


def models():
    """Objects to store whole, as they are before training."""
    zoom = operators.Linear(nn.AvgPool2d(2), truth().shape[1:])
    varying = operators.SpaceVaryingBlur(torch.stack([KERNEL, KERNEL.flip(0)])[None])
    return {
        "zoom": DTVpRestorer(5, operator=zoom, sigma=0.02, learn_sigma=True),
        "rows": DTVpRestorer(5, method="tv", operator=Rows(truth().shape[2]), sigma=0.02),
        "blur": DTVpRestorer(4, operator=operators.Blur(nn.Parameter(KERNEL.clone()), "periodic")),
        "varying": DTVpRestorer(5, operator=varying, sigma=0.02),
        "strength": DTVpRestorer(4, kernel=KERNEL, sigma=0.02, strength=1.5, learn_strength=True),
        "non-negative": DTVpRestorer(4, kernel=KERNEL, learn_kernel="non-negative", mu=nn.Parameter(torch.tensor(9e2))),
        "volume": DTVpRestorer(12, dims=3, kernel=PSF, noise="poisson"),
    }


def results():
    _, image, sigma = observation()
    layer, zoom = DTVpRestorer(4, kernel=KERNEL, sigma=sigma), models()["zoom"].operator
    raw = torch.randn(1, 7, *counts().shape, generator=torch.Generator().manual_seed(0))
    maps, ramp = Maps.from_logits(raw), torch.linspace(0.5, 2, image.shape[-1])
    return {
        "iterates": layer.resized(3).iterates(image, init=image, strength=torch.tensor([2.0])),
        "sigma map": restore(image, KERNEL, sigma * ramp.expand(image.shape), method="ml"),
        "operator": restore(inputs()["zoom"], sigma=0.02, operator=zoom, method="ml"),
        "stack": restore(counts(), PSF, dims=3, noise="poisson") / 200,
        "lazy stack": torch.from_numpy(restore(da.from_array(counts().numpy()), PSF, dims=3).compute()) / 200,
        "volume's regulariser": dtvp(counts() / 200, maps).log(),
        "volume's prox": prox_dtvp(raw[:, None, :3], maps, 2.0),
        "kernel of a tensor": kernels.motion(torch.tensor([3.0, 4.0]), 20.0),
    }


if __name__ == "__main__":
    from . import program  # so that the pickle names this module, and not __main__

    folder, stored = Path(sys.argv[1]), program.models()
    for model in stored.values():
        for parameter in model.parameters():
            parameter.data *= 1.01
    solved = stored["volume"].solve(counts(), max_iterations=3)
    solved.maps.save(folder / "maps.npz", overwrite=True)
    torch.save(stored | {"solved": solved}, folder / "pickled.pt")
    torch.save({name: model.state_dict() for name, model in stored.items()}, folder / "states.pt")
    found = results() | {name: model(inputs()[name]) for name, model in stored.items()}
    save_file({name: value.detach().contiguous() for name, value in found.items()}, folder / "results.safetensors")
