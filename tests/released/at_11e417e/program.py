"""A user's program against commit 11e417e: what that release added to 6ca3c19. It may only ever be added to.

Run with that commit on the path and a folder as its argument, it wrote the files beside it.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file

from torch_dtvp import BGGD, DTVpRestorer, Maps, estimate_kernel, io, kernels, restore
from torch_dtvp.deepinv import DTVpDenoiser, DTVpPrior, DTVpReconstructor
from torch_dtvp.transforms import Restore

from ..colour import observation as colour_observation
from ..program import KERNEL, observation

COMMANDS = [
    "restore in.npy -o a.npy --kernel motion:5,30 --method auto --strength 2 --no-find-defects --no-progress --float",
    "restore in.npy -o b.npy --noise poisson --gain 0.001 --read-noise 0.01 --no-prepare-kernel",
    "restore in.npy -o c.npy --kernel gaussian:auto --linear-light --save-kernel k.npy --compare figure.png",
    "demo in.npy -o demo.png --blind --kernel motion:3,0",
]


def models():
    """Objects to store whole, their parameters moved as training would move them."""
    tuned = DTVpRestorer(method="learned", kernel=KERNEL, sigma=0.02, strength=1.5)
    for parameter in tuned.parameters():
        parameter.data *= 1.01
    photons = DTVpRestorer(6, kernel=KERNEL, noise="poisson", gain=1e-3, read_noise=0.01, penalty_growth=1.1)
    return {
        "tuned": tuned,
        "photons": photons,
        "transform": Restore(KERNEL, 0.02, method="ml", strength=2.0, find_defects=False),
        "denoiser": DTVpDenoiser(4, sigma=0.02),
    }


def adapters():
    return {"prior": DTVpPrior(Maps.from_ellipse(1.5, 1.3, 0.4), 10), "reconstructor": DTVpReconstructor(4)}


def results(folder):
    _, image, sigma = observation()
    colour, shares = colour_observation(), []
    options = {"kernel": KERNEL, "sigma": sigma, "method": "ml"}
    io.write(folder / "picture.tif", colour, overwrite=True)
    picture = io.read(folder / "picture.tif", max_pixels=1e6)
    io.write(folder / "again.tif", picture.image, like=picture, as_float=True, overwrite=True)
    np.savetxt(folder / "kernel.txt", KERNEL)
    found = {
        "channels last": restore(colour.permute(1, 2, 0), channel_axis=-1, progress=shares.append, **options),
        "linear light": restore(image, linear_light=True, strength=2, find_defects=False, **options),
        "margin": DTVpRestorer(4)(
            image, KERNEL, sigma, boundary="unknown", margin=True, pilot_weight=torch.tensor([0.1])
        ),
        "prepared": kernels.prepare(torch.nn.functional.pad(KERNEL, (4, 2, 3, 5)) + 0.01),
        "kernel file": torch.as_tensor(io.read_kernel(folder / "kernel.txt")).float(),
        "picture": torch.as_tensor(np.asarray(io.read(folder / "again.tif").images[0])).float(),
        "kernel sum": estimate_kernel(image, size=7, shape="gaussian", channel_axis=None).sum(),
    }
    assert shares[-1] == 1
    return found


if __name__ == "__main__":
    import tempfile

    folder, colour, stored = Path(sys.argv[1]), colour_observation(), models()
    solved = stored["tuned"].solve(colour, max_iterations=3)
    torch.save(stored | adapters() | {"solved": solved}, folder / "pickled.pt")
    torch.save(stored["photons"].state_dict(), folder / "state.pt")
    torch.save({"maps": Maps.from_ellipse(1.5, 1.3, 0.4), "bggd": BGGD(1.0, 1.4, 0.5, 0.3)}, folder / "maps.pt")
    with tempfile.TemporaryDirectory() as scratch:
        found = results(Path(scratch)) | {name: model(colour) for name, model in stored.items()}
    found["prior"] = adapters()["prior"].prox(colour[None], gamma=1e-2)
    save_file({name: value.detach().contiguous() for name, value in found.items()}, folder / "results.safetensors")
