"""A user's program against commit 8739c79: what that release added to 4d65506. It may only ever be added to.

Run with that commit on the path and a folder as its argument, it wrote the files beside it.
"""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_dtvp import DTVpRestorer, operators, restore

from ..at_4d65506.program import PSF, counts, truth
from ..program import KERNEL, observation

COMMANDS = [
    "restore in.npy -o a.npy --kernel gaussian:1 --save-std std.npy",
    "restore stack.tif -o b.tif --dims 3 --noise gaussian --no-find-defects --method tv",
]


class Coils(operators.Operator):
    """Two coils see a complex image, through every other row of k-space and the lowest ones."""

    dtype = torch.complex64

    def __init__(self):
        super().__init__()
        self.shape = tuple(truth().shape[1:])
        rows, ramp = torch.fft.fftfreq(self.shape[1], 1 / self.shape[1]), torch.linspace(0.2, 1, self.shape[1])
        self.register_buffer("rows", ((rows % 2 == 0) | (rows.abs() < 4)).float()[:, None])
        self.sensitivities = nn.Parameter(torch.stack([ramp, ramp.flip(0)])[..., None])

    def forward(self, x):
        return self.rows * torch.fft.fft2(self.sensitivities * x, norm="ortho")


def binning():
    return operators.Linear(nn.AvgPool3d((1, 2, 2)), (1, *counts().shape))


def cases():
    """For each of the models: its input, and the truth."""
    generator, picture = torch.Generator().manual_seed(0), truth()
    scene = torch.stack([picture[0, 0].roll(plane, 1)[:12, :14] for plane in range(6)])
    turned = picture * torch.polar(torch.ones(()), torch.linspace(0, 1, picture.shape[3]))

    def noisy(y):
        return y.detach() + 0.02 * torch.randn(y.shape, dtype=y.dtype, generator=generator)

    return dict.fromkeys(("tuned", "bounded", "averaged"), (observation()[1], picture[0, 0])) | {
        "coils": (noisy(Coils()(turned)), turned),
        "binned": (noisy(binning()(scene[None, None])), scene),
        "volume": (counts(), 200 * scene),
    }


def models():
    """Objects to store whole, as they are before training."""
    upper = torch.where(truth()[0, 0] > 0.5, torch.inf, 0.5)
    return {
        "tuned": DTVpRestorer(method="learned", kernel=KERNEL, sigma=0.02),
        "bounded": DTVpRestorer(5, kernel=KERNEL, bounds=(nn.Parameter(torch.tensor(0.01)), upper)),
        "averaged": DTVpRestorer(5, kernel=KERNEL, sigma=0.02, learn_strength=True),
        "coils": DTVpRestorer(5, operator=Coils()),
        "binned": DTVpRestorer(8, dims=3, operator=binning(), sigma=0.02),
        "volume": DTVpRestorer(12, dims=3, kernel=PSF, noise="auto", offset=None),
    }


def trained(model, y, wanted):
    optimiser = torch.optim.Adam(model.parameters(), 1e-4)
    for _ in range(3):
        optimiser.zero_grad()
        (model(y) - wanted).abs().square().mean().backward()
        optimiser.step()
    optimiser.zero_grad()
    return model


def averaged(model):
    """As an EMA of the buffers too leaves it. In that release this lowered ``format_version``."""
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9995), use_buffers=True)
    for _ in range(5):
        average.update_parameters(model)
    return average.module


def results():
    """Images, each of ``truth()``."""
    _, image, sigma = observation()
    layer, leaf = DTVpRestorer(4, method="tv", kernel=KERNEL, sigma=sigma), image.clone().requires_grad_()
    minimiser = layer.solve(leaf, tolerance=1e-3, differentiable=True).image
    minimiser.sum().backward()
    restored, std = restore(image, KERNEL, bounds=(0, None), return_std=True)
    assert leaf.grad.abs().sum() > 0 and (std > 0).all()
    return {"minimiser": minimiser, "with bars": restored, "resumed": layer.solve(image, init=layer.solve(image)).image}


if __name__ == "__main__":
    from . import program  # so that the pickle names this module, and not __main__

    folder = Path(sys.argv[1])
    stored = {name: trained(model, *cases()[name]) for name, model in program.models().items()}
    stored["averaged"] = averaged(stored["averaged"])
    torch.save(stored | {"solved": stored["bounded"].solve(observation()[1])}, folder / "pickled.pt")
    states = {name: model.state_dict() for name, model in stored.items()}
    tuned = {name: each.half() if each.dim() == 4 else each for name, each in states.pop("tuned").items()}
    save_file({name: value.contiguous() for name, value in tuned.items()}, folder / "tuned.safetensors")
    torch.save(states, folder / "states.pt")
    found = results() | {name: model(cases()[name][0]) for name, model in stored.items()}
    save_file({name: value.detach().contiguous() for name, value in found.items()}, folder / "results.safetensors")
